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


def quickest(problem: po.Problem, *method, **options) -> tuple[po.Fit, float]:
    return min((timed(problem, *method, **options) for _ in range(3)), key=lambda run: run[1])


def start_rows(label: str, problem: po.Problem, starts: dict, **options) -> list[tuple]:
    rows = []
    for name, (start, cost) in ({"none": (None, None)} | starts).items():
        fit, seconds = quickest(problem, start=start, **options)
        is_unused = any("`start` has no effect" in warning for warning in fit.warnings)
        name += " (set aside)" if is_unused else ""
        rows.append((fit.solver, label, name, fit.iterations, seconds, cost))
    return rows


def swept(problem: po.Problem, *methods: str) -> dict:
    return {f"{name}, 10 sweeps": quickest(problem, name, max_iterations=10) for name in methods}


def nearby(problem: po.Problem) -> dict:
    smaller = [target.replace(values=target.values * 0.98) for target in problem.targets]
    return {"a scenario 2% smaller": quickest(problem.replace(targets=smaller))}


def of_households(problem: po.Problem) -> po.Problem:
    return problem.replace(targets=[target for target in problem.targets if target.of != "persons"])


def warm_starts() -> None:
    clean, noisy, small = (
        po.load_project(own.project()).problem for own in (Region(2), Region(2, noise=0.05), Region(1, 8))
    )
    rows = start_rows("households", of_households(clean), swept(of_households(clean), "ipf", "ipu"))
    rows += start_rows("with persons", clean, swept(clean, "ipu", "hipf") | nearby(clean))
    rows += start_rows("5% noise", noisy, swept(noisy, "ipu") | nearby(noisy))
    for solver, divergence in (("scs", po.Entropy()), ("osqp", po.ChiSquare())):
        problem = of_households(small).replace(divergence=divergence)
        rows += start_rows("households, small", problem, swept(of_households(small), "ipf", "ipu"), solver=solver)
    linear = po.load_project(Region(1, 8, noise=0.05).project()).problem.replace(divergence=None)
    rows += start_rows("5% noise, small", linear, swept(linear, "ipu") | nearby(linear))
    columns = ["Solver", "Targets", "Start", "Iterations", "Solve (s)", "Making the start (s)"]
    print_table(pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    ipu()
    newton()
    warm_starts()
