"""Work by classes, and zones that catch up on their own, must change nothing but the time."""

import numpy as np
import pytest
from cases import random_problem, small_town
from hypothesis import given, settings
from hypothesis import strategies as st

import popopt as po
from popopt.compile.classes import classes_of
from popopt.compile.compiler import compiled_of, revalued
from popopt.compile.constants import part_of, shrunk
from popopt.solvers.dual import ClassDual, TypeDual, dual_of
from popopt.solvers.newton import inner, zones


def with_a_hard_zero(problem):
    """No household of zone 0 has two cars, which the truth of `random_problem` bears out."""
    return problem.replace(targets=[*problem.targets, po.Target({0: 0}, "zone", where="cars == 2", hard=True)])


@settings(max_examples=25)
@given(seed=st.integers(0, 10_000), has_zero=st.booleans())
def test_classes_give_what_types_give(seed, has_zero):
    problem = random_problem(seed, bounded=not has_zero)
    for block in compiled_of(with_a_hard_zero(problem) if has_zero else problem).blocks:
        multiplier = 0.3 * np.random.default_rng(seed).standard_normal(len(block.cells))
        by_classes, by_types = ClassDual(block), TypeDual(block, po.Entropy())
        ours, plain = by_classes.evaluate(multiplier), by_types.evaluate(multiplier)
        # A value counts only up to a constant, which differs where weights are ruled out.
        our_origin, plain_origin = (dual.evaluate(0 * multiplier).value for dual in (by_classes, by_types))
        assert ours.value - our_origin == pytest.approx(plain.value - plain_origin, rel=1e-8)
        np.testing.assert_allclose(by_classes.weights(multiplier), by_types.weights(multiplier), 1e-7, 1e-12)
        np.testing.assert_allclose(ours.totals, plain.totals, 1e-7, 1e-12)
        np.testing.assert_array_equal(ours.held.types, plain.held.types)
        for level, expected in zip(ours.hessian, plain.hessian, strict=True):
            np.testing.assert_allclose(level, expected, 1e-7, 1e-12)


def test_the_entropy_by_classes_is_the_sum_over_all_weights():
    block = compiled_of(random_problem(3, bounded=True)).blocks[0]
    multiplier = np.random.default_rng(0).standard_normal(len(block.cells))
    dual, prior = ClassDual(block), block.prior()
    weights = dual.weights(multiplier)
    assert dual.entropy(dual.flow(multiplier)) == pytest.approx(
        (weights * np.log(weights / prior) - weights + prior).sum()
    )


def test_a_zone_tells_apart_only_what_its_own_controls_do():
    block = compiled_of(small_town(persons=False)[0]).blocks[0]
    assert len(classes_of(block)[-1].incidence) == 3  # sizes of 1, 2 and more
    assert block.shape[0] == 6  # each with a car or without
    assert isinstance(dual_of(block, po.Entropy()), ClassDual)
    assert isinstance(dual_of(block, po.ChiSquare()), TypeDual)


@pytest.mark.parametrize("seed", range(12))
def test_zones_that_catch_up_reach_the_answer_of_cvxpy(seed, monkeypatch):
    problem = random_problem(seed, ("squared",))
    if seed % 2:
        problem = problem.replace(targets=[own.replace(loss=po.Relative(50)) for own in problem.targets[1:]])
        problem = problem.replace(targets=[random_problem(seed).targets[0], *problem.targets])
    moves, catch_up = [], zones.Zones.catch_up
    monkeypatch.setattr(zones, "LEAST_WORK", 0)
    monkeypatch.setattr(zones.Zones, "catch_up", lambda *given: moves.append(catch_up(*given)) or moves[-1])
    fit, expected = problem.solve(), problem.solve(solver="cvxpy").weights["weight"]
    assert fit.status == "optimal"
    assert any(move.any() for move in moves)
    np.testing.assert_allclose(fit.weights["weight"], expected, atol=2e-3 * expected.max())


def test_tiny_zones_take_fewer_steps_if_they_catch_up(monkeypatch):
    problem = small_town(zones=120, mean_size=6, rate=0.5, noise=0.3)[0]
    together = problem.solve("reconciled")
    monkeypatch.setattr(zones, "LEAST_WORK", 0)
    apart = problem.solve("reconciled")
    assert apart.iterations < together.iterations
    np.testing.assert_allclose(apart.weights["weight"], together.weights["weight"], atol=1e-3)


def test_a_small_block_lets_its_zones_catch_up_once_its_steps_are_slow(monkeypatch):
    problem = small_town(zones=120, mean_size=6, rate=0.5, noise=0.3)[0]
    steps = {}
    for patience in (2, 1000):
        monkeypatch.setattr(inner, "_STRUGGLE", patience)
        steps[patience] = problem.solve("reconciled").iterations
    assert steps[2] < steps[1000]


def test_new_values_share_the_counts_and_compile_as_from_nothing():
    problem = small_town()[0]
    total, *tables = problem.targets
    targets = [total, *(table.replace(values=table.values * 1.1, loss=po.Squared(2)) for table in tables)]
    shared, afresh = revalued(problem, targets), problem.replace(targets=targets)
    assert compiled_of(shared).incidence is compiled_of(problem).incidence
    np.testing.assert_array_equal(shared.solve().weights["weight"], afresh.solve().weights["weight"])

    grown = revalued(problem, [total.replace(values=total.values * 2), *tables])
    assert grown.solve().weights["weight"].sum() == pytest.approx(2 * total.values.sum())


def test_an_array_of_one_value_takes_no_memory():
    same, varied = shrunk(np.full(1000, 2.5)), shrunk(np.arange(4.0))
    assert same.strides == part_of(same, np.array([7, 1, 7])).strides == (0,)
    assert part_of(same, np.arange(1000) < 2).tolist() == [2.5, 2.5]
    assert part_of(varied, np.array([3, 0])).tolist() == [3, 0]
