import numpy as np
import pandas as pd
import pytest

import popopt as po
from popopt import register
from popopt.examples import denmark
from popopt.register.conditional import Conditional
from popopt.register.enumeration import _whole_cells

ZONES = pd.DataFrame({"town": [1, 1, 1], "zone": ["a", "b", "c"]})
START = pd.DataFrame({"zone": list("aabb"), "age": ["young", "old"] * 2, "n": [10.0, 30, 30, 30]})
AGES = pd.DataFrame({"town": 1, "age": ["young", "old"], "n": [80, 120]})


def cells(master):
    return master.table.set_index(["zone", "age"])["persons"].to_dict()


def test_a_dense_start_and_a_sparse_one_give_the_same_table():
    dense = START.set_index(["zone", "age"])["n"].reindex(
        pd.MultiIndex.from_product([list("abc"), ["young", "old"]], names=["zone", "age"]), fill_value=0
    )
    expected = {("a", "young"): 20, ("a", "old"): 60, ("b", "young"): 60, ("b", "old"): 60}
    assert (
        cells(register.fit_master(dense, [AGES], ZONES))
        == cells(register.fit_master(START, [AGES], ZONES))
        == pytest.approx(expected)
    )


def test_a_target_cell_that_the_start_lacks_is_aligned_and_reported():
    master = register.fit_master(
        START, [pd.concat([AGES, pd.DataFrame({"town": [1], "age": ["newborn"], "n": [5]})])], ZONES
    )
    assert master.aligned[["control", "target"]].to_numpy().tolist() == [["age[newborn]", 5]]
    assert (cells(master)["a", "newborn"], cells(master)["b", "newborn"]) == pytest.approx((2, 3))


def test_a_misspelt_category_is_not_aligned():
    with pytest.raises(po.InputError, match="Did you mean 'young'"):
        register.fit_master(START, [AGES.replace("young", "yuong")], ZONES)


def test_harmonised_zone_totals_keep_the_towns_targets():
    master = register.fit_master(START, [AGES], ZONES).with_zone_totals(pd.Series({"a": 180, "b": -1, "c": 100}))
    # H = (180, 120, 100) is scaled to the town's 200.
    assert master.table.groupby("zone")["persons"].sum().tolist() == pytest.approx([90, 60, 50])
    assert master.residuals["residual"].abs().max() < 1e-6


def test_imposed_zone_totals_overrule_them_and_a_new_zone_takes_the_towns_mix():
    master = register.fit_master(START, [AGES], ZONES).with_zone_totals(pd.Series({"a": 160, "c": 100}), "imposed")
    assert cells(master) == pytest.approx(
        {
            ("a", "young"): 40,
            ("a", "old"): 120,
            ("b", "young"): 60,
            ("b", "old"): 60,
            ("c", "young"): 40,
            ("c", "old"): 60,
        }
    )


def test_fractional_enumeration_keeps_the_decimal_part():
    master = register.fit_master(START.head(1), [pd.DataFrame({"age": ["young"], "n": [11.3]})], ZONES)
    assert register.enumerate_persons(master, whole=False)["weight"].tolist() == pytest.approx([1] * 11 + [0.3])


def test_incomes_move_up_their_classes():
    table = pd.DataFrame({"income": [0, 1, 2, 3], "n": [5.0, 100, 100, 10]})
    shifted = register.shift_incomes(
        table, "income", {0: (0, 0), 1: (0, 100), 2: (100, 200), 3: (200, None)}, "income * 1.25"
    )
    # Incomes above 80 and above 160 cross a boundary.
    assert shifted["persons"].tolist() == pytest.approx([5, 80, 20 + 60, 40 + 10], abs=0.02)


def test_a_sparse_condition_falls_back_on_a_coarser_one():
    table = pd.DataFrame({"age": [1, 1, 2], "job": ["x", "y", "x"], "outcome": [10, 20, 40], "count": [9, 1, 10]})
    conditional = Conditional(table, ["age", "job"], min_count=5)
    cases = pd.DataFrame({"age": [1, 1, 1, 3], "job": ["x", "y", "z", "x"]})
    assert conditional.mean(cases, conditional.table[["outcome"]].to_numpy())[:, 0].tolist() == pytest.approx(
        [10, 11, 11, 25.5]
    )


@pytest.fixture(scope="module")
def tables():
    return register.HouseholdTables.estimate(
        denmark.households(20_000, 1),
        "household",
        ["age", "gender", "labour"],
        adult="head == 1",
        couple="family == 2",
        shared=["children"],
    )


@pytest.fixture(scope="module")
def real():
    people = denmark.households(6_000, 2)
    return people.assign(
        zone=people["household"] % 3, person_id=range(len(people)), role=np.where(people["head"], "adult", "child")
    )


def loose(real):
    return real.drop(columns=["household", "head", "role"])


def profile(persons, home):
    adults = persons[persons["role"] != "child"].groupby(home)
    couples = adults.size() == 2
    sizes = persons.groupby(home).size().clip(upper=5).value_counts(normalize=True).sort_index()
    return [*sizes, (adults["age"].nunique() == 1)[couples].mean(), (adults["gender"].nunique() == 1)[couples].mean()]


@pytest.mark.parametrize("form", [register.match_households, register.draw_households, register.sample_households])
def test_formed_households_look_like_the_real_ones(tables, real, form):
    formed = form(loose(real), tables, "zone")
    np.testing.assert_allclose(profile(formed.persons, "household_id"), profile(real, "household"), atol=0.025)
    assert (formed.households["adults"] >= 1).all() and (
        formed.persons.groupby("household_id")["zone"].nunique() == 1
    ).all()


def test_matching_uses_each_person_once_and_unchanged(tables, real):
    persons = register.match_households(loose(real), tables, "zone").persons
    pd.testing.assert_frame_equal(persons.sort_values("person_id", ignore_index=True)[loose(real).columns], loose(real))


def test_those_who_cannot_be_matched_are_reported_and_no_child_lives_alone(tables):
    people = pd.DataFrame(
        {"zone": [1, 1, 2], "age": [9, 1, 1], "gender": 1, "labour": [4, 3, 3], "family": 2, "children": [1, 2, 2]}
    )
    formed = register.match_households(people, tables, "zone")
    assert formed.persons["household_id"].tolist() == [1, 1]
    assert [reason.split(";")[0] for reason in formed.unmatched["reason"]] == [
        "no partner is left", "the tables never put such a child in such a household", "no adult lives in the zone",
    ]  # fmt: skip


def test_rescaling_restores_the_targets(tables, real):
    targets = [real.groupby(["zone", name]).size().reset_index(name="persons") for name in ("age", "labour")]
    persons = register.rescale(register.sample_households(loose(real), tables, "zone"), targets).persons
    np.testing.assert_allclose(persons.groupby(["zone", "labour"])["weight"].sum(), targets[1]["persons"], rtol=1e-6)


def test_the_example_follows_the_papers_shares_and_runs(cli, tmp_path):
    assert "generated" in cli("example", "denmark", tmp_path)[1]
    start = pd.read_csv(tmp_path / "data/start.csv")
    for name, shares in denmark.SHARES.items():
        np.testing.assert_allclose(
            100 * start.groupby(name)["persons"].sum() / start["persons"].sum(), shares, atol=0.02
        )
    assert cli("run", tmp_path, "--out", tmp_path / "out")[0] == 0
    persons, target = pd.read_csv(tmp_path / "out/persons.csv"), pd.read_csv(tmp_path / "data/age_gender.csv")
    assert persons.groupby(["municipality", "age", "gender"]).size().tolist() == target["persons"].tolist()
    assert persons.groupby("household_id")["age"].max().min() >= 4 and (persons["zone"] == 12).sum() > 500
    assert cli("run", tmp_path, "--out", tmp_path / "out", "--rounding", "none")[0] == 0
    assert pd.read_csv(tmp_path / "out/persons.csv")["weight"].sum() == pytest.approx(target["persons"].sum(), rel=1e-3)


def test_supplied_tables_give_what_estimated_ones_do(cli, tmp_path):
    cli("example", "denmark", tmp_path)
    cli("run", tmp_path, "--out", tmp_path / "estimated")
    sample = pd.read_csv(tmp_path / "data/household_sample.csv")
    own = register.HouseholdTables.estimate(
        sample,
        "household",
        ["age", "gender", "labour", "income"],
        adult="head == 1",
        couple="family == 2",
        shared=["children"],
    )
    names = ("adult", "spouse", "children", "child")
    for name in names:
        getattr(own, name).to_csv(tmp_path / f"data/{name}.csv", index=False)
    text = (tmp_path / "popopt.yaml").read_text().rpartition("  sample:")[0]
    (tmp_path / "popopt.yaml").write_text(
        f"{text}  min_count: 5\n  tables: {{{', '.join(f'{n}: {n}.csv' for n in names)}}}\n"
    )
    assert cli("run", tmp_path, "--out", tmp_path / "supplied")[0] == 0
    assert (tmp_path / "supplied/persons.csv").read_text() == (tmp_path / "estimated/persons.csv").read_text()


def crossing_targets(seed, areas, size, by_area=True):
    levels = {"zone": 3 * areas, "age": 6, "sex": 2, "income": 7, "labour": 5}
    table = pd.MultiIndex.from_product([range(n) for n in levels.values()], names=list(levels)).to_frame(index=False)
    values = np.random.default_rng(seed).gamma(0.3, 1, len(table)) * 0.4**table.income * 0.4**table.labour
    table = table.assign(n=values * size / values.sum())
    located, places = table.assign(area=table["zone"] // 3), ["area"] if by_area else []
    pairs = [["age", "sex"], ["age", "income"], ["income", "labour"], ["labour", "sex"]]
    targets = [located.groupby([*places, *pair], as_index=False)["n"].sum() for pair in pairs]
    return register.fit_master(table, targets, located[["area", "zone"]].drop_duplicates())


def counted_in(persons, table):
    keys = list(table.columns[:-1])
    return table.join(persons.groupby(keys).size().rename("got"), on=keys)["got"].fillna(0)


@pytest.mark.parametrize(("areas", "size", "by_area"), [(1, 80, True), (2, 50_000, True), (6, 3_000, False)])
def test_every_cell_target_and_zone_goes_to_a_neighbouring_whole_number(areas, size, by_area):
    master = crossing_targets(areas, areas, size, by_area)
    persons = register.enumerate_persons(master, seed=1)
    zones = master.table.groupby("zone", as_index=False)["persons"].sum()
    for table in (master.table, zones, *master.targets):
        assert (counted_in(persons, table) - table["persons"]).abs().max() < 1
    assert len(persons) == size


def test_rare_classes_are_not_rounded_away():
    master = crossing_targets(0, 1, 300)
    rare = master.targets[2].query("0.05 < persons < 0.5")
    got = [counted_in(register.enumerate_persons(master, seed=seed), rare).sum() for seed in range(30)]
    assert len(rare) >= 5 and np.mean(got) == pytest.approx(rare["persons"].sum(), rel=0.25)


def test_each_cell_is_rounded_without_bias():
    start = pd.DataFrame({"zone": np.repeat([1, 2, 3], 3), "age": [1, 2, 3] * 3})
    start["n"] = [0.1, 0.3, 0.6, 0.1, 0.8, 0.1, 0.25, 0.05, 2.7]
    target = start.groupby("age", as_index=False)["n"].sum()
    master = register.fit_master(start, [target], pd.DataFrame({"area": 1, "zone": [1, 2, 3]}))
    got = np.mean([_whole_cells(master, seed) for seed in range(600)], axis=0)
    fraction = start["n"] % 1
    assert (np.abs(got - start["n"]) < 3.5 * np.sqrt(fraction * (1 - fraction) / 600)).all()


def test_an_area_of_many_zones_is_rounded_a_few_at_a_time_and_keeps_its_targets():
    start = pd.MultiIndex.from_product([range(400), range(5), range(3)], names=["zone", "age", "job"]).to_frame(
        index=False
    )
    start["n"] = np.random.default_rng(0).gamma(0.5, 1, len(start))
    targets = [
        start.assign(area=1).groupby(keys, as_index=False)["n"].sum() for keys in (["zone", "age"], ["area", "job"])
    ]
    master = register.fit_master(start, targets, pd.DataFrame({"area": 1, "zone": range(400)}))
    persons = register.enumerate_persons(master)
    assert all((counted_in(persons, own) - own["persons"]).abs().max() < 1 for own in (master.table, *master.targets))


FORMS = [register.match_households, register.draw_households, register.sample_households]


def rebuilt(form, homes, attributes=("age",), **options):
    """``homes`` lists each household's members. The sample is formed anew from its own persons."""
    sample = pd.DataFrame([{"home": n, "family": 2} | member for n, home in enumerate(homes) for member in home])
    tables = register.HouseholdTables.estimate(
        sample, "home", list(attributes), adult="age >= 18", couple="family == 2", **options
    )
    return form(sample.drop(columns="home").assign(zone=1), tables, "zone")


def aged(*ages, **columns):
    return [{"age": age, **columns} for age in ages]


def households_of(formed, column="age"):
    return formed.persons.groupby("household_id")[column].agg(lambda own: tuple(sorted(own))).value_counts()


@pytest.mark.parametrize("form", FORMS)
def test_children_go_by_both_adults(form):
    found = households_of(rebuilt(form, [aged(40, 30, 2)] * 150 + [aged(40, 50, 15)] * 150))
    assert found.get((2, 40, 50), 0) + found.get((15, 30, 40), 0) <= 0.04 * found.sum()


@pytest.mark.parametrize("form", FORMS[:2])  # sampling draws such rare partners by chance
def test_children_go_by_the_sum_of_the_incomes(form):
    # Each pair of incomes is too rare to stand alone, and its sum is not.
    homes = [
        [{"age": 40, "income": own}, {"age": 40, "income": total - own}, {"age": age, "income": 0}]
        for total, age in ((200, 2), (201, 15))
        for own in range(1, 100)
    ]
    persons = rebuilt(form, homes, ("age", "income")).persons.groupby("household_id")
    made = pd.DataFrame({"income": persons["income"].sum(), "child": persons["age"].min()}).query(
        "200 <= income <= 201"
    )
    assert len(made) > 100 and ((made["income"] == 200) == (made["child"] == 2)).mean() > 0.85


@pytest.mark.parametrize("form", FORMS)
def test_siblings_ages_go_together(form):
    found = households_of(rebuilt(form, [aged(40, 40, 1, 3), aged(40, 40, 14, 16)] * 200))
    assert found[[(1, 3, 40, 40), (14, 16, 40, 40)]].sum() >= 0.96 * found.sum()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("order", [1, -1])
def test_households_have_three_and_more_adults(form, order):
    homes = [aged(50, 52, 85), aged(55, 56, 21, 20, 10), aged(30, 33)] * 40
    formed = rebuilt(form, [home[::order] for home in homes])
    roles = formed.persons.groupby("role", observed=True)["age"].agg(set)
    assert roles["child"] == {10} and roles["other_adult"] == {20, 21, 85}
    assert formed.households.groupby("size")["adults"].agg(set).to_dict() == {2: {2}, 3: {3}, 5: {4}}


@pytest.mark.parametrize("form", FORMS)
def test_children_keep_their_own_status_and_a_zone_without_adults_is_listed(form):
    sample = pd.DataFrame({"home": np.repeat(range(20), 3), "age": [40, 40, 5] * 20, "paired": [1, 1, 0] * 20})
    tables = register.HouseholdTables.estimate(sample, "home", ["age"], adult="age > 18", couple="paired == 1")
    persons = pd.concat([sample.assign(zone=1), sample.query("age == 5").assign(zone=2)]).drop(columns="home")
    formed = form(persons, tables, "zone")
    assert formed.persons.groupby("age")["paired"].agg(set).to_dict() == {5: {0}, 40: {1}}
    assert formed.unmatched["zone"].tolist() == [2] * 20
    assert "lack the age 7" in form(persons.replace({"age": {5: 7}}), tables, "zone").warnings[0]


@pytest.mark.parametrize("bands", [("18-64", "65+"), ("under 25", "25-64")])
def test_the_older_band_gives_the_first_adult(bands):
    sample = pd.DataFrame({"home": 1, "age": bands})
    tables = register.HouseholdTables.estimate(sample, "home", ["age"], adult="True", couple="False")
    assert tables.children["age"].tolist() == [bands[1]]


def by_tenure(own_children, rent_children):
    homes = [aged(35, 35, *[5] * (1 + n % 2), tenure=tenure) for tenure in ("own", "rent") for n in range(50)]
    homes += [aged(80, 80, tenure=tenure) for tenure in ("own", "rent") for _ in range(50)]
    sample = pd.DataFrame([{"home": n, "family": 2} | member for n, home in enumerate(homes) for member in home])
    tables = register.HouseholdTables.estimate(
        sample, "home", ["age"], adult="age > 18", couple="family == 2", shared=["tenure"]
    )
    persons = aged(*[35] * 200, *[80] * 200, *[5] * own_children, tenure="own")
    persons += aged(*[35] * 200, *[80] * 200, *[5] * rent_children, tenure="rent")
    return pd.DataFrame(persons).assign(zone=1, family=2, person_id=range(len(persons))), tables


def test_spare_children_stay_in_their_class_and_never_go_to_the_very_old():
    formed = register.match_households(*by_tenure(260, 90), "zone")
    homes = formed.persons.groupby("household_id")
    assert (homes["tenure"].nunique() == 1).all() and formed.unmatched.empty and len(formed.persons) == 1150
    assert (homes["age"].min()[homes["age"].max() == 80] > 5).all()
    unusual = (~homes.size()[homes["age"].max() == 35].isin([3, 4])).sum()
    assert 50 <= unusual <= 70 and f"{unusual} households" in formed.warnings[0]  # 60 are spare, and 10 are lacking


def test_drawing_keeps_the_tables_households_and_accounts_for_every_person():
    persons, tables = by_tenure(260, 90)
    formed = register.draw_households(persons, tables, "zone")
    assert set(formed.households["size"]) == {2, 3, 4} and formed.persons["person_id"].is_unique
    children = formed.persons.query("role == 'child'").groupby("tenure").size()
    assert children.tolist() == pytest.approx([150, 150], abs=15)
    assert set(formed.unmatched["tenure"]) == {"own"} and len(formed.unmatched) == 260 - children["own"]
    assert set(persons["person_id"]) <= {*formed.persons["person_id"], *formed.unmatched["person_id"]}
    assert f"{children['rent'] - 90} persons had to be drawn again" in formed.warnings[-1]


def test_an_age_that_the_sample_lacks_is_taken_for_the_nearest():
    sample = pd.DataFrame({"home": np.repeat(range(30), 3), "age": [40, 40, 5] * 30, "family": 2})
    own = register.HouseholdTables.estimate(sample, "home", ["age"], adult="age > 18", couple="family == 2")
    formed = register.match_households(pd.DataFrame({"age": [97, 97, 1] * 20, "family": 2, "zone": 1}), own, "zone")
    assert households_of(formed).to_dict() == {(1, 97, 97): 20}


def test_a_register_project_has_demand_evolution_and_noise(cli, tmp_path):
    cli("example", "denmark", tmp_path)
    with (tmp_path / "popopt.yaml").open("a") as file:
        file.write("""
demand: [{name: travel, of: persons, rates: {trips: 2 + adults}}]
evolution:
  first_year: 2026
  last_year: 2028
  steps:
    - {name: death, part: transition, effect: death, rate: 0.01 * age, set_partner: {family: 1}}
    - {name: birth, part: transition, effect: birth, where: has_partner, rate: 0.01, set: {age: 1, role: "'child'"}}
""")
    result = po.load_register_project(tmp_path).run(tmp_path / "out")
    homes = result.households
    trips = (homes["size"] * (2 + homes["adults"])).groupby(homes["zone"]).sum()
    assert pd.read_csv(tmp_path / "out/demand.csv")["demand"].tolist() == trips.tolist()
    assert isinstance(result.residents, po.Residents) and "Evolved from" in result.summary()
    later = pd.read_csv(tmp_path / "out/evolution/2028/persons.csv").set_index("person_id")
    widowed = later[later["partner_id"].isna() & (later["role"] == "partner")]
    assert len(widowed) > 100 and (widowed["family"] == 1).all()
    assert later.loc[later["role"] == "child", "mother_id"].notna().all()

    flags = ["--quantity", "adults == 2", "--replicates", 3]
    assert cli("noise", tmp_path, "--out", tmp_path / "noise", *flags)[0] == 0
    project = po.load_register_project(tmp_path)
    master, known = result.master, project._contents.tables
    couples = [
        register.match_households(register.enumerate_persons(master, seed=seed), known, list(master.zones), seed=seed)
        .households.query("adults == 2")
        .groupby("zone")
        .size()
        for seed in range(3)
    ]
    by_zone = pd.read_csv(tmp_path / "noise/noise_by_zone.csv")
    np.testing.assert_allclose(by_zone[["mean", "sd"]].T, [np.mean(couples, 0), np.std(couples, 0, ddof=1)])
    assert by_zone["sd"].max() > 0
