"""Recomputes every table and figure of the physics pages in docs/, and the library reference.

Run it as `PYTHONPATH=tests python -m validation.pages [NAME]...`; names limit it to those tables and
figures. A table replaces what stands between `<!-- table NAME -->` and `<!-- end -->`; the prose is kept.
"""

import re
import sys

from validation import reference, studies
from validation.drawing import save
from validation.plots import PLOTS
from validation.systems import ROOT
from validation.tables import TABLES

PAGES = [ROOT / "docs" / name for name in ("validation.md", "humidifier.md", "fuel-cell-system.md")]
SLOT = re.compile(r"<!-- table (?P<name>\w+) -->.*?<!-- end -->", re.DOTALL)


def main(only):
    def fill(slot):
        name = slot["name"]
        if only and name not in only:
            return slot.group()
        print("table", name, flush=True)
        header, rows = TABLES[name]()
        return f"<!-- table {name} -->\n\n{reference.table(header, rows)}\n<!-- end -->"

    reference.main()
    for page in PAGES:
        page.write_text(SLOT.sub(fill, page.read_text()))
    for plot in PLOTS:
        if not only or plot.__name__ in only:
            print(save(plot(), plot.__name__.replace("_", "-")), flush=True)
    if not only:
        print(studies.draw())


if __name__ == "__main__":
    main(sys.argv[1:])
