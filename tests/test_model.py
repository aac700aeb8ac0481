import dataclasses

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from cases import eight_households, small_town

import popopt as po

HOMES = pd.DataFrame({"id": [1, 2, 3, 4], "size": [1, 1, 2, 3], "income": [10.0, 30, 40, 80], "w": [1, 3, 4, 2]})
ZONES = po.Geography(pd.DataFrame({"tract": [1, 1], "zone": ["a", "b"]}))


def solve(*targets, geography=None, **parts):
    return po.Problem(po.Sample(HOMES, id="id", weight="w"), geography, targets, **parts).solve()


def weights(fit):
    return fit.household_weights.to_numpy()


def test_one_margin_scales_each_category():
    fit = solve(po.Target({1: 8, 2: 2, 3: 5}, by="size"))
    np.testing.assert_allclose(weights(fit), [2, 6, 2, 5], atol=1e-5)


def test_long_wide_and_series_tables_mean_the_same():
    long = pd.DataFrame({"zone": list("aaabbb"), "size": [1, 2, 3] * 2, "n": [4, 2, 1, 8, 3, 0]})
    wide = long.pivot(index="zone", columns="size", values="n")
    forms = [po.Target(table, "zone") for table in (long, wide, wide.stack(), wide.T.stack())]
    forms.append(po.Target(wide.reset_index().rename_axis(columns=None), "zone", by="size"))
    for target in forms:
        np.testing.assert_allclose(
            solve(target, geography=ZONES).weights["weight"], [1, 3, 2, 1, 2, 6, 3, 0], atol=1e-4
        )


def test_two_way_table_with_bins_merged_categories_and_an_unspecified_cell():
    table = pd.DataFrame({"size": ["1", "1", "2+"], "income": ["low", "high", "high"], "n": [5, np.nan, 12]})
    target = po.Target(table, bins={"income": {"low": (None, 30), "high": (30, None)}}, merge={"size": {"2+": [2, 3]}})
    fit = solve(target, scale_prior=False)
    np.testing.assert_allclose(weights(fit), [5, 3, 8, 4], atol=1e-4)
    assert len(fit.residuals) == 2


def test_a_sum_is_met():
    fit = solve(po.Target(10), po.Target(500, sum="income"))
    assert weights(fit) @ HOMES["income"] == pytest.approx(500)
    assert weights(fit).sum() == pytest.approx(10)


def test_the_less_important_target_gives_way():
    fit = solve(
        po.Target(100),
        po.Target(41, where="size == 1", importance=1000),
        po.Target(60, where="size > 1", importance=1001),
    )
    np.testing.assert_allclose(fit.residuals["fitted"], [100, 40, 60], atol=1e-4)


def test_importances_far_apart():
    targets = [po.Target(100, hard=False, importance=1e10), po.Target(70, where="size == 1", importance=1e9)]
    fit = solve(*targets, po.Target(50, where="size > 1", importance=200))
    np.testing.assert_allclose(fit.residuals["fitted"], [100, 70, 30], atol=1e-4)


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (po.Interval(margin=2), 8),  # the edge nearest to the prior of 4
        (po.Interval(share=0.7), 4),
        (po.Absolute(weight=0.5), 4 * np.exp(0.5)),  # where the slope of the entropy equals the weight
        (po.Squared(weight=np.log(2) / 4), 8),  # log(8 / 4) = 2 weight (10 - 8)
    ],
)
def test_losses_by_hand(loss, expected):
    fit = solve(po.Target(10, where="size == 1", loss=loss))
    assert fit.residuals["fitted"][0] == pytest.approx(expected, abs=1e-4)


def test_standard_error_is_a_squared_loss():
    fit = solve(po.Target(10, where="size == 1", standard_error=np.sqrt(2 / np.log(2))))
    assert fit.residuals["fitted"][0] == pytest.approx(8, abs=1e-4)


def test_shadow_price_is_the_slope_of_the_objective():
    fit = solve(po.Target(10, where="size == 1", hard=True))
    assert fit.shadow_prices["shadow_price"][0] == pytest.approx(np.log(10 / 4), abs=1e-5)
    assert fit.objective == pytest.approx(10 * np.log(10 / 4) - 6, abs=1e-5)


def test_bounds_by_column():
    sample = po.Sample(HOMES.assign(cap=[np.nan, 4, np.nan, np.nan]), id="id", weight="w")
    fit = po.Problem(
        sample, None, [po.Target({1: 8, 2: 2, 3: 5}, by="size")], bounds=po.Bounds(max_weight="cap")
    ).solve()
    np.testing.assert_allclose(weights(fit), [4, 4, 2, 5], atol=1e-4)


def test_group_quarters_have_their_own_hard_total():
    sample = po.Sample(HOMES, id="id", weight="w", group_quarters="income < 20")
    targets = [po.Target({"a": 18, "b": 9}, "zone"), po.Target({"a": 0, "b": 7}, "zone", of="group_quarters")]
    homes = po.Problem(sample, ZONES, targets).solve().round().households
    assert pd.crosstab(homes["zone"], homes["income"] < 20).to_numpy().tolist() == [[18, 0], [9, 7]]


def test_persons_alone():
    sample = po.Sample(persons=HOMES, id="id")
    population = po.Problem(sample, ZONES, [po.Target({"a": 8, "b": 4}, "zone", of="persons")]).solve().round()
    assert population.persons.groupby("zone").size().tolist() == [8, 4]


def test_targets_above_the_seed_area_are_met_with_all_others():
    problem, _, _ = small_town()
    fit = problem.solve()
    assert fit.residuals["residual"].abs().max() < 1e-4
    homes = fit.round().households
    assert (
        homes["district"].tolist()
        == problem.sample.records.set_index("id")["district"][homes["seed_household_id"]].tolist()
    )


def test_own_cvxpy_terms_and_constraints():
    parts = {"constraints": [lambda v: v.weights[0, 0] == 5], "terms": [lambda v: 1e6 * cp.square(v.weights[0, 1] - 1)]}
    fit = solve(po.Target(12), **parts)
    assert fit.solver.startswith("cvxpy")
    np.testing.assert_allclose(weights(fit), [5, 1, 4, 2], atol=1e-3)


def test_a_solver_says_what_it_cannot_take():
    problem = eight_households().replace(constraints=[lambda v: v.total("kind[1]") >= 1])
    with pytest.raises(po.UnsupportedError, match=r"newton.*cvxpy terms"):
        problem.solve(solver="newton")


def test_a_fit_cannot_be_changed():
    fit = eight_households().solve()
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.method = "other"
    frame = fit.residuals
    frame.loc[:, "fitted"] = 0.0
    assert fit.residuals["fitted"].min() > 30


def test_stopping_at_a_limit_is_an_error():
    with pytest.raises(po.SolverError, match="max_iterations"):
        eight_households().solve(max_iterations=1)


def test_hard_targets_in_conflict_are_named():
    with pytest.raises(po.InfeasibleError, match="singles = 120"):
        solve(po.Target(100), po.Target(120, where="size == 1", hard=True, name="singles"))
