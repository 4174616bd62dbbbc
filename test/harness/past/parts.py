"""The parts of the model, and the choice of some of them for a run.

A part answers to its own name and to those of its families.  The family "1.1"
has the steps whose calls are new in that version.
"""

from collections import namedtuple

Part = namedtuple("Part", "names function weight")

STEPS, CHECKS = [], []
# What a schema may have
FEATURES = ["foreign_keys", "unique", "exclusion", "counter_triggers",
            "before_triggers", "partitioned", "history_partitions",
            "history_schema", "omit"]
# What steps check by themselves, on the spot
DEMANDS = ["trace", "kept_values", "undo_succeeds"]


def _adder(parts, families, weight):
    def add(function):
        parts.append(Part({function.__name__, *families}, function, weight))
        return function

    return add


def step(*families, weight=1):
    """Mark a function that changes the database, and the model to match."""
    return _adder(STEPS, families, weight)


def check(*families):
    """Mark a function that compares the two, and changes neither."""
    return _adder(CHECKS, families, None)


class Selection:
    """All parts, less those that `skip` names.

    If `only` names any step, the other steps are left out too.  The same goes
    for checks and for features.  Both are names with commas between them.
    """

    def __init__(self, only="", skip=""):
        self.only, self.skip = only, skip
        only, skip = ({*text.split(",")} - {""} for text in [only, skip])
        features, demands = ([Part({name}, name, None) for name in names]
                             for names in [FEATURES, DEMANDS])
        known = {name for part in STEPS + CHECKS + features + demands
                 for name in part.names}
        if unknown := (only | skip) - known:
            raise ValueError(f"{sorted(unknown)} is not in {sorted(known)}")

        def choose(parts):
            named = [part for part in parts if part.names & only]
            return [part for part in named or parts if not part.names & skip]

        self.steps = choose(STEPS)
        self.checks = [part.function for part in choose(CHECKS)]
        self.names = {part.function
                      for part in choose(features) + choose(demands)}

    def __contains__(self, name):
        """Is this feature or demand wanted?"""
        return name in self.names

    def draw_steps(self, rng, length):
        """The steps of one run.

        Each run favours other steps, so that even rare ones meet each other.
        The one without a weight makes up two in five, whatever the others are.
        """
        weights = [(part.weight or 0) * rng.choice([1, 1, 6])
                   for part in self.steps]
        rest = sum(weights) * 2 / 3 or 1
        return rng.choices([part.function for part in self.steps],
                           [weight or rest for weight in weights], k=length)
