"""What the model knows about one table: its shape and its past."""

from dataclasses import dataclass, field

IDS = range(12)
# The ids of each partition that a partitioned table can have
PARTITIONS = [IDS[:4], IDS[4:8], IDS[8:]]

# Whether the history covers a time.  Where the rules leave that open, MAYBE
# allows both the error and the right answer.
YES, NO, MAYBE = "yes", "no", "maybe"


def all_of(coverage):
    coverage = list(coverage)
    return NO if NO in coverage else MAYBE if MAYBE in coverage else YES


@dataclass
class Column:
    type: str
    default: int = None
    since: int = 0              # the first moment at which it existed
    has_losses: bool = False    # a conversion has left NULL for a value


@dataclass(eq=False)
class Table:
    name: str
    columns: dict               # but for the ignored one, which is not copied
    history: str = None
    options: str = ""           # of enable_versioning, but for "omit"
    omitted: tuple = ()
    unique: bool = False        # on "code"
    exclusion: bool = False     # no two values of "slot" are neighbours
    partitions: list = None     # the numbers of those that it has now
    parent: "Table" = None      # the column "parent" refers to this table,
    target: str = "id"          # and to this column of it
    counted: bool = False       # a trigger counts its rows in the parent
    policy: str = None

    # For each moment: the rows by id, and whether the history covers it
    copies: list = field(default_factory=list)
    covered: list = field(default_factory=list)
    covering: str = NO          # what the next moment will get
    awaits_write: bool = False  # a write will make that YES
    uncompared: bool = False    # may not have been since a data-only restore
    erased: dict = field(default_factory=dict)  # id: moment of the erasure
    kept: list = field(default_factory=list)    # columns with old values kept
    reshaped: bool = False      # its columns have changed

    def __str__(self):
        return f"app.{self.name}"

    @property
    def stored(self):
        return [name for name in self.columns if name not in self.omitted]

    def partition(self, number):
        return f"{self}_p{number}"

    def has_room_for(self, key):
        return self.partitions is None or any(
            key in PARTITIONS[number] for number in self.partitions)

    def all_rows(self):
        return [row for copy in self.copies for row in copy.values()]

    def values(self, row, columns=None):
        """A row as the past shows it.  No row gives NULL in each column."""
        return tuple(row[name] if row and name not in self.omitted else None
                     for name in columns or self.columns)

    def differing(self, old, new, columns=None):
        """The ids whose rows the past would show to differ in two copies."""
        return [key for key in sorted({*old, *new})
                if self.values(old.get(key), columns)
                != self.values(new.get(key), columns)]

    def add_copy(self, copy, written):
        """Record a moment, and return the ids that its commit captured."""
        changed = self.differing(self.copies[-1], copy) if self.copies else []
        if changed and written and self.awaits_write:
            self.cover(YES)
        self.copies.append(copy)
        self.covered.append(self.covering)
        if self.awaits_write:
            # DDL, or a write that changes nothing, may count as one.
            self.covering = MAYBE
        return changed if self.covered[-2:] == [YES, YES] else []

    def cover(self, coverage, until_write=False):
        """Say what the moments from the next one on get."""
        self.covering, self.awaits_write = coverage, until_write

    def doubt_since_last_change(self):
        last = max((at for at in range(1, len(self.copies))
                    if self.covered[at - 1] == self.covered[at] == YES
                    and self.differing(*self.copies[at - 1:at + 1])),
                   default=0)
        self.covered[last:] = [all_of([each, MAYBE])
                               for each in self.covered[last:]]
