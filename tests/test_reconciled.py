"""Totals that disagree: levels give way, and shares hold. Expected values are by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from cases import populationsim_project, random_problem, small_town
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import popopt as po

HOMES = pd.DataFrame({"id": range(8), "size": [1, 2, 3, 4] * 2, "cars": [0] * 4 + [1] * 4})
SAMPLE = po.Sample(HOMES, HOMES.loc[HOMES.index.repeat(HOMES["size"]), ["id"]], id="id")
SHARES = {1: 10, 2: 40, 3: 30, 4: 20}


def problem_of(*targets, sample=SAMPLE, **keys):
    return po.Problem(sample, targets=targets, **keys)


def fitted(problem, method="reconciled", **keys):
    return problem.solve(method, **keys).residuals["fitted"].to_numpy()


def values(problem):
    return np.concatenate([target.cells.to_numpy() for target in problem.targets])


def in_zones(totals, *tables):
    """Each table is an array with a row for each zone, of sizes if it has four columns, and else of cars."""
    targets = [po.Target(pd.Series(totals), "zone")]
    for table in map(np.asarray, tables):
        by, labels = ("size", range(1, 5)) if table.shape[1] == 4 else ("cars", range(2))
        targets.append(po.Target(pd.DataFrame(table, columns=labels).rename_axis("zone").stack(), "zone", by=by))
    return po.Problem(SAMPLE, po.Geography(pd.DataFrame({"zone": range(len(totals))})), targets)


@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
def test_a_relative_loss_with_a_weight_is_a_geometric_mean_with_the_prior(solver):
    # log(y / 4) + 3 log(y / 64) = 0 for the four records with a car
    target = po.Target(64, where="cars == 1", loss=po.Relative(1.5), importance=2)
    fit = problem_of(target).solve(solver=solver)
    assert fit.residuals["fitted"][0] == pytest.approx(32, rel=1e-4)
    assert fit.objective == pytest.approx(32 * np.log(8) - 28 + 3 * (32 * np.log(0.5) + 32), rel=1e-6)
    assert fit.shadow_prices["shadow_price"][0] == pytest.approx(3 * (1 - 32 / 64), rel=1e-4)


@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
def test_relative_losses_that_come_first_give_way_by_their_importances(solver):
    def table(importance, **cells):
        return po.Target(**cells, loss=po.Relative(), importance=importance)

    problem = problem_of(table(1, values=SHARES, by="size"), table(3, values={0: 400, 1: 1200}, by="cars"))
    # The sum is the weighted geometric mean of 100 and 1600, and each table keeps its shares.
    np.testing.assert_allclose(fitted(problem, None, solver=solver), [80, 320, 240, 160, 200, 600], rtol=2e-4)


def test_a_relative_loss_refuses_what_has_no_logarithm():
    with pytest.raises(po.InputError, match="negative amount"):
        problem_of(po.Target(5, sum="size - 2", loss=po.Relative())).solve()
    with pytest.raises(po.InputError, match="no `standard_error`"):
        po.Target(5, loss=po.Relative(), standard_error=1)


@pytest.mark.parametrize("options", [{}, {"weight": 20}])
@settings(max_examples=8)
@given(seed=st.integers(0, 10_000))
def test_newton_gives_the_weights_that_cvxpy_defines(options, seed):
    problem = random_problem(seed)
    problem = problem.replace(targets=[target.replace(loss=None) for target in problem.targets])
    fast, defined = (problem.solve("reconciled", options, solver=solver) for solver in ("newton", "cvxpy"))
    expected = defined.weights["weight"]
    assert fast.status == "optimal"
    np.testing.assert_allclose(fast.weights["weight"], expected, atol=2e-3 * expected.max())


@pytest.mark.parametrize("times", [1, 1e6])
def test_totals_that_agree_are_met_exactly_and_nothing_is_scaled(times):
    problem = small_town(zones=12)[0]
    problem = problem.replace(targets=[target.replace(values=target.cells * times) for target in problem.targets])
    fit = problem.solve("reconciled")
    assert fit.scaled_tables.empty and "cells are met" in fit.summary()
    np.testing.assert_allclose(fit.household_weights, problem.solve().household_weights, rtol=1e-4)


def test_shares_survive_rounding_and_the_targets_stay_the_users():
    population = problem_of(po.Target(200), po.Target(SHARES, by="size")).solve("reconciled").round()
    assert population.households["size"].value_counts().sort_index().tolist() == [20, 80, 60, 40]
    table = population.residuals
    assert table["target"].tolist() == [200, 10, 40, 30, 20] and table["reconciled"].tolist() == [200, 20, 80, 60, 40]
    assert population.weighted_miss == 100 and population.fit.lower_bound is None


def test_rounding_follows_a_fit_that_is_far_from_the_least_miss():
    problem = problem_of(po.Target(200), po.Target(SHARES, by="size"), po.Target(700, of="persons"))
    table = problem.solve("reconciled").round().residuals
    assert (table["result"] - table["fitted"]).abs().max() < 3 and (table["fitted"] - table["target"]).abs().max() > 50


@pytest.mark.parametrize(("published", "scaled"), [(260, 520), (400, 520), (520, 520), (600, 600), (200, 400)])
def test_persons_follow_the_households_only_as_far_as_those_grew(published, scaled):
    # The sizes double, and then imply 520 persons.
    problem = problem_of(po.Target(200), po.Target(SHARES, by="size"), po.Target(published, of="persons"))
    assert values(po.scale_tables(problem))[-1] == pytest.approx(scaled, rel=0.01)


def test_the_more_important_table_leads_where_none_is_hard():
    def scaled(importance):
        cars = po.Target({0: 100, 1: 300}, by="cars", importance=importance)
        return values(po.scale_tables(problem_of(po.Target(SHARES, by="size"), cars))).tolist()

    assert scaled(2) == [40, 160, 120, 80, 100, 300] and scaled(0.5) == [10, 40, 30, 20, 25, 75]


def test_a_subgroup_that_disagrees_leaves_the_persons_alone():
    zones = po.Geography(pd.DataFrame({"zone": [1, 2]}))
    car_free = [po.Target({1: 40, 2: 50}, "zone", where="cars == 0"), po.Target(70, where="cars == 0")]
    targets = [po.Target({1: 100, 2: 100}, "zone"), *car_free, po.Target(430, of="persons")]
    assert values(po.scale_tables(po.Problem(SAMPLE, zones, targets)))[-2:].tolist() == [90, 430]


def test_a_table_of_zeros_leads_no_other():
    problem = problem_of(po.Target({0: 0, 1: 0}, by="cars", importance=9), po.Target(SHARES, by="size"))
    np.testing.assert_allclose(fitted(problem), [50, 50, 10, 40, 30, 20], rtol=1e-5)


def test_the_tradeoff_of_a_reconciled_project_is_between_scaled_tables(stale_project):
    project = po.load_project(stale_project)
    curve = po.tradeoff(project.problem, [0.1, 0.001], settings=project.settings).curve
    assert curve["share_error"].is_monotonic_decreasing and curve["share_error"][1] < 0.01


def test_a_table_follows_the_zones_of_its_area():
    zones = po.Geography(pd.DataFrame({"tract": [1, 1, 2], "zone": [1, 2, 3]}))
    cars = pd.DataFrame({0: [10, 10], 1: [30, 10]}, index=pd.Index([1, 2], name="tract"))
    problem = po.Problem(SAMPLE, zones, [po.Target({1: 50, 2: 70, 3: 20}, "zone"), po.Target(cars, "tract", by="cars")])
    assert po.scale_tables(problem).targets[1].cells.tolist() == [30, 90, 10, 10]


def test_zeros_leave_the_shares_to_the_sample_and_a_blank_cell_stops_the_scaling():
    fit = in_zones([100, 100, 100], [[0, 0, 0, 0], [10, np.nan, 10, 20], [5, 5, 20, 20]]).solve("reconciled")
    by_zone = fit.weights.merge(HOMES, left_on="seed_household_id", right_on="id").groupby(["zone", "size"])["weight"]
    np.testing.assert_allclose(by_zone.sum().unstack(), [[25] * 4, [10, 60, 10, 20], [10, 10, 40, 40]], atol=1e-3)
    assert fit.scaled_tables[["scaled", "unspecified", "greatest_factor"]].to_numpy().tolist() == [[1, 1, 2]]


@pytest.mark.parametrize(("sizes", "scaled"), [((20, 30), (39.6, 59.4)), ((40, 58), (40, 58)), ((80, 120), (40, 60))])
def test_a_few_records_in_no_category_fill_only_a_gap_that_they_can_explain(sizes, scaled):
    sample = po.Sample(pd.DataFrame({"size": [1] * 50 + [2] * 49 + [9]}))
    table = po.Target(dict(zip((1, 2), sizes, strict=True)), by="size")
    np.testing.assert_allclose(values(po.scale_tables(problem_of(po.Target(100), table, sample=sample)))[1:], scaled)


@pytest.mark.parametrize("own", [{"loss": po.Squared(0.01)}, {"standard_error": 5}, {"loss": po.Absolute()}])
def test_a_target_with_its_own_loss_is_solved_as_declared(own):
    problem = problem_of(po.Target(200), po.Target(SHARES, by="size", **own))
    np.testing.assert_allclose(fitted(problem), fitted(problem, None))


def test_bounds_hold_and_the_other_cells_keep_their_proportions():
    problem = problem_of(po.Target(200), po.Target(SHARES, by="size"), bounds=po.Bounds(max_weight=35))
    np.testing.assert_allclose(fitted(problem)[1:], [130 / 6, 70, 65, 130 / 3], rtol=1e-5)


def test_noisy_tables_are_smoothed_and_a_table_that_agrees_is_still_met():
    random, zones = np.random.default_rng(0), 30
    noisy = np.array([100, 400, 300, 200]) * random.lognormal(0, 0.2, (zones, 4))
    fit = in_zones([1000] * zones, noisy, [[100, 900]] * zones).solve("reconciled")
    table = fit.residuals
    assert "by a relative loss of this weight: size (32)." in fit.summary()
    miss = (table["fitted"] - table["reconciled"]).abs().groupby(table["control"].str[:4]).max()
    assert miss["cars"] < 1e-3 and miss["size"] > 2
    # At the least weight of 32, each size goes 1/33 of the way back to the sample's even mix.
    shares = noisy ** (32 / 33) / (noisy ** (32 / 33)).sum(axis=1, keepdims=True)
    sizes = table[table["control"].str.startswith("size")].pivot(index="zone", columns="control", values="fitted")
    np.testing.assert_allclose(sizes, 1000 * shares, rtol=1e-4)


def test_the_weight_sets_how_far_shares_go_back_to_the_samples():
    problem = problem_of(po.Target(100), po.Target({0: 10, 1: 90}, by="cars"))
    assert fitted(problem, options={"weight": 1})[1] == pytest.approx(25)  # the odds are the root of 1 to 9


@pytest.mark.parametrize("method", [None, "entropy", "linear"])
def test_the_least_miss_warns_where_tables_disagree(method):
    def warns(total):
        fit = problem_of(po.Target(total), po.Target(SHARES, by="size")).solve(method)
        return any("`reconciled`" in warning for warning in fit.warnings)

    assert warns(200) and not warns(100)


def test_share_error_ignores_levels_and_joins_conditions_into_tables():
    sizes = [po.Target(value, where=f"size == {size}") for size, value in SHARES.items()]
    problem = problem_of(po.Target(200), *sizes, po.Target(1, where="cars == 0"))
    even = pd.DataFrame({"seed_household_id": range(8), "weight": 25.0})
    assert po.score(problem, even)["share_error"] == pytest.approx(100 * (30 + 30 + 10 + 10) / 2 / 200)


@pytest.fixture
def stale_project(tmp_path):
    totals = "TAZ,HH,S1,S2,S3,KIDS\n11,200,30,50,20,40\n12,40,20,10,10,14\n"
    return populationsim_project(tmp_path / "stale", {"TAZ_control_data": totals})


@pytest.mark.parametrize("how", ["default", "step"])
def test_the_output_says_what_was_scaled(how, stale_project, cli, tmp_path):
    if how == "default":
        said = cli("run", stale_project, "--out", tmp_path / "out", "--save-fit")[1]
    else:
        project = po.load_project(stale_project)
        said = project.run(tmp_path / "out", method="entropy", prepare=["scale_tables"], save_fit=True).summary()
    assert "size_1 to size_3 (TAZ): by 2 in 1 of 2 areas, from 140 to 240 in all" in said
    changes = pd.read_csv(tmp_path / "out/changes.csv").query("table == 'size_1 to size_3'")
    assert changes[["zone", "target", "new_target", "factor"]].to_numpy().tolist() == [
        [11, 30, 60, 2], [11, 50, 100, 2], [11, 20, 40, 2],
    ]  # fmt: skip
    first = pd.read_csv(tmp_path / "out/fit.csv").query("control == 'size_1'")
    assert first[["target", "reconciled", "result"]].to_numpy().tolist() == [[30, 60, 60], [20, 20, 20]]
    assert "Scaled tables" in (tmp_path / "out/report.html").read_text()
    assert json.loads((tmp_path / "out/run.json").read_text())["share_error"] == 0
    again = po.load_fit(tmp_path / "out/fit.popopt").round().residuals
    assert again["result"].tolist() == pd.read_csv(tmp_path / "out/fit.csv")["result"].tolist()


def test_convert_and_the_town_name_it(stale_project, town, cli, tmp_path):
    cli("convert", stale_project, "--out", tmp_path / "native")
    assert po.load_project(tmp_path / "native").method == po.load_project(town).method == "reconciled"


def test_a_zone_with_only_persons_keeps_the_samples_household_size():
    zones = po.Geography(pd.DataFrame({"zone": [1, 2]}))
    fit = po.Problem(SAMPLE, zones, [po.Target({1: 200, 2: 10_000}, "zone", of="persons")]).solve()
    np.testing.assert_allclose(fit.weights.groupby("zone")["weight"].sum(), [80, 4000])
    assert "zone 1 (80), zone 2 (4,000)" in fit.warnings[0]


def test_a_larger_areas_total_is_shared_out_by_the_zones_other_totals():
    zones = po.Geography(pd.DataFrame({"zone": [1, 2]}))
    targets = [po.Target(1000), po.Target({1: 100, 2: 300}, "zone", where="cars == 1")]
    assert po.Problem(SAMPLE, zones, targets).zone_sizes["households"].tolist() == pytest.approx([250, 750])


def test_one_zone_with_a_partial_total_keeps_the_samples_weight():
    problem = problem_of(po.Target(100, where="cars == 1"))
    assert problem.zone_sizes["households"][0] == 8 and not problem.check()


def test_a_blank_total_is_announced_with_the_households_that_it_gets():
    assert any("4 there, as an even share" in text and "zone 1 (4)" in text for text in in_zones([60, np.nan]).check())


def test_the_weights_under_a_relative_loss_solve_its_optimality_condition():
    # One control on persons: x = exp(size * m), and m = -2 log(y / 50).
    sizes = HOMES["size"].to_numpy()
    m = brentq(lambda m: m + 2 * np.log(sizes @ np.exp(sizes * m) / 50), -1, 1)
    problem = problem_of(po.Target(50, of="persons", loss=po.Relative(2)), scale_prior=False)
    np.testing.assert_allclose(problem.solve().household_weights, np.exp(sizes * m), rtol=1e-6)
