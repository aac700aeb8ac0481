"""IPU against PopGen3's, Newton against the cvxpy path, and what warm starts save."""

import json
import subprocess
import time

import numpy as np
import pandas as pd
from harness import WORK, peer_python, print_table
from regions import Region

import popopt as po
from popopt.compile.compiler import compiled_of

SWEEPS = 200
# PopGen3's own sweep and its own delta, as its run_reweighting calls them. It takes the columns last to first.
PEER = """
import json, sys, time, numpy as np, pandas as pd
from popgen.reweighting import Run_Reweighting
given, sweeps = np.load(sys.argv[1]), int(sys.argv[2])
ipu = object.__new__(Run_Reweighting)
incidence, targets = given["incidence"].astype(float), pd.DataFrame(given["targets"]).iloc[:, ::-1]
ipu.geo_contrib = {k: np.ascontiguousarray(incidence[:, k]) for k in targets}
ipu.geo_row_idx = {k: np.flatnonzero(incidence[:, k]) for k in targets}
ipu.average_diffs = pd.DataFrame(index=targets.index, columns=range(sweeps))
weights, began = np.ones((len(incidence), len(targets))), time.perf_counter()
for sweep in range(sweeps):
    for zone in targets.index:
        weights[:, zone] = ipu._ipu_adjust_sample_weights(weights[:, zone], targets.loc[zone], 1, geo=True)
        if sys.argv[3] == "delta":
            ipu._calculate_populate_average_deviation(zone, sweep, weights[:, zone], targets.loc[zone])
print(json.dumps([time.perf_counter() - began, weights.sum(axis=1).tolist()]))
"""


def timed(problem: po.Problem, *method, **options) -> tuple[po.Fit, float]:
    """The time includes compiling the problem."""
    fresh, began = problem.replace(targets=list(problem.targets)), time.perf_counter()
    return fresh.solve(*method, **options), time.perf_counter() - began


def ipu() -> None:
    problem = po.load_project(Region(1).project()).problem
    problem = problem.replace(
        targets=[t.replace(hard=False) for t in problem.targets if t.level == "ZONE"], bounds=po.Bounds()
    )
    compiled, path, rows = compiled_of(problem), WORK / "ipu.npz", []
    np.savez(path, incidence=compiled.incidence, targets=np.maximum(compiled.cells.value[compiled.slots], 1e-12))
    timed(problem, "ipu", max_iterations=1)
    fit, seconds = timed(problem, "ipu", max_iterations=SWEEPS)
    for mode, label in (("delta", "with delta, its default"), ("plain", "sweeps alone")):
        said = subprocess.run(
            [peer_python("popgen3"), "-c", PEER, path, str(SWEEPS), mode], capture_output=True, check=True
        )
        peer, weights = json.loads(said.stdout)
        rows.append(
            (
                label,
                fit.iterations,
                seconds,
                peer,
                peer / seconds,
                f"{np.abs(fit.household_weights / weights - 1).max():.0e}",
            )
        )
    print_table(
        pd.DataFrame(
            rows,
            columns=[
                "PopGen3",
                "Sweeps",
                "popopt, with delta (s)",
                "PopGen3 (s)",
                "Ratio",
                "Largest relative difference",
            ],
        )
    )


def newton() -> None:
    rows = []
    for tracts in (2, 2, 4, 8, 12):  # the first loads the libraries
        problem = po.load_project(Region(1, tracts).project()).problem
        (fast, quick), (defined, slow) = timed(problem), timed(problem, solver="cvxpy")
        rows.append(
            (
                compiled_of(problem).variables,
                quick,
                slow,
                slow / quick,
                defined.solver,
                f"{abs(fast.objective / defined.objective - 1):.0e}",
            )
        )
    print_table(
        pd.DataFrame(
            rows[1:], columns=["Variables", "Newton (s)", "cvxpy (s)", "Ratio", "Its solver", "Objectives differ by"]
        )
    )


def warm_starts() -> None:
    rows = []
    for label, region in (("consistent", Region(2)), ("5% noise", Region(2, noise=0.05))):
        problem = po.load_project(region.project()).problem
        shrunk = problem.replace(targets=[target.replace(values=target.values * 0.98) for target in problem.targets])
        starts = {"none": (None, 0.0), "a scenario 2% smaller": timed(shrunk)}
        starts |= {f"{name}, 50 sweeps": timed(problem, name, max_iterations=50) for name in ("ipu", "hipf")}
        starts["ipf on households"] = timed(
            problem.replace(targets=[t for t in problem.targets if t.of != "persons"]), "ipf", max_iterations=50
        )
        for name, (start, cost) in starts.items():
            fit, seconds = timed(problem, start=start)
            rows.append((label, name, fit.iterations, seconds, cost))
    print_table(pd.DataFrame(rows, columns=["Targets", "Start", "Newton steps", "Solve (s)", "Making the start (s)"]))


if __name__ == "__main__":
    ipu()
    newton()
    warm_starts()
