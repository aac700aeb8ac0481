"""`adjust` and `Align` follow the prior and keep the bounds, and `repopulate` keeps to its targets' zones."""

import numpy as np
import pandas as pd
import pytest

import popopt as po
from popopt import forecast

SIZES = [1, 2, 3] * 40 + [10]
HOMES = pd.DataFrame({"id": range(len(SIZES)), "size": SIZES, "weight": [1, 1, 1, 3, 3, 3] * 20 + [1]})
PEOPLE = HOMES.loc[HOMES.index.repeat(SIZES), ["id"]].assign(age=40)
SAMPLE = po.Sample(HOMES, PEOPLE, id="id", weight="weight")


def problem(households, persons, zones=1, **bounds):
    def each(value):
        return pd.Series(value, range(zones))

    targets = [po.Target(each(households), "zone"), po.Target(each(persons), "zone", of="persons")]
    return po.Problem(SAMPLE, po.Geography(pd.DataFrame({"zone": range(zones)})), targets, bounds=po.Bounds(**bounds))


def adjusted(base, later):
    return forecast.adjust(base, later)


def aligned(base, later):
    return forecast.evolve(base, [forecast.Align("align", targets={2026: later})], [2026]).residents


def exchange(before, after):
    old, new = before.households, after.households
    return old[~old["household_id"].isin(new["household_id"])], new[~new["household_id"].isin(old["household_id"])]


def copies(residents):
    return residents.households["seed_household_id"].value_counts().reindex(HOMES["id"], fill_value=0).to_numpy()


@pytest.mark.parametrize("change", [adjusted, aligned])
def test_even_growth_brings_households_in_proportion_to_the_prior(change):
    base = problem(4820, 9800).solve().round()
    gone, new = exchange(base, change(base, problem(5784, 11760)))
    assert gone.empty and len(new) == 964
    assert new["size"].value_counts().sort_index().tolist() == pytest.approx([320, 320, 320, 4], rel=0.12, abs=3)
    assert (new["sample_weight"] == 3).mean() == pytest.approx(0.75, abs=0.04)


@pytest.mark.parametrize("change", [adjusted, aligned])
@pytest.mark.parametrize("zones", [1, 40])
def test_the_one_extreme_household_does_not_supply_the_change(change, zones):
    base, later = (
        problem(4800 // zones, 9760 // zones, zones).solve().round(),
        problem(4800 // zones, 10560 // zones, zones),
    )
    after = change(base, later)
    gone, new = exchange(base, after)
    assert len(after.persons) == 10560 and len(gone) == len(new) <= 420  # 400 swaps of a one for a three would do
    assert (new["size"] == 10).mean() < 0.05 and copies(after)[-1] < copies(later.solve().round())[-1]


@pytest.mark.parametrize("change", [adjusted, aligned])
@pytest.mark.parametrize("zones", [1, 8])
def test_the_bounds_hold_for_all_copies_of_a_record(change, zones):
    def declared(persons):
        return problem(4800 // zones, persons // zones, zones, min_ratio=0.8, max_ratio=1.2)

    after = change(declared(9760).solve().round(), declared(10240))
    ratio = copies(after) / (HOMES["weight"] * 4800 / HOMES["weight"].sum())
    assert len(after.persons) == 10240 and ratio.between(0.8, 1.2).all() and ratio.max() > 1.15


def test_adjusting_brings_a_population_inside_its_bounds():
    base = problem(4800, 12000).solve().round()
    after = forecast.adjust(base, problem(4800, 12000, min_ratio=0.7, max_ratio=1.5))
    ratio = copies(after) / (HOMES["weight"] * 4800 / HOMES["weight"].sum())
    assert copies(base)[-1] > 100 and len(after.households) == 4800 and ratio.between(0.7, 1.5).all()


def test_in_a_few_zones_the_bounds_go_by_the_whole_population():
    base = problem(120, 244, 40, max_ratio=2).solve().round()
    gone, new = exchange(base, forecast.adjust(base, problem(130, 264, 40, max_ratio=2), [3]))
    assert len(gone) <= 1 and len(new) - len(gone) == 10 and set(new["zone"]) == {3}


def test_repopulating_touches_only_the_zones_that_have_a_total():
    base = problem(100, 200, 3).solve().round()
    local = problem(100, 200, 3).replace(targets=[po.Target({1: 25}, "zone")])
    gone, new = exchange(base, forecast.repopulate(base, local))
    assert (set(gone["zone"]), len(gone), set(new["zone"]), len(new)) == ({1}, 100, {1}, 25)
    with pytest.raises(po.InputError, match="no target says how many live in zone 2"):
        forecast.repopulate(base, local, [1, 2])


def test_inherited_targets_do_not_widen_a_local_change(town):
    pd.DataFrame({"zone": [105], "persons": [700]}).to_csv(town / "data/estate.csv", index=False)
    with (town / "popopt.yaml").open("a") as file:
        file.write("\nrepopulate: [{name: estate, mode: replace, targets: [{name: persons, file: estate.csv}]}]\n")
    result = po.load_project(town).run()
    gone, new = exchange(result.population, result.repopulated["estate"])
    assert set(gone["zone"]) == set(new["zone"]) == {105}


def test_any_residents_can_be_scored_and_a_population_is_one():
    declared = problem(100, 200, 3)
    base = declared.solve().round()
    assert isinstance(base, po.Residents) and po.Residents is forecast.Residents
    assert po.score(declared, forecast.adjust(base, problem(101, 203, 3)))["total_abs_error"] == 3 * (1 + 3)
    halves = po.Residents(base.households.assign(weight=0.5))
    assert np.isclose(po.score(declared, halves)["total_abs_error"], 450)


@pytest.mark.parametrize("change", [adjusted, aligned, forecast.repopulate])
def test_zones_keep_the_populations_own_spelling(change):
    base = problem(50, 100, 2).solve().round()
    homes, people = (table.assign(zone=table["zone"].map("{:02d}".format)) for table in (base.households, base.persons))
    after = change(po.Residents(homes, people, zones=homes[["zone"]].drop_duplicates()), problem(60, 120, 2))
    assert after.households["zone"].value_counts().to_dict() == {"00": 60, "01": 60}
    assert set(after.persons["zone"]) == {"00", "01"}


@pytest.mark.parametrize("change", [adjusted, aligned])
def test_all_that_the_lower_bounds_spare_can_leave_from_any_zone(change):
    def declared(*households):
        totals = po.Target(pd.Series(households), "zone")
        return problem(1, 1, 3, min_weight=2).replace(targets=[totals])

    after = change(declared(200, 200, 200).solve().round(), declared(40, 90, 120))
    assert after.households.groupby("zone").size().tolist() == [40, 90, 120] and copies(after).min() == 2


def test_households_that_are_added_between_evolutions_get_links():
    first = forecast.evolve(problem(50, 100).solve().round(), [], [2026]).residents
    first = po.Residents(first.households, first.persons.assign(partner_id=None))
    later = forecast.evolve(forecast.adjust(first, problem(80, 170)), [], [2027]).residents
    has_couple = later.persons.groupby("household_id")["partner_id"].count() == 2
    homes = later.households.set_index("household_id")
    assert (has_couple == ((homes["size"] > 1) & (homes.index > 50))).all() and "needs_links" not in homes
