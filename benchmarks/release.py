"""popopt against its first release: whole processes with default settings, in turns on the same core.

    python benchmarks/release.py [PROJECT ...]

`named.py` says what a project can be. The first also shows `entropy` and a second worker, and the last a first run.
"""

import filecmp
import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from harness import WORK, Cost, median, peer_python, print_table, run_popopt
from named import label_of, project_of

import popopt as po

OUT = WORK / "release"
SHORT = 20  # seconds: a run of the release that takes less is repeated


def run_release(project: Path, **options) -> Cost:
    return run_popopt(project, OUT / "then", python=peer_python("release"), **options)


def fit_of(problem: po.Problem, out: Path) -> tuple[float, float]:
    """The total miss, and the per cent that stand in another category than the published shares give."""
    households = pd.read_csv(out / "households.csv", engine="pyarrow")
    return json.loads((out / "run.json").read_text())["total_abs_error"], po.score(problem, households)["share_error"]


def compare(name: str, methods: list[str | None]) -> list[dict]:
    project = project_of(name)
    problem, rows = po.load_project(project).problem, []
    runs = {
        method: partial(run_popopt, project, OUT / str(method), *(["--method", method] if method else []))
        for method in methods
    }
    now, then = {method: [] for method in methods}, []
    for _ in range(3):
        for method, run in runs.items():
            now[method].append(run())
        if not then or then[0].seconds < SHORT:
            then.append(run_release(project))
    before, (miss_before, shares_before) = median(then), fit_of(problem, OUT / "then")
    for method in methods:
        after, (miss, shares) = median(now[method]), fit_of(problem, OUT / str(method))
        rows.append({
            "Project": label_of(name) + (f", `{method}`" if method else ""),
            "Now (s)": after.seconds, "Release (s)": before.seconds, "Ratio": before.seconds / after.seconds,
            "MB": after.megabytes, "Release (MB)": before.megabytes, "Total miss": miss, "Release's": miss_before,
            "Share error (%)": shares, "Release's (%)": shares_before,
        })  # fmt: skip
    return rows


def second_worker(project: Path) -> dict:
    costs = {1: [], 2: []}
    for _ in range(3):
        for workers, own in costs.items():
            own.append(run_popopt(project, OUT / f"workers_{workers}", "--workers", str(workers), cores=workers))
    one, two = median(costs[1]).seconds, median(costs[2]).seconds
    tables = [path.name for path in (OUT / "workers_1").glob("*.csv")]
    same = filecmp.cmpfiles(OUT / "workers_1", OUT / "workers_2", tables, shallow=False)[0]
    return {
        "One worker (s)": one,
        "Two (s)": two,
        "Ratio": one / two,
        "Identical": f"{len(same)} of {len(tables)} tables",
    }


def compiling(project: Path) -> dict:
    seconds = {"now": [], "then": []}
    for _ in range(3):
        for key, run in (("now", partial(run_popopt, out=OUT / "first")), ("then", run_release)):
            with tempfile.TemporaryDirectory() as empty:
                first, second = (run(project, NUMBA_CACHE_DIR=empty).seconds for _ in range(2))
            seconds[key].append(first - second)
    now, then = pd.DataFrame(seconds).median()
    return {"Compiling now (s)": now, "Release (s)": then, "Ratio": then / now}


def main(names: list[str]) -> None:
    for small in ("napa", "1x23"):  # between them, they have all inner loops compiled
        run_release(project_of(small))
        run_popopt(project_of(small), OUT / "first")
    rows = compare(names[0], [None, "entropy"])
    for name in names[1:]:
        rows += compare(name, [None])
    print_table(pd.DataFrame(rows))
    print_table(pd.DataFrame([second_worker(project_of(names[0]))]))
    print_table(pd.DataFrame([compiling(project_of(names[-1]))]))


if __name__ == "__main__":
    main(sys.argv[1:] or ["bay", "62x23", "1x200", "24", "calm"])
