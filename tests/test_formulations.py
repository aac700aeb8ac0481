import importlib
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import eight_households, small_town
from scipy.optimize import minimize

import popopt as po
from popopt.compile.compiler import compiled_of

PLUGIN = Path(__file__).parent.parent / "examples/hellinger"


def daly(target, x, f, w, least):
    """Equation 3 as printed, by a general optimiser."""
    found = minimize(
        lambda phi: w * np.sum((target - x @ phi) ** 2) + np.sum((phi - f) ** 2),
        f,
        bounds=[(m, None) for m in least],
        tol=1e-14,
    )
    return found.x


@pytest.mark.parametrize("solver", ["newton", "osqp", "active-set"])
@pytest.mark.parametrize("options", [{}, {"phi_min": 0.12}, {"phi_min_share": 0.8}])
def test_quad_is_dalys_equation_3(solver, options):
    homes = pd.DataFrame({"kind": [0, 0, 1, 2, 2, 2], "size": [1, 3, 1, 4, 4, 5], "cars": [0, 1, 0, 2, 1, 3]})
    targets = [po.Target(200, hard=False), po.Target(900, sum="size"), po.Target(420, sum="cars")]
    fit = po.Problem(po.Sample(homes), targets=targets).solve(
        "quad", {"weight": 3, "categories": ["kind"], **options}, solver=solver
    )
    x = np.vstack([np.ones(3), homes.groupby("kind").mean().T])
    f = np.array([2, 1, 3]) / 6
    least = np.maximum(options.get("phi_min", 0), options.get("phi_min_share", 0) * f)
    expected = daly(np.array([200, 900, 420]) / 200, x, f, 3, least)
    assert np.isclose(expected, least, atol=1e-7).any()
    np.testing.assert_allclose(fit.household_weights.groupby(homes["kind"]).sum() / 200, expected, atol=1e-5)


def test_quad_solvers_agree_on_zones_and_levels():
    problem = small_town(noise=0.2)[0]
    fits = [
        problem.solve("quad", {"weight": 20, "phi_min_share": 0.1}, solver=s) for s in ("newton", "osqp", "active-set")
    ]
    for fit in fits[1:]:
        np.testing.assert_allclose(fit.weights["weight"], fits[0].weights["weight"], atol=1e-4)


def test_quad_has_a_base_for_each_area_type():
    homes = pd.DataFrame({"size": [1, 1, 1, 2, 1, 2, 2, 2], "area": ["city"] * 4 + ["polder"] * 4})
    zones = po.Geography(pd.DataFrame({"zone": [1, 2], "area": ["city", "polder"]}), ["zone"])
    problem = po.Problem(po.Sample(homes), zones, [po.Target({1: 100, 2: 100}, "zone")])
    weights = problem.solve("quad", {"area_type": "area", "categories": ["size"]}).weights
    singles = weights[weights["seed_household_id"].isin(homes.index[homes["size"] == 1])]
    np.testing.assert_allclose(singles.groupby("zone")["weight"].sum(), [75, 25], atol=1e-4)


def test_quad_in_two_stages_passes_the_first_on_as_the_base():
    homes = pd.DataFrame({"size": [1, 2]})
    zones = po.Geography(pd.DataFrame({"tract": [1, 1], "zone": [1, 2]}))
    targets = [
        po.Target({1: 40, 2: 60}, "zone"),
        po.Target({1: 80}, "tract", where="size == 1"),
        po.Target({1: 0, 2: 24}, "zone", where="size == 2"),
    ]
    fit = po.Problem(po.Sample(homes), zones, targets).solve("quad", {"first_stage": "tract"})
    # With p the share of singles, stage 1 minimises (0.8 - p)**2 + (0.76 - p)**2 + 2 (p - 0.5)**2, so p = 0.64.
    # Stage 2 minimises (s - p)**2 + 2 (p - 0.64)**2, where s is 1 in zone 1 and 0.6 in zone 2.
    np.testing.assert_allclose(fit.weights["weight"][::2], [40 * 2.28 / 3, 60 * 1.88 / 3], atol=1e-4)


def test_linear_calibration_is_the_regression_estimator():
    problem = eight_households(hard=True)
    a, d = compiled_of(problem).incidence.astype(float), np.full(8, 12.5)
    expected = d * (1 + a @ np.linalg.solve(a.T * d @ a, [35, 65, 91, 65, 104] - d @ a))
    assert expected.min() > 0
    np.testing.assert_allclose(problem.solve("linear").household_weights, expected, atol=1e-4)


def test_logit_keeps_its_limits():
    ratio = eight_households().solve("logit", {"lower": 0.5, "upper": 1.6}).household_weights / 12.5
    assert ratio.min() == pytest.approx(0.5, abs=1e-3) and ratio.max() == pytest.approx(1.6, abs=1e-3)


def test_least_absolute_change_moves_the_household_that_gains_most():
    problem = po.Problem(po.Sample(pd.DataFrame({"size": [1, 2, 5]})), targets=[po.Target(18, sum="size", hard=True)])
    np.testing.assert_allclose(problem.solve("least_absolute").household_weights, [1, 1, 3], atol=1e-7)


def test_pmedm_meets_its_first_order_condition():
    problem = eight_households(standard_error=4.0)
    fit = problem.solve("pmedm", tolerance=1e-9)
    slope = 8 / 100 * np.log(fit.household_weights / 12.5)
    np.testing.assert_allclose(slope, -compiled_of(problem).incidence @ fit.residuals["residual"] / 16, atol=1e-6)


def test_integer_matches_a_search_of_all_answers():
    homes = pd.DataFrame({"size": [2, 3, 7], "cars": [2, 0, 3]})
    targets = [po.Target(6), po.Target(20, sum="size", importance=2), po.Target(10.5, sum="cars")]
    answers = np.array([(a, b, 6 - a - b) for a in range(7) for b in range(7 - a)])
    best = (2 * np.abs(answers @ homes["size"] - 20) + np.abs(answers @ homes["cars"] - 10.5)).min()
    fit = po.Problem(po.Sample(homes), targets=targets).solve("integer")
    assert (fit.weighted_miss, fit.details["bound"], fit.details["gap"]) == pytest.approx((best, best, 0), abs=1e-6)


def test_ipf_takes_person_targets_only_by_conversion():
    problem = eight_households()
    problem = problem.replace(targets=[problem.targets[0], po.Target(91, of="persons", where="role == 1")])
    with pytest.raises(po.UnsupportedError, match="one level only"):
        problem.solve("ipf")
    np.testing.assert_allclose(
        problem.solve("ipf", {"convert_persons": True}).residuals["fitted"], [35, 65, 91], atol=1e-3
    )


def test_popgen_borrows_a_household_type_that_a_seed_area_lacks():
    homes = pd.DataFrame({"area": [1, 1, 1, 2, 2, 2, 2], "size": [1, 1, 2, 1, 1, 2, 2], "cars": [0, 1, 0, 0, 1, 0, 1]})
    halves = pd.DataFrame([[50, 50]] * 2, index=[1, 2])
    targets = [po.Target(halves.set_axis([1, 2], axis=1), "area", by="size"), po.Target(halves, "area", by="cars")]
    problem = po.Problem(po.Sample(homes, seed_area="area"), targets=targets)
    lent = problem.solve("popgen").weights.query("area == 1 and seed_household_id == 6")["weight"]
    seed = po.borrow_zero_cells(np.array([[1, 1], [1, 0]]), np.array([[2, 2], [2, 1]]))
    assert lent.item() == pytest.approx(po.fit_table(seed, {0: [50, 50], 1: [50, 50]}, "ipf").table[1, 1], abs=1e-3)


def test_a_fit_of_an_earlier_scenario_saves_steps():
    problem = small_town()[0]
    base = problem.solve()
    grown = problem.replace(targets=[target.replace(values=target.values * 1.02) for target in problem.targets])
    cold, warm = grown.solve(), grown.solve(start=base)
    assert warm.iterations < cold.iterations / 2
    np.testing.assert_allclose(warm.weights["weight"], cold.weights["weight"], atol=1e-4)


def test_a_divergence_from_outside_runs_from_python(monkeypatch):
    monkeypatch.syspath_prepend(PLUGIN)
    method = importlib.import_module("hellinger").hellinger
    fast, defined = (eight_households().solve(method, solver=solver) for solver in ("auto", "cvxpy"))
    assert fast.solver == "newton" and len((PLUGIN / "hellinger.py").read_text().splitlines()) < 30
    np.testing.assert_allclose(fast.household_weights, defined.household_weights, atol=5e-3)


def test_a_divergence_from_outside_runs_from_the_command_line(town, tmp_path):
    entries = tomllib.loads((PLUGIN / "pyproject.toml").read_text())["project"]["entry-points"]["popopt.methods"]
    (installed := tmp_path / "popopt_hellinger-1.0.dist-info").mkdir()
    (installed / "METADATA").write_text("Name: popopt-hellinger\nVersion: 1.0\n")
    (installed / "entry_points.txt").write_text(f"[popopt.methods]\nhellinger = {entries['hellinger']}\n")
    command = [sys.executable, "-m", "popopt", "run", town, "--out", tmp_path / "out", "--method", "hellinger"]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": f"{PLUGIN}{os.pathsep}{tmp_path}"}, capture_output=True, text=True
    )
    assert "by hellinger (newton: optimal" in done.stdout, done.stderr
