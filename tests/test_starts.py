"""A start saves steps where it can, and never moves the answer."""

import numpy as np
import pytest
from cases import small_town

import popopt as po
from popopt import highs


def same_weights(one, other, within=1e-4):
    expected = other.weights["weight"]
    np.testing.assert_allclose(one.weights["weight"], expected, atol=within * expected.max())


def is_said_to_be_unused(fit):
    return any("`start` has no effect" in warning for warning in fit.warnings)


@pytest.mark.parametrize("method", ["ipf", "ipu"])
def test_a_few_sweeps_over_households_give_newton_its_multipliers(method):
    problem = small_town(persons=False)[0]
    cold, warm = problem.solve(), problem.solve(start=problem.solve(method, max_iterations=10))
    assert warm.iterations <= cold.iterations / 2
    assert not is_said_to_be_unused(warm)
    same_weights(warm, cold)


@pytest.mark.parametrize("method", ["entropy", "reconciled"])
@pytest.mark.parametrize("noise", [0, 0.03, 0.3])
@pytest.mark.parametrize(("classic", "sweeps"), [("ipu", 1), ("ipu", 50), ("hipf", 5)])
def test_a_start_from_sweeps_costs_a_step_at_most(method, noise, classic, sweeps):
    problem = small_town(noise=noise)[0]
    cold, warm = problem.solve(method), problem.solve(method, start=problem.solve(classic, max_iterations=sweeps))
    assert warm.iterations <= cold.iterations + 1
    same_weights(warm, cold)


def test_the_multipliers_of_another_divergence_are_not_taken_as_they_are():
    problem = small_town()[0]
    assert problem.solve(start=problem.solve("linear")).iterations <= problem.solve().iterations + 1


def test_a_start_that_is_set_aside_draws_a_warning():
    problem = small_town(noise=0.3)[0]
    assert is_said_to_be_unused(problem.solve(start=problem.solve("ipu")))


@pytest.mark.parametrize(("solver", "divergence"), [("scs", po.Entropy()), ("osqp", po.ChiSquare())])
def test_first_order_solvers_begin_at_the_start(solver, divergence):
    problem = small_town(6, 3000, 0.1)[0].replace(divergence=divergence)
    start = problem.solve("ipu")
    problem = problem.replace(targets=[target.replace(hard=True) for target in problem.targets])
    exact = problem.solve()
    cold, warm = problem.solve(solver=solver), problem.solve(solver=solver, start=start)
    assert warm.iterations < cold.iterations
    assert not is_said_to_be_unused(warm)
    same_weights(warm, exact, 2e-3)


@pytest.mark.parametrize("loss", [po.Absolute(), po.Absolute(2)])
@pytest.mark.parametrize("method", ["ipu", None])
def test_the_simplex_method_tries_the_likely_weights_first(loss, method, monkeypatch):
    total, *tables = (town := small_town(noise=0.1)[0]).targets
    targets = [total, *(table.replace(loss=loss) for table in tables), po.Target(4e7, sum="income", loss=loss)]
    problem = town.replace(targets=targets, divergence=None)
    cold, start = problem.solve(), town.solve(method)
    sifted, sift = [], highs.sift
    monkeypatch.setattr(highs, "sift", lambda *given: sifted.append(sift(*given)) or sifted[-1])
    warm = problem.solve(start=start)
    assert warm.objective == pytest.approx(cold.objective)
    assert 0 < sifted[0] <= warm.iterations < 2 * sifted[0]  # most of the work was on the smaller programme


def test_integer_keeps_a_start_that_cannot_be_bettered():
    problem = small_town(zones=4, mean_size=30, rate=0.6, persons=False)[0]
    usual = problem.solve("integer")
    other = problem.solve("integer", start=problem.replace(divergence=None).solve())
    assert usual.objective == other.objective == 0
    assert not usual.weights.equals(other.weights)
    assert problem.solve("integer", start=other).weights.equals(other.weights)
