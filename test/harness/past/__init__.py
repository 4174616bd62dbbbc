"""A model of system versioning: a copy of every table at every commit.

world.py holds the copies and parts.py the lists from which a run draws.  The
other files add the schema's features, the steps and the checks to those lists.
"""

from . import (ddl, dumps, lapses, questions, rights, schema, undo, upkeep,
               writes)
from .parts import Selection
from .world import Fault, World

__all__ = ["Fault", "Selection", "run", "ddl", "dumps", "lapses", "questions",
           "rights", "undo", "upkeep", "writes"]


def run(server, seed, length, selection):
    """Make a random schema, take so many steps, and check after each."""
    with World(server, seed, selection) as world:
        schema.create(world)
        for step in selection.draw_steps(world.rng, length):
            world.begin(step)
            step(world)
            for check in selection.checks:
                world.doing = check.__name__
                check(world)
