"""popopt against PopulationSim: whole processes, from files to files, warm and on the same single core.

    python benchmarks/speed.py [PROJECT ...]

`named.py` says what a project can be.
"""

import json
import sys
import tempfile
from pathlib import Path

import pandas as pd
import peers
from harness import WORK, median, print_table, run_popopt
from named import label_of, project_of, region_of

import popopt as po
from popopt.evaluate.truth import Tables, Truth

OURS, THEIRS = WORK / "speed/ours", WORK / "speed/peer"


def input_and_output(seconds: float) -> float:
    """Of the last run: all but checking, solving, rounding and the report. So it includes starting Python."""
    times = json.loads((OURS / "run.json").read_text())["times"]
    return seconds - sum(spent for stage, spent in times.items() if stage not in ("read", "write"))


def timed(name: str, project: Path) -> tuple[dict, pd.DataFrame]:
    """A row of the table, and PopulationSim's households."""
    with tempfile.TemporaryDirectory() as empty:
        first = run_popopt(project, OURS, NUMBA_CACHE_DIR=empty)
    runs = [run_popopt(project, OURS) for _ in range(3)]
    ours, (theirs, peer) = median(runs), peers.populationsim(project, THEIRS)
    return {
        "Project": label_of(name), "popopt (s)": ours.seconds,
        "Only input and output (s)": input_and_output(runs[-1].seconds),
        "First run (s)": first.seconds, "PopulationSim (s)": peer.seconds, "Ratio": peer.seconds / ours.seconds,
        "popopt (MB)": ours.megabytes, "PopulationSim (MB)": peer.megabytes,
    }, theirs  # fmt: skip


def scored(name: str, project: Path, theirs: pd.DataFrame) -> list[dict]:
    problem, region, rows = po.load_project(project).problem, region_of(name), []
    ours = po.read_table(next(path for kind in ("households", "weights") if (path := OURS / f"{kind}.csv").exists()))
    truth = region and Truth.of(problem, *region.truth())
    for tool, table in (("popopt", ours), ("PopulationSim", theirs)):
        scores = po.score(problem, table)
        row = {
            "Project": label_of(name), "Tool": tool, "Total miss": scores["total_abs_error"],
            "Weighted miss": scores["weighted_abs_error"], "Share error (%)": scores["share_error"],
            "Effective sample": scores["effective_sample_size"],
        }  # fmt: skip
        if truth:
            for level, column in (("ZONE", "SRMSE, zone"), ("PUMA", "SRMSE, seed area")):
                row[column] = Tables(truth, None, level).score(problem, table)["srmse"].mean()
        rows.append(row)
    return rows


def main(names: list[str]) -> None:
    peers.populationsim(project_of("nauru"), THEIRS)  # fills its compiler's cache, as the next line does ours
    run_popopt(project_of("calm"), OURS)
    costs, fits = [], []
    for name in names:
        cost, theirs = timed(name, project_of(name))
        costs.append(cost)
        fits += scored(name, project_of(name), theirs)
    print_table(pd.DataFrame(costs))
    print_table(pd.DataFrame(fits))


if __name__ == "__main__":
    main(sys.argv[1:] or ["nauru", "calm", "calm_full", "vancouver", "napa", "2", "24"])
