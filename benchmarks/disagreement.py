"""Totals that disagree: `reconciled` and `entropy` against PopulationSim, after rounding where a project rounds.

python benchmarks/disagreement.py [POPULATIONSIM_FOLDER ...]
"""

import sys
from pathlib import Path

import pandas as pd
import peers
from harness import WORK, data, print_table
from regions import Region

import popopt as po
from popopt.evaluate.truth import Tables, Truth

REGIONS = {
    "clean": Region(1),
    "5% noise": Region(1, noise=0.05),
    "stale": Region(1, stale=0.15),
    "stale, 5% noise": Region(1, noise=0.05, stale=0.15),
}


def rows_of(name: str, folder: Path, region: Region | None = None):
    project = po.load_project(folder)
    results = {}
    for method in ("reconciled", "entropy"):
        result = project.run(method=method)
        results[method] = result.fit if result.population is None else result.population
    results["PopulationSim"] = peers.populationsim(folder, WORK / "disagreement")[0]
    tables = region and Tables(Truth.of(project.problem, *region.truth()), None, "ZONE")
    for tool, result in results.items():
        scores = po.score(project.problem, result)[["share_error", "total_abs_error", "effective_sample_size"]]
        yield name, tool, *scores, tables and tables.score(project.problem, result)["srmse"].mean()


def main(folders: list[Path]) -> None:
    rows = []
    if not folders:
        folders = [data() / name for name in ("calm_full", "vancouver", "nauru")]
        for name, region in REGIONS.items():
            rows += rows_of(name, region.project(), region)
    for folder in folders:
        rows += rows_of(folder.name, folder)
    columns = ["Project", "Method", "Share error (%)", "Total miss", "Effective sample", "SRMSE, zone"]
    print_table(pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    main([Path(name).resolve() for name in sys.argv[1:]])
