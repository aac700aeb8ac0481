"""Compare the output folders of PopulationSim and of `popopt run --populationsim-names`.

    folders.py [PROJECT ...]

Files and headers must be the same, and so must the ids and controls of the summaries. Results may differ.
"""

import sys

import pandas as pd
import peers
from harness import WORK, print_table, run_popopt
from named import project_of

OUR_OWN = {"fit.csv", "changes.csv", "weights.csv"}
THEIR_LOGS = {"timing_log.csv", "mem.csv"}


def compared(name: str, ours, theirs) -> dict:
    if not (ours.exists() and theirs.exists()):
        return {"File": name, "Header": "only popopt's" if ours.exists() else "only PopulationSim's"}
    tables = [pd.read_csv(path) for path in (ours, theirs)]
    row = {"File": name, "Header": "same" if list(tables[0]) == list(tables[1]) else "differs"}
    row |= {"Rows": len(tables[0]), "PopulationSim's": len(tables[1])}
    if row["Header"] == "same" and len(tables[0]) == len(tables[1]):
        given = [
            own for own in tables[0] if not own.endswith(("_result", "_diff", "_weight")) or own == "sample_weight"
        ]
        ours_given, theirs_given = (table[given].sort_values(given, ignore_index=True) for table in tables)
        numbers = ours_given.select_dtypes("number").columns
        differing = numbers[((ours_given[numbers] - theirs_given[numbers]).abs() > 1e-6).any()]
        if "summary" in name or "weights" in name or "incidence" in name:
            row["Given columns that differ"] = f"{len(differing)} of {len(given)}"
    return row


if __name__ == "__main__":
    for name in sys.argv[1:] or ["calm_full", "vancouver"]:
        ours, theirs = (WORK / "folders" / f"{tool}_{project_of(name).name}" for tool in ("popopt", "populationsim"))
        run_popopt(project_of(name), ours, "--populationsim-names")
        if not theirs.exists():  # it takes minutes, and its result does not change
            peers.populationsim(project_of(name), theirs)
        files = {path.name for folder in (ours, theirs) for path in folder.glob("*.csv")} - OUR_OWN - THEIR_LOGS
        print(name)
        print_table(pd.DataFrame([compared(file, ours / file, theirs / file) for file in sorted(files)]))
