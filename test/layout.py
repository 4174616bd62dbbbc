"""Lists where the source breaks the rules of docs/contributing.md on layout.

A unit is a folder, or a C file with its header.  The rules: no folder has more
than 20 files, the units of a folder include each other in no circle, a folder
is entered only through its own header, includes point down LAYERS, and each
file and each exported function begins with a comment.
"""

import re
import sys
from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Iterator

MOST_FILES = 20

# Each may include those of earlier lines, and none of its own line.
LAYERS = [["core"],
          ["mvbt", "sbtree", "kbtree", "functions"],
          ["planner"],
          ["nodes"],
          ["advice", "versioning"],
          ["periods"],
          ["hooks"],
          ["module"]]
LAYER_OF = {name: number for number, names in enumerate(LAYERS)
            for name in names}


def crowded_folders(root: Path) -> Iterator[str]:
    counts = Counter(path.parent.relative_to(root)
                     for top in ["src", "test"]
                     for path in (root / top).rglob("*")
                     if path.is_file()
                     and path.suffix not in [".o", ".d", ".pyc"])
    for folder, count in sorted(counts.items()):
        if count > MOST_FILES:
            yield f"{folder}/ has {count} files"


def includes(src: Path) -> Iterator[tuple[Path, Path]]:
    for path in sorted(src.rglob("*.[ch]")):
        for name in re.findall(r'^#include "(.*)"', path.read_text(), re.M):
            if (src / name).exists():
                yield path.relative_to(src), Path(name)


def wrong_includes(src: Path) -> Iterator[str]:
    for file, header in includes(src):
        user, used = Path(file.parts[0]).stem, Path(header.parts[0]).stem
        if user != used and LAYER_OF[used] >= LAYER_OF[user]:
            yield f"{file} includes {header}, which is not below it"
        elif (header.parent not in file.parents
              and header.stem != header.parent.name
              and header.parent != Path("core")):
            yield f"{file} includes {header}, not its folder's header"


def circles(src: Path) -> Iterator[str]:
    """An include links the two units at which its ends' paths part."""
    uses = defaultdict(set)
    for file, header in includes(src):
        ends = [path.with_suffix("").parts for path in [file, header]]
        for depth, (user, used) in enumerate(zip(*ends), 1):
            if user != used:
                uses["/".join(ends[0][:depth])].add("/".join(ends[1][:depth]))
                break
    while True:
        try:
            TopologicalSorter(uses).prepare()
            return
        except CycleError as error:
            circle = error.args[1][::-1]
            uses[circle[0]].remove(circle[1])
            yield "circle: " + " -> ".join(circle)


def missing_comments(src: Path) -> Iterator[str]:
    """SQL functions have theirs in the extension's script."""
    for path in sorted(src.rglob("*.[ch]")):
        file, text = path.relative_to(src), path.read_text()
        if not text.startswith(f"/*\n * {path.name}\n"):
            yield f"{file} does not begin with its name and purpose"
        for name in re.findall(r"\n\n(?!static )\w[\w *]*\n(\w+)\(", text):
            if f"PG_FUNCTION_INFO_V1({name})" not in text:
                yield f"{file} has no comment on {name}"


def faults(root: Path) -> list[str]:
    return [*crowded_folders(root), *wrong_includes(root / "src"),
            *circles(root / "src"), *missing_comments(root / "src")]


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(__file__).parent.parent)) or None)
