"""popopt against PopulationSim: whole processes, from files to files, warm and on the same single core.

    python benchmarks/speed.py [PROJECT ...]

A project is a PopulationSim folder, the name of a public data set, or the number of seed areas of a generated region.
"""

import statistics
import sys
import tempfile
from pathlib import Path

import pandas as pd
import peers
from harness import WORK, data, print_table, run_popopt
from regions import Region

import popopt as po
from popopt.evaluate.truth import Tables, Truth


def main(names: list[str]) -> None:
    costs, fits, out = [], [], WORK / "speed"
    for number, name in enumerate(names):
        region = Region(int(name)) if name.isdigit() else None
        project = region.project() if region else Path(name).resolve() if Path(name).is_dir() else data() / name
        if not number:
            peers.populationsim(project, out / "peer")  # fills its compiler's cache, as the next line does ours
            run_popopt(project, out / "ours")
        with tempfile.TemporaryDirectory() as empty:
            first = run_popopt(project, out / "ours", NUMBA_CACHE_DIR=empty)
        runs = [run_popopt(project, out / "ours") for _ in range(3)]
        seconds, (theirs, peer) = (
            statistics.median(run.seconds for run in runs),
            peers.populationsim(project, out / "peer"),
        )
        label = f"{name} seed areas" if region else name
        costs.append(
            (label, seconds, first.seconds, peer.seconds, peer.seconds / seconds, runs[0].megabytes, peer.megabytes)
        )
        problem = po.load_project(project).problem
        ours = po.read_table(
            next(path for name in ("households", "weights") if (path := out / f"ours/{name}.csv").exists())
        )
        truth = region and Truth.of(problem, *region.truth())
        for tool, table in (("popopt", ours), ("PopulationSim", theirs)):
            scores = po.score(problem, table)[["total_abs_error", "weighted_abs_error", "effective_sample_size"]]
            srmse = [
                Tables(truth, None, level).score(problem, table)["srmse"].mean() if truth else None
                for level in ("ZONE", "PUMA")
            ]
            fits.append((label, tool, *scores, *srmse))
    print_table(
        pd.DataFrame(
            costs,
            columns=[
                "Project",
                "popopt (s)",
                "First run (s)",
                "PopulationSim (s)",
                "Ratio",
                "popopt (MB)",
                "PopulationSim (MB)",
            ],
        )
    )
    print_table(
        pd.DataFrame(
            fits,
            columns=[
                "Project",
                "Tool",
                "Total miss",
                "Weighted miss",
                "Effective sample",
                "SRMSE, zone",
                "SRMSE, seed area",
            ],
        )
    )


if __name__ == "__main__":
    main(sys.argv[1:] or ["nauru", "calm", "vancouver", "2", "24"])
