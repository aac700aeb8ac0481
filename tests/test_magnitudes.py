"""Counts to 1e9, money to 1e13 and importances 1e12 apart, against SciPy's linear programmes and by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import popopt as po
from popopt.solvers.newton import solver as newton

CARS = po.Sample(pd.DataFrame({"cars": [0, 0, 1, 1], "size": [1, 2, 1, 2]}))


def tiered(seed, households):
    """A hard total and four soft targets in conflict, each 1e4 times as important as the next."""
    random = np.random.default_rng(seed)
    homes = pd.DataFrame({
        "cars": np.arange(12) % 3, "size": random.integers(1, 5, 12), "income": random.gamma(3, 4e3, 12).round(),
        "weight": 10 ** random.uniform(-3, 3, 12),
    })  # fmt: skip
    rows = {
        "income": homes["income"],
        "cars == 0": homes["cars"] == 0,
        "cars < 2": homes["cars"] < 2,
        "size": homes["size"],
    }
    matrix = np.array(list(rows.values()), float)
    wanted = matrix.mean(axis=1) * random.lognormal(0, 0.6, 4) * households
    order = random.permutation(4)
    targets = [po.Target(households)]
    for name, row, value, rank in zip(rows, matrix, wanted, order, strict=True):
        kind = {"sum" if name in homes else "where": name}
        targets.append(po.Target(value, **kind, importance=1e4**rank / row[row > 0].mean()))
    bounds = po.Bounds(max_weight=households / 4)
    return po.Problem(po.Sample(homes, weight="weight"), targets=targets, bounds=bounds), matrix, wanted, order


def least_misses(matrix, wanted, order):
    """In shares of the households: one target after another, each as near as those before it allow."""
    scale = matrix.mean(axis=1)
    rows = np.block([[matrix / scale[:, None], -np.eye(4)], [-matrix / scale[:, None], -np.eye(4)]])
    limits = np.append(wanted / scale, -wanted / scale)
    bounds = [(0, 0.25)] * 12 + [(0, None)] * 4
    for k in np.argsort(-order):
        found = linprog(np.eye(16)[12 + k], rows, limits, [[1] * 12 + [0] * 4], [1], bounds)
        bounds[12 + k] = (0, found.fun + 1e-12)
    return np.array([high for _, high in bounds[12:]]) * scale


@pytest.mark.parametrize("solver", ["newton", "cvxpy", "newton in tiers"])
@settings(max_examples=15)
@given(seed=st.integers(0, 10_000), households=st.sampled_from([10, 1e5, 1e9]))
def test_hard_totals_hold_and_each_tier_misses_least(solver, seed, households):
    problem, matrix, wanted, order = tiered(seed, households)
    with pytest.MonkeyPatch.context() as patch:
        if solver == "newton in tiers":
            patch.setattr(newton, "SMALL", 0)
        fit = problem.solve(solver=solver.split()[0])
    x = fit.household_weights.to_numpy()
    assert abs(x.sum() - households) < 1e-5 * households**0.5 + 1e-11 * households
    assert x.max() <= households / 4 * (1 + 1e-9) and (fit.status == "optimal" or solver == "cvxpy")
    least = least_misses(matrix, wanted / households, order)
    np.testing.assert_allclose((np.abs(matrix @ x - wanted) / households - least) / matrix.mean(axis=1), 0, atol=1e-4)
    importance = np.array([1, *(target.importance for target in problem.targets[1:])])
    if fit.lower_bound is not None:
        assert fit.lower_bound <= (1 + 1e-6) * households * (least + 1e-9) @ importance[1:] / np.median(importance)


@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
def test_margins_of_millions_that_differ_by_one_miss_by_one(solver):
    cars = po.Target({0: 40_000_000, 1: 42_000_000}, by="cars", importance=2)
    fit = po.Problem(CARS, targets=[cars, po.Target({1: 30_000_000, 2: 52_000_001}, by="size")]).solve(solver=solver)
    misses = fit.residuals["residual"].abs()
    assert misses[:2].sum() < 0.1 and misses[2:].sum() == pytest.approx(1, abs=0.1)
    assert fit.lower_bound == pytest.approx(1 / 1.5, abs=1e-3)


@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
def test_under_a_conflict_prices_are_the_slopes_of_the_objective(solver):
    def solved(without_car):
        targets = [
            po.Target(100),
            po.Target(without_car, where="cars == 0", importance=2),
            po.Target(40, where="cars == 1"),
        ]
        return po.Problem(CARS, targets=targets).solve(solver=solver)

    fit = solved(70)  # 70 and 30 from a prior of 50 and 50
    assert fit.objective == pytest.approx(70 * np.log(1.4) + 30 * np.log(0.6), rel=1e-6)
    np.testing.assert_allclose(fit.shadow_prices["shadow_price"][1:], [np.log(70 / 30), 0], atol=1e-4)
    assert fit.lower_bound == pytest.approx(10)


@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
def test_the_objective_counts_the_prior_that_a_hard_zero_rules_out(solver):
    fit = po.Problem(CARS, targets=[po.Target(100), po.Target(0, where="cars == 0", hard=True)]).solve(solver=solver)
    assert fit.objective == pytest.approx(100 * np.log(2), rel=1e-6)


@pytest.mark.parametrize("solver", ["newton", "scs"])
def test_millions_of_whole_households_keep_hard_totals_exactly(solver):
    targets = [po.Target(2_000_001), po.Target(700_003, where="cars == 0", hard=True)]
    targets.append(po.Target(3_100_007, sum="size", hard=True))
    population = po.Problem(CARS, targets=targets).solve(solver=solver).round()
    copies = population.household_weights.to_numpy()
    assert (copies.sum(), copies[:2].sum(), copies @ [1, 2, 1, 2]) == (2_000_001, 700_003, 3_100_007)


def test_a_hard_total_over_seed_areas_is_kept_by_whole_households():
    sample = po.Sample(pd.DataFrame({"area": [1, 2, 3]}), seed_area="area")
    assert len(po.Problem(sample, targets=[po.Target(1000, hard=True)]).solve().round()) == 1000
