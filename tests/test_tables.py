"""Fitting and rounding of multi-way tables."""

import numpy as np
import pandas as pd
import pytest
from ipfn.ipfn import ipfn

import popopt as po

RANDOM = np.random.default_rng(0)
SEED, TRUTH = RANDOM.gamma(2, 1, (2, 6, 3, 4, 5)), RANDOM.gamma(2, 9, (2, 6, 3, 4, 5))
AXES = [(0, 1), (1, 2), (0, 2, 3)]


def margin(table, axes):
    return table.sum(axis=tuple(axis for axis in range(table.ndim) if axis not in axes))


def long(array, names):
    return pd.Series(array.ravel(), pd.MultiIndex.from_product(map(range, array.shape), names=list(names)), name="n")


@pytest.fixture(scope="module")
def reference():
    sums = [margin(TRUTH, axes) for axes in AXES]
    return ipfn(SEED.copy(), sums, [list(axes) for axes in AXES], convergence_rate=1e-12, rate_tolerance=0).iteration()


@pytest.mark.parametrize("method", ["ipf", "cross_entropy", "entropy"])
def test_an_array_matches_ipfn(reference, method):
    np.testing.assert_allclose(
        po.fit_table(SEED, {axes: margin(TRUTH, axes) for axes in AXES}, method).table, reference, rtol=1e-5
    )


def test_a_frame_matches_ipfn(reference):
    margins = [long(margin(TRUTH, axes), ["abcde"[axis] for axis in axes])[::-1] for axes in AXES]
    margins[0] = margins[0].unstack()
    fit = po.fit_table(long(SEED, "abcde").reset_index(), margins)
    np.testing.assert_allclose(fit.table["n"], reference.ravel(), rtol=1e-6)
    assert len(fit.residuals) == 12 + 18 + 24


def test_axes_in_any_order_and_grouped():
    towns = [0, 0, 1, 1, 1, 2]
    by_town = np.stack([margin(TRUTH, (1, 3))[np.equal(towns, town)].sum(axis=0) for town in range(3)])
    table = po.fit_table(SEED, [po.Margin((3, 1), by_town.T, {1: towns}), po.Margin(0, margin(TRUTH, (0,)))]).table
    np.testing.assert_allclose(margin(table, (1, 3))[2:5].sum(axis=0), by_town[1])
    np.testing.assert_allclose(table[:, 2] / table[:, 3], SEED[:, 2] / SEED[:, 3])


def test_no_seed_gives_independence():
    np.testing.assert_allclose(po.fit_table(None, {0: [1, 3], 1: [2, 1, 1]}).table, np.outer([1, 3], [2, 1, 1]) / 4)


def test_margins_in_conflict_still_get_an_answer():
    margins = {0: [30, 70], 1: [50, 60]}
    assert not po.fit_table(np.ones((2, 2)), margins, "ipf").converged
    fit = po.fit_table(np.ones((2, 2)), margins, importance=[2, 1])
    assert (fit.status, fit.solver) == ("optimal", "newton")
    np.testing.assert_allclose(fit.table, [[15, 15], [35, 35]], atol=1e-4)


@pytest.mark.parametrize(
    ("seed", "margins"),
    [
        (np.ones((2, 2)), {0: [1, 2, 3]}),
        (-np.ones(2), {0: [1, 2]}),
        (np.ones(2), {3: [1, 2]}),
        (np.ones(2), {0: [1, -2]}),
    ],
)
def test_bad_tables_are_refused(seed, margins):
    with pytest.raises(po.InputError):
        po.fit_table(seed, margins)


def test_controlled_rounding_in_three_dimensions():
    table = TRUTH[0, :, :, :, 0]
    whole = po.round_table(table, keep=[(0, 1), 2])
    for axes in [(0, 1), (2,), (0, 1, 2), ()]:
        assert np.abs(margin(whole, axes) - margin(table, axes)).max() < 1
