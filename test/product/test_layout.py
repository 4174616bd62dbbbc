"""The check of the source's layout, which "make lint" runs, finds faults."""

import pytest

from layout import faults

SOUND = {
    "core/row/row.h": "",
    "core/row/period.h": "",
    "core/row/period.c": '#include "core/row/period.h"\n\n'
                         "/* Why. */\nint\nperiod_last(void)\n",
    "core/sort/sort.h": '#include "core/row/row.h"\n',
    "mvbt/mvbt.h": '#include "core/sort/sort.h"\n',
}


@pytest.mark.parametrize("files, fault", [
    ({}, None),
    ({f"mvbt/{n}.c": "" for n in range(20)}, "has 21 files"),
    ({"core/row/row.c": '#include "core/sort/sort.h"'}, "circle"),
    ({"core/row/row.h": '#include "core/row/period.h"',
      "core/row/period.c": '#include "core/row/row.h"'}, "circle"),
    ({"mvbt/scan.c": '#include "core/row/period.h"'}, "its folder's header"),
    ({"kbtree/scan.c": '#include "mvbt/mvbt.h"'}, "not below it"),
    ({"mvbt/scan.c": "\nint\nmvbt_scan(void)\n"}, "no comment on mvbt_scan"),
])
def test_each_kind_of_fault(tmp_path, files, fault):
    for name, text in {**SOUND, **files}.items():
        path = tmp_path / "src" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"/*\n * {path.name}\n */\n{text}")
    found = faults(tmp_path)
    assert len(found) == (fault is not None), found
    assert all(fault in each for each in found)
