"""What every installed method and rounder must do. A new one is picked up by being registered."""

import numpy as np
import pandas as pd
import pytest
from cases import small_town

import popopt as po

METHODS, ROUNDERS = list(po.methods().index), list(po.rounders().index)


@pytest.fixture(scope="module")
def problem():
    return small_town(mean_size=60)[0].replace(bounds=po.Bounds(max_ratio=3))


def taken_by(method, problem):
    """The problem, without its person targets if the method says that it cannot take them."""
    try:
        return problem, problem.solve(method)
    except po.UnsupportedError as error:
        assert method in str(error) and "Use " in str(error)
        problem = problem.replace(targets=[target for target in problem.targets if target.of != "persons"])
        return problem, problem.solve(method)


@pytest.fixture(scope="module", params=METHODS)
def solved(request, problem):
    return request.param, *taken_by(request.param, problem)


def test_weights_keep_hard_targets_seed_areas_and_bounds(solved):
    _, problem, fit = solved
    weights = fit.weights.merge(problem.sample.records, left_on="seed_household_id", right_on="id")
    assert (weights["weight"] >= 0).all() and (weights["district_x"] == weights["district_y"]).all()
    np.testing.assert_allclose(weights.groupby("zone")["weight"].sum(), problem.targets[0].values, atol=1e-4)
    assert (fit.household_weights <= 3 * fit._compiled.prior + 1e-6).all()


def test_residuals_are_those_of_the_weights(solved):
    _, problem, fit = solved
    weights = fit.weights.merge(problem.sample.records, left_on="seed_household_id", right_on="id")
    singles = weights[weights["size"] == 1].groupby("zone")["weight"].sum()
    np.testing.assert_allclose(fit.residuals.query("control == 'size[1]'")["fitted"], singles, atol=1e-6)


def test_a_status_short_of_success_is_explained(solved):
    assert solved[2].converged or solved[2]._solution.warnings


def test_a_declared_method_reaches_the_optimum_that_cvxpy_finds(solved):
    method, problem, fit = solved
    if fit.objective is None:
        assert len(fit.history) == fit.iterations + 1 and fit.history["error"].iloc[-1] < fit.history["error"].iloc[0]
    elif method == "integer":
        assert fit.weighted_miss == pytest.approx(fit.details["bound"], abs=1e-3)
    else:
        assert fit.objective == pytest.approx(problem.solve(method, solver="cvxpy").objective, rel=1e-4, abs=1e-6)


def test_row_order_does_not_matter(solved):
    method, problem, fit = solved
    sample = problem.sample
    shuffled = po.Sample(sample.records[::-1], sample.persons[::-1], id="id", seed_area="district")
    targets = [target.replace(values=target.values[::-1]) for target in problem.targets]
    again = po.Problem(shuffled, po.Geography(problem.geography.zones[::-1]), targets, bounds=problem.bounds).solve(
        method
    )
    pd.testing.assert_frame_equal(again.round().persons, fit.round().persons)


def test_a_hard_zero_gives_exact_zeros(solved):
    method, problem, _ = solved
    none = po.Target(
        {zone: 0 if zone == 101 else np.nan for zone in range(101, 107)}, "zone", where="size == 2", hard=True
    )
    weights = problem.replace(targets=[*problem.targets, none]).solve(method).weights
    pairs = problem.sample.records.query("size == 2")["id"]
    assert weights["weight"].notna().all()
    assert (weights[(weights["zone"] == 101) & weights["seed_household_id"].isin(pairs)]["weight"] == 0).all()


def test_an_unknown_option_is_refused(solved):
    with pytest.raises(po.InputError, match="no option"):
        solved[1].solve(solved[0], {"nonsense": 1})


@pytest.mark.parametrize("rounder", ROUNDERS)
def test_a_rounder_keeps_totals_and_bounds_and_follows_its_seed(problem, rounder):
    fit = problem.replace(bounds=po.Bounds(min_ratio=0.5, max_ratio=1.4)).solve()
    population = fit.round(rounder, seed=1)
    homes = population.households
    assert homes.groupby("zone").size().tolist() == problem.targets[0].values.tolist()
    assert (population.household_weights / fit._compiled.prior).between(0.5, 1.4).all()
    assert population.persons.groupby("household_id").size().tolist() == homes["size"].tolist()
    counted = homes[homes["size"] == 1].groupby("zone").size()
    assert population.residuals.query("control == 'size[1]'")["result"].tolist() == counted.tolist()
    assert homes.equals(fit.round(rounder, seed=1, workers=2).households)


@pytest.mark.parametrize("rounder", ROUNDERS)
def test_a_rounder_works_on_its_own(rounder):
    counts = po.round_weights(pd.Series({"a": 2.6, "b": 0.0, "c": 4.3, "d": 1.1}), rounder)
    assert counts.sum() == 8 and counts["b"] == 0 and counts.min() >= 0
