"""The method `integer` at real size, and what rounding within tight bounds costs. Whole processes, on one core.

python benchmarks/whole_weights.py [POPULATIONSIM_FOLDER ...]
"""

import json
import sys
from pathlib import Path

import pandas as pd
from harness import WORK, data, print_table, run_popopt
from regions import Region

OUT = WORK / "whole"


def row(name: str, project: Path, method: str) -> dict:
    cost = run_popopt(project, OUT, "--method", method, "--rounding", "balanced")
    record = json.loads((OUT / "run.json").read_text())
    gap = record["details"].get("gap")
    return {
        "Project": name, "Method": method, "Seconds": cost.seconds, "Total miss": record["total_abs_error"],
        "Weighted miss": f"{record['weighted_abs_error']:,.1f}", "Bound": f"{record['lower_bound']:,.1f}",
        "Gap (%)": None if gap is None else 100 * gap, "Status": record["status"],
    }  # fmt: skip


def main(folders: list[str]) -> None:
    projects = {Path(folder).name: Path(folder).resolve() for folder in folders}
    if not projects:
        projects = {name: data() / name for name in ("calm", "nauru", "vancouver")}
        projects["2 seed areas, 5% noise"] = Region(2, noise=0.05).project()
    run_popopt(data() / "calm", OUT)  # compiles the inner loops
    print_table(
        pd.DataFrame(row(*project, method) for project in projects.items() for method in ("entropy", "integer"))
    )


if __name__ == "__main__":
    main(sys.argv[1:])
