"""Seed areas that take a share of their prior from the records of others."""

import json

import numpy as np
import pandas as pd
import pytest
from cases import populationsim_project, small_town

import popopt as po
from popopt.compile import pooling


def areas_of(records, households=100, counties=None, **declared):
    """One zone for each seed area, with only its households as a target."""
    areas = sorted(counties or set(records["area"]))
    zones = pd.DataFrame({"county": [(counties or {}).get(area, 0) for area in areas], "area": areas})
    sample = po.Sample(records, weight="weight" if "weight" in records else None, seed_area="area")
    return po.Problem(sample, po.Geography(zones), [po.Target(pd.Series(households, areas), "area")], **declared)


def weights_of(result):
    return result.weights.pivot(index="seed_household_id", columns="area", values="weight").fillna(0)


FOUR = pd.DataFrame({"area": [1, 1, 2, 2], "weight": [10.0, 30, 20, 40], "cars": [0, 1, 2, 3]})


def drawn(areas, records, apart=0.0, seed=0):
    """Samples whose areas differ so much in three attributes."""
    random = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), records)
    chances = {name: np.clip(0.5 + apart * random.choice([-1, 1], areas), 0, 1) for name in "abc"}
    table = pd.DataFrame({name: random.binomial(3, chance[area]) for name, chance in chances.items()})
    return table.assign(area=area, weight=20.0)


def test_the_prior_is_a_mix_of_the_own_records_and_the_regions():
    fit = areas_of(FOUR, pool=0.4).solve()
    # Area 1: 0.6 * (25, 75, 0, 0) + 0.4 * (10, 30, 20, 40).
    np.testing.assert_allclose(weights_of(fit), [[19, 4], [57, 12], [8, 28], [16, 56]], rtol=1e-6)
    np.testing.assert_allclose(fit.lending[["pool", "lent_prior", "lent"]], [[0.4, 0.24, 0.24], [0.4, 0.16, 0.16]])
    assert po.score(fit.problem, fit)["divergence"] == pytest.approx(0, abs=1e-6)
    assert "Pooled with a share of 0.4: 20% of the households are lent" in fit.summary()


@pytest.mark.parametrize("pool", [None, 0])
def test_it_is_off_by_default(pool):
    fit = areas_of(FOUR, pool=pool).solve()
    assert len(fit.weights) == 4 and not fit.lending["lent"].any() and "lent" not in fit.summary()


@pytest.mark.parametrize("pool", [1.5, -0.1, "yes", True, float("nan"), [0.5]])
def test_anything_but_a_share_or_auto_is_refused(pool):
    with pytest.raises(po.InputError, match="Give auto, or a share"):
        areas_of(FOUR, pool=pool)


def test_one_seed_area_has_nothing_to_lend():
    assert "`pool` has no effect" in areas_of(FOUR.assign(area=1), pool=0.5).check()[0]


def test_an_area_with_no_sample_and_a_sample_with_no_area():
    fit = areas_of(FOUR, counties={1: 0, 3: 0}, pool=0.5).solve()
    # Area 2 lies outside, and so beyond area 1: each of its records counts for a quarter.
    np.testing.assert_allclose(weights_of(fit)[3], 100 * np.array([10, 30, 5, 10]) / 55, rtol=1e-6)
    assert "are only lent" in fit.warnings[0] and fit.lending["pool"].tolist() == [0.5, 1]


def test_a_county_lends_first_to_its_own_areas(monkeypatch):
    records, counties = drawn(4, 10), {0: "a", 1: "a", 2: "b", 3: "b"}
    by_area = weights_of(areas_of(records, counties=counties, pool=1).solve())[0].groupby(records["area"]).sum()
    np.testing.assert_allclose(by_area, [40, 40, 10, 10], rtol=1e-6)
    monkeypatch.setattr(pooling, "MOST_DONORS", 10)
    by_area = weights_of(areas_of(records, counties=counties, pool=1).solve())[0].groupby(records["area"]).sum()
    np.testing.assert_allclose(by_area, [50, 50, 0, 0], rtol=1e-6)


def test_a_few_donors_stand_for_the_whole_region(monkeypatch):
    monkeypatch.setattr(pooling, "MOST_DONORS", 50)
    records = drawn(10, 100)
    fit = areas_of(records, pool=0.5).solve()
    assert (fit.lending["lent_records"] == 50).all()
    np.testing.assert_allclose(fit.lending["lent"], 0.45)
    lent = weights_of(fit).mask(records["area"].to_numpy()[:, None] == np.arange(10), 0)
    # Fifty records drawn at random would have a standard error of 0.12.
    np.testing.assert_allclose(records["a"] @ lent / lent.sum(), records["a"].mean(), atol=0.07)
    assert (lent.sum(axis=1) > 0).sum() > 300


def test_auto_lends_more_where_samples_are_small_and_areas_alike():
    def share(records):
        return areas_of(records, pool="auto").solve().lending["pool"]

    assert share(drawn(6, 60)).mean() > 0.75
    assert share(drawn(6, 30, apart=0.1)).mean() > 2 * share(drawn(6, 600, apart=0.1)).mean()
    assert share(drawn(6, 300, apart=0.4)).max() < 0.05
    uneven = share(drawn(6, 400, apart=0.1).iloc[385:])
    assert uneven[0] > 3 * uneven[1:].max()


def test_auto_is_misled_by_no_code_of_place_and_by_no_difference_that_a_target_sets():
    records = drawn(6, 60)
    plain = areas_of(records, pool="auto").solve().lending["pool"]
    coded = records.assign(state=records["area"] // 3, tract=records.index // 20, serial=records.index + 500)
    assert areas_of(coded, pool="auto").solve().lending["pool"].equals(plain)
    owners = records.assign(owns=(records.index % 10 > 0) == (records["area"] % 2 == 0))
    apart = areas_of(owners, pool="auto")
    controlled = apart.replace(targets=[*apart.targets, po.Target(pd.Series(50, range(6)), "area", where="owns")])
    assert controlled.solve().lending["pool"].mean() > 1.5 * apart.solve().lending["pool"].mean()


def test_pooling_a_thin_sample_comes_closer_to_the_truth():
    problem, homes, people = small_town(zones=12, mean_size=300)
    scored = {"sample_rate": 0.02, "seeds": range(4), "attributes": ["size", "cars", "sex", "employed"]}
    apart, pooled = (
        po.validate(problem.replace(pool=pool), homes, people, ["entropy"], rounding="none", **scored).summary["srmse"]
        for pool in (None, "auto")
    )
    assert pooled.item() < 0.9 * apart.item()


def test_a_ratio_bounds_the_pooled_prior_and_a_greatest_weight_the_sum_over_all_areas():
    def pulled(**bounds):
        problem = areas_of(FOUR, pool=0.4, bounds=po.Bounds(**bounds))
        wanted = po.Target(pd.Series(100, [1, 2]), "area", where="cars == 2")
        return weights_of(problem.replace(targets=[*problem.targets, wanted]).solve())

    np.testing.assert_allclose(pulled(max_ratio=2).loc[2], [16, 56], rtol=1e-5)
    assert pulled(max_weight=81).loc[2].sum() == pytest.approx(81, rel=1e-5)
    np.testing.assert_allclose(pulled(min_ratio=0.5), [[9.5, 0], [28.5, 0], [62, 72], [0, 28]], atol=1e-3)


def test_small_lent_priors_leave_whole_households_possible():
    problem = areas_of(drawn(8, 20), households=40, pool=0.9, bounds=po.Bounds(min_ratio=0.3, max_ratio=3))
    population = problem.solve().round()
    assert len(population) == 320 and population.lending["lent"].min() > 0.3


@pytest.mark.parametrize("cap", [15, 20])
def test_a_greatest_weight_that_is_below_one_copy_an_area_still_lends(cap):
    problem = areas_of(drawn(12, 30), households=300, pool=0.5, bounds=po.Bounds(max_weight=cap))
    population = problem.solve().round()
    assert len(population) == 3600 and population.household_weights.max() <= cap
    np.testing.assert_allclose(population.lending["lent"], 0.5 * 11 / 12, atol=0.02)


def test_a_base_and_borrowing_go_with_it():
    base = pd.DataFrame({1: [10, 30, 20, 0], 2: [10, 30, 20, 40]}).rename_axis(columns="area")
    weights = weights_of(areas_of(FOUR, pool=0.4, base=base).solve())
    np.testing.assert_allclose(weights[1], 100 * np.array([19, 57, 8, 0]) / 84, atol=1e-5)
    assert areas_of(FOUR, pool=0.4, borrow=True).solve().weights.equals(areas_of(FOUR, pool=0.4).solve().weights)


def test_quads_first_stage_is_not_pooled_twice():
    problem = small_town()[0]
    totals = problem.replace(targets=problem.targets[:1], pool=0.5)
    lending = totals.solve("quad", {"first_stage": "tract"}).lending
    np.testing.assert_allclose(lending["lent"], totals.solve().lending["lent_prior"], rtol=1e-4)


def one_level():
    problem = small_town(zones=4, mean_size=40, persons=False)[0]
    return problem.replace(targets=problem.targets[:2], pool=0.8)


@pytest.mark.parametrize("method", po.methods().index)
def test_every_method_uses_the_lent_records(method):
    fit = one_level().solve(method)
    assert fit.lending["lent_records"].min() > 0 and fit.lending["lent"].max() > 0.1
    assert fit.household_weights.sum() == pytest.approx(one_level().zone_sizes["households"].sum(), rel=1e-3)


@pytest.mark.parametrize("rounding", po.rounders().index)
def test_every_rounder_puts_lent_households_in_the_zones_own_area(rounding):
    problem = one_level()
    population = problem.solve().round(rounding)
    made, home = population.households, problem.sample.records.set_index("id")["district"]
    assert len(made.merge(problem.geography.zones)) == len(made)
    lent = (made["seed_household_id"].map(home) != made["district"]).groupby(made["district"]).mean()
    assert population.lending["lent"].tolist() == pytest.approx(lent.tolist()) and lent.max() > 0


def test_a_saved_fit_keeps_its_shares_and_its_draw(tmp_path):
    fit = small_town()[0].replace(pool="auto").solve()
    fit.save(tmp_path / "fit.popopt")
    loaded = po.load_fit(tmp_path / "fit.popopt")
    assert loaded.lending.equals(fit.lending) and loaded.round().households.equals(fit.round().households)


def test_a_check_suggests_it_and_a_run_reports_it(cli, tmp_path):
    tables = {
        "households": "hhnum,PUMA,WGTP,NP\n1,1,10,1\n2,1,10,2\n3,1,20,3\n4,2,5,3\n5,2,5,1\n6,2,5,2\n",
        "persons": "hhnum,AGEP\n1,70\n2,30\n2,4\n3,50\n3,52\n3,12\n4,40\n4,41\n4,9\n5,22\n6,40\n6,44\n",
        "geo_cross_walk": "TAZ,PUMA,REGION\n11,1,1\n12,2,1\n",
    }
    project = populationsim_project(tmp_path / "project", tables)
    assert "thin in 1 seed area: 1 (3 records)" in cli("check", project)[1]
    assert not any("thin" in warning for warning in po.load_project(project).check(pool=0))
    assert "thin" not in cli("run", project, "--out", tmp_path / "apart")[1]
    code, said = cli("run", project, "--pool", "auto", "--out", tmp_path / "out")
    lending = json.loads((tmp_path / "out/run.json").read_text())["lending"]
    assert code == 0 and "Pooled with" in said and [area["lent_records"] for area in lending] == [3, 3]
    assert "Records lent between seed areas" in (tmp_path / "out/report.html").read_text()
    assert "Give auto, or a share" in cli("run", project, "--pool", "70%", "--out", tmp_path / "out")[1]
