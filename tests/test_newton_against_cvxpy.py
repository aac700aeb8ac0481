"""The fast solver must give what the cvxpy definition gives."""

from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from cases import random_problem
from hypothesis import given, settings
from hypothesis import strategies as st

import popopt as po
from popopt.compile.compiler import compiled_of

KINDS = {
    "default": (("absolute",), po.Entropy()),
    "weighted": (("squared", "weighted"), po.Entropy()),
    "all losses": (("absolute", "interval", "squared", "weighted"), po.Entropy()),
    "huber": (("huber", "squared"), po.Entropy()),
    "chi-square": (("absolute", "squared"), po.ChiSquare()),
    "logit": (("absolute", "interval"), po.Logit(0.1, 5)),
}


def assert_same_weights(problem):
    fast, defined = problem.solve(), problem.solve(solver="cvxpy")
    assert (fast.solver, fast.status) == ("newton", "optimal")
    expected = defined.weights["weight"]
    np.testing.assert_allclose(fast.weights["weight"], expected, atol=2e-3 * expected.max())


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(seed=st.integers(0, 10_000))
def test_same_weights(kind, seed):
    problem = random_problem(seed, *KINDS[kind])
    assert_same_weights(problem)


@settings(max_examples=10)
@given(seed=st.integers(0, 10_000))
def test_same_objective_and_shadow_prices(seed):
    problem = random_problem(seed, ("squared",))
    fast, defined = problem.solve(), problem.solve(solver="cvxpy")
    assert fast.objective == pytest.approx(defined.objective, rel=1e-5, abs=1e-5)
    expected = defined.shadow_prices["shadow_price"]
    np.testing.assert_allclose(fast.shadow_prices["shadow_price"], expected, atol=2e-3 * (1 + expected.abs().max()))


@settings(max_examples=15)
@given(seed=st.integers(0, 10_000))
def test_miss_is_the_linear_programmes_and_the_bound_is_valid_and_near(seed):
    problem = random_problem(seed)
    fit, least = problem.solve(), problem.replace(divergence=None).solve()
    assert least.solver == "highs"
    assert fit.weighted_miss == pytest.approx(least.objective, rel=1e-5, abs=1e-3)
    assert 0.98 * least.objective - 0.01 <= fit._solution.lower_bound <= least.objective + 1e-6


@settings(max_examples=10)
@given(seed=st.integers(0, 10_000))
def test_bounds_hold_summed_over_zones(seed):
    problem = random_problem(seed, bounded=True)
    ratio = problem.solve().household_weights / compiled_of(problem).prior
    assert ratio.between(problem.bounds.min_ratio - 1e-9, problem.bounds.max_ratio + 1e-9).all()


@pytest.mark.parametrize("more", [("limit", "range"), ("mean", "share"), ("quantile",)], ids="-".join)
@pytest.mark.parametrize(
    "losses", [("absolute",), ("squared", "huber", "weighted", "interval")], ids=["first", "priced"]
)
@settings(max_examples=8)
@given(seed=st.integers(0, 10_000), bounded=st.booleans())
def test_limits_and_ratios(more, losses, seed, bounded):
    problem = random_problem(seed, losses, bounded=bounded, more=more)
    assert_same_weights(problem)


@settings(max_examples=10)
@given(seed=st.integers(0, 10_000))
def test_limits_and_ratios_without_the_linear_programme(seed):
    """The way of large problems."""
    problem = random_problem(seed, more=("limit", "range", "share", "quantile"))
    with mock.patch("popopt.solvers.newton.solver.SMALL", 0):
        fit = problem.solve()
    least = problem.replace(divergence=None).solve().objective
    assert fit.weighted_miss == pytest.approx(least, rel=1e-4, abs=1e-3)
    assert fit._solution.lower_bound <= least + 1e-6


@settings(max_examples=6)
@given(seed=st.integers(0, 10_000))
def test_minimax_finds_the_least_greatest_miss_of_cvxpy(seed):
    problem = random_problem(seed)
    model, soft = problem.to_cvxpy(), problem.soft_targets
    misses = [target.importance * cp.max(cp.abs(model.variables.residual(target.name))) for target in soft]
    least = cp.Problem(cp.Minimize(cp.max(cp.hstack(misses))), model.constraints).solve("HIGHS")
    table = problem.solve("minimax").residuals
    found = max(
        own.importance * table["residual"][table["control"].str.startswith(own.name)].abs().max() for own in soft
    )
    assert found == pytest.approx(least, rel=1e-3, abs=1e-3)
