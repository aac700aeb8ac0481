"""Links between persons, and what births, moves and deaths do to them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import popopt as po
from popopt import forecast, registry
from popopt.examples import town
from popopt.forecast import Choice, Custom, Links, Match, Split, Transition

LINKS = ["mother_id", "father_id", "partner_id"]


def residents(*rows, columns=("mother_id", "father_id", "partner_id")):
    """Each row is an id, a household, an age, and then the columns."""
    persons = pd.DataFrame(rows, columns=["person_id", "household_id", "age", *columns])
    return po.Residents(pd.DataFrame({"household_id": persons["household_id"].unique()}), persons)


def after(population, *steps, **options):
    return forecast.evolve(population, steps, [2026], **options).residents.persons.set_index("person_id").sort_index()


def links_of(persons):
    return persons[LINKS].fillna(0).to_numpy().tolist()


def homes_of(persons):
    return sorted(map(sorted, persons.groupby("household_id").groups.values()))


def dies(*ids, **options):
    return Transition("death", effect="death", where=f"person_id.isin({list(ids)})", **options)


def test_links_are_inferred_by_age_and_sex():
    three_generations = [(1, 1, 78, "f"), (2, 1, 45, "m"), (3, 1, 43, "f"), (4, 1, 12, "m")]
    lone_father = [(5, 2, 52, "m"), (6, 2, 23, "f"), (7, 2, 21, "m")]
    flatmates = [(8, 3, 31, "f"), (9, 3, 30, "f")]
    found = after(residents(*three_generations, *lone_father, *flatmates, columns=["sex"]))
    assert links_of(found) == [
        [0, 0, 0],
        [0, 0, 3],
        [0, 0, 2],
        [3, 2, 0],
        [0, 0, 0],
        [0, 5, 0],
        [0, 5, 0],
        *[[0, 0, 0]] * 2,
    ]


def test_roles_and_a_rule_of_ones_own_go_before_ages():
    rows = [(1, 1, 70, "head", 2), (2, 1, 35, "partner", 1), (3, 1, 30, "child", 1)]
    population = residents(*rows, columns=["role", "sex"])
    assert links_of(after(population, links=Links(female="sex == 1"))) == [[0, 0, 2], [0, 0, 1], [2, 1, 0]]
    own = Links(couple="(age < 40) & (other_age < 40)", parent="other_age - age == 40", female="sex == 1")
    assert links_of(after(population, links=own)) == [[0, 0, 0], [0, 0, 3], [0, 1, 2]]


def test_a_samples_links_by_number_reach_every_copy():
    persons = pd.DataFrame({"id": 1, "no": [1, 2, 3], "age": [60, 30, 5], "mum": [0, 0, 2], "spouse": [2, 0, 0]})
    population = (
        po.Problem(po.Sample(pd.DataFrame({"id": [1]}), persons, id="id"), targets=[po.Target(2)]).solve().round()
    )
    found = after(population, links=Links(mother="mum", partner="spouse", number="no"))
    assert links_of(found) == [[0, 0, 2], [0, 0, 1], [2, 0, 0], [0, 0, 5], [0, 0, 4], [5, 0, 0]]
    with pytest.raises(po.InputError, match="needs the `number`"):
        after(population, links=Links(mother="mum"))


def test_links_that_contradict_each_other_are_refused_or_named():
    crossed = residents((1, 1, 30, 2), (2, 1, 30, 3), (3, 1, 30, 2), columns=["partner_id"])
    with pytest.raises(po.InputError, match="partners of persons 1 have other partners"):
        after(crossed, links=Links(partner="partner_id"))
    result = forecast.evolve(crossed, [], [2026])
    assert "were not used" in result.warnings[0] and result.residents.persons["sample_partner_id"].tolist() == [2, 3, 2]


def test_a_baby_has_its_parents_and_leaves_home_with_its_mother_alone():
    population = residents((1, 1, 48), (2, 1, 22), (3, 1, 12), (4, 2, 30), (5, 2, 31), columns=[])
    birth = Transition("birth", effect="birth", where="age.isin([22, 30])", set={"age": 0})
    found = after(population, birth, Split("leaving", where="age == 22", children=1))
    assert homes_of(found) == [[1, 3], [2, 6], [4, 5, 7]] and links_of(found.loc[6:]) == [[2, 0, 0], [4, 5, 0]]


# A couple, her child, his child and their child.
PATCHWORK = [(1, 1, 40, 0, 0, 2), (2, 1, 41, 0, 0, 1), (3, 1, 9, 1, 0, 0), (4, 1, 8, 0, 2, 0), (5, 1, 2, 1, 2, 0)]


@pytest.mark.parametrize(("chance", "homes"), [(0, [[1, 3], [2, 4, 5]]), (1, [[1, 3, 5], [2, 4]])])
def test_a_separation_parts_the_couple_and_leaves_each_child_a_parent(chance, homes):
    found = after(residents(*PATCHWORK), Split("part", where="age == 40", children=chance, set_partner={"left": 1}))
    assert (
        homes_of(found) == homes and found["partner_id"].isna().all() and found["left"].dropna().index.tolist() == [2]
    )


def test_one_who_departs_takes_the_children_who_have_no_other_parent():
    result = forecast.evolve(residents(*PATCHWORK), [Transition("off", effect="departure", where="age == 40")], [2026])
    assert result.residents.persons["person_id"].tolist() == [2, 4, 5] and result.accounts["departures"].item() == 2


def test_a_death_updates_the_one_who_stays():
    found = after(residents(*PATCHWORK), dies(1, set_partner={"widowed_at": "age - partner_age"}))
    assert found.loc[2, "widowed_at"] == 1 and found["partner_id"].isna().all()
    assert homes_of(found) == [[2, 3, 4, 5]] and found.loc[3, "mother_id"] == 1


# Two children live with their mother. Elsewhere: their father, grandmother, adult sister and uncle, and strangers.
CLAN = [(1, 1, 40, 5, 0, 0), (2, 1, 9, 1, 4, 0), (3, 1, 7, 1, 4, 0), (4, 2, 42, 0, 0, 0), (5, 3, 70, 0, 0, 0)]
CLAN += [(6, 4, 20, 1, 0, 0), (7, 5, 38, 5, 0, 0), *((n, n, 50, 0, 0, 0) for n in range(8, 40))]


@pytest.mark.parametrize(("dead", "host"), [([1], 4), ([1, 4], 5), ([1, 4, 5], 6), ([1, 4, 5, 6], 7)])
def test_orphans_go_to_their_nearest_kin_together(dead, host):
    assert [2, 3, host] in homes_of(after(residents(*CLAN), dies(*dead)))


def test_a_child_joins_its_living_parent_though_a_step_parent_stays():
    rows = [(1, 1, 40, 0, 0, 2), (2, 1, 41, 0, 0, 1), (3, 1, 9, 1, 4, 0), (4, 2, 44, 0, 0, 0)]
    assert homes_of(after(residents(*rows), dies(1))) == [[2], [3, 4]]


def test_a_step_may_set_links_itself_and_partners_stay_mutual():
    birth = Transition("b", effect="birth", where="age == 40", set={"age": 0, "mother_id": "person_id", "father_id": 0})
    found = after(residents(*PATCHWORK), birth, Transition("s", where="age == 41", set={"partner_id": 0}))
    assert links_of(found.loc[[6]]) == [[1, 0, 0]] and found["partner_id"].isna().all()
    with pytest.raises(po.InputError, match="partner_id cannot be 5"):
        after(residents(*PATCHWORK), Transition("s", where="age > 30", set={"partner_id": 5}))


def test_a_match_links_partners_but_not_roommates_or_kin():
    strangers, siblings = (residents((1, 1, 30, 9, 0, 0), (2, 2, 31, mother, 0, 0)) for mother in (8, 9))
    assert after(strangers, Match("m"))["partner_id"].tolist() == [2, 1]
    roommates = after(strangers, Match("m", partners=False))
    assert homes_of(roommates) == [[1, 2]] and roommates["partner_id"].isna().all()
    assert homes_of(after(siblings, Match("m"))) == [[1], [2]]


def test_a_host_who_moves_out_for_a_partner_takes_her_baby():
    rows = [(1, 1, 50, 0, 0, 0), (2, 1, 22, 1, 0, 0), (3, 1, 1, 2, 0, 0), (4, 2, 51, 0, 0, 0), (5, 2, 23, 4, 0, 0)]
    assert homes_of(after(residents(*rows), Match("m", where="age < 30"))) == [[1], [2, 3, 5], [4]]


def test_an_evolution_goes_on_from_its_result_and_never_gives_the_id_of_a_dead_parent_again():
    widowed = forecast.evolve(
        residents((1, 1, 30, 0, 0, 3), (2, 1, 5, 3, 1, 0), (3, 1, 30, 0, 0, 1)), [dies(3)], [2026]
    )
    found = after(widowed.residents, Transition("birth", effect="birth", where="age == 30", set={"age": 0}))
    assert found.index.tolist() == [1, 2, 4] and links_of(found)[1] == [3, 1, 0]


def test_a_change_of_zone_carries_its_larger_levels_even_to_an_empty_zone():
    zones = pd.DataFrame({"district": ["north", "south", "south"], "tract": [1, 2, 3], "zone": [11, 21, 31]})
    homes = zones[:2].assign(household_id=[1, 2])
    population = po.Residents(homes, homes.assign(age=40), zones=zones)

    def moved_to(zone):
        return forecast.evolve(
            population, [Choice("move", of="households", column="zone", utilities={zone: 0})], [2026]
        )

    result = moved_to(31)
    for table in (result.residents.households, result.residents.persons):
        assert table[list(zones)].to_numpy().tolist() == [["south", 3, 31]] * 2
    assert not result.warnings and "zone 99" in moved_to(99).warnings[0]
    with pytest.raises(po.InputError, match="of: households"):
        after(population, Transition("move", set={"zone": 21}))


PERSON = residents((1, 1, 30, 1, 1), columns=["licence", "employed"])


@pytest.mark.parametrize("name", ["agee", "aeg", "licnce", "lisence", "liceence", "employde"])
def test_a_misspelt_column_is_refused(name):
    with pytest.raises(po.InputError, match=f"step 's'.*no column '{name}'. Did you mean"):
        after(PERSON, Transition("s", set={name: 1}))


@pytest.mark.parametrize(("name", "is_warned"), [("wage", True), ("employer", True), ("age2", False), ("car", False)])
def test_a_new_column_is_made_and_named_if_it_is_like_an_old_one(name, is_warned):
    result = forecast.evolve(PERSON, [Transition("s", set={name: 7})], [2026])
    assert result.residents.persons[name].item() == 7 and bool(result.warnings) == is_warned


def elope(year, picked, *, children: int = 1):
    """The first two found a household, and have children."""
    if len(picked) < 2:
        return
    one, other = picked.index[:2]
    year.move([other], year.move([one]))
    year.pair([one], [other])
    year.bear([one] * children, {"age": 0})
    year.set([one, other], {"wed_in": year.number})
    year.remove(year.persons.query("age > 90").index, "death")


def test_a_step_of_ones_own_keeps_the_links_and_the_accounts():
    population = residents(*PATCHWORK, (6, 2, 35, 0, 0, 0), (7, 2, 95, 0, 0, 0))
    result = forecast.evolve(population, [Custom("elope", function=elope, where="age.isin([35, 40])")], [2026])
    found = result.residents.persons.set_index("person_id")
    assert homes_of(found) == [[1, 3, 6, 8], [2, 4, 5]] and links_of(found.loc[[2, 6, 8]]) == [
        [0, 0, 0],
        [0, 0, 1],
        [1, 6, 0],
    ]
    assert result.accounts[["births", "deaths"]].to_numpy().tolist() == [[1, 1]] and found.loc[6, "wed_in"] == 2026
    with pytest.raises(po.InputError, match="step 'x' in 2026: the ids 99"):
        after(population, Custom("x", function=lambda year, _: year.remove([99], "death")))


def test_a_project_names_a_step_that_another_package_offers(town, monkeypatch):
    known = registry._catalogue
    offered = {"elope": (__name__, "elope")}
    monkeypatch.setattr(registry, "_catalogue", lambda group: offered if group == "popopt.steps" else known(group))
    step = "{name: wedding, part: elope, where: age == 40, children: 3}"
    with (town / "popopt.yaml").open("a") as file:
        file.write(f"\nevolution: {{first_year: 2026, last_year: 2027, steps: [{step}]}}\n")
    assert po.load_project(town).run().evolution.accounts["births"].tolist() == [3, 3]


def assert_links_hold(persons):
    partnered = persons[persons["partner_id"].notna()]
    partners = persons.loc[partnered["partner_id"]]
    assert partners["partner_id"].tolist() == partnered.index.tolist()
    assert partners["household_id"].tolist() == partnered["household_id"].tolist()
    assert not persons[LINKS].eq(persons.index.to_series(), axis=0).any(axis=None)
    assert (persons.groupby("household_id")["age"].max() >= 18).all()


def parents_homes(persons):
    return np.array([persons["household_id"].reindex(persons[link].fillna(0)) for link in LINKS[:2]])


NEWBORN = {"age": 0, "sex": {"female": 1, "male": 1}}
RATE = st.sampled_from([0.0, 0.03, 0.15])


@settings(max_examples=6)
@given(seed=st.integers(0, 1000), rates=st.tuples(*[RATE] * 5), chance=st.sampled_from([0, 0.5, 1]), data=st.data())
def test_over_many_years_links_are_mutual_children_keep_a_parent_and_the_accounts_balance(seed, rates, chance, data):
    zones, homes, people = town.population(3, 60, seed)
    steps = [
        Transition("ageing", set={"age": "age + 1"}),
        Transition("death", effect="death", rate=f"{rates[0] / 5} + 0.1 * (age > 80)"),
        Transition("birth", effect="birth", where="(sex == 'female') & age.between(15, 42)", rate=0.15, set=NEWBORN),
        Transition("emigration", effect="departure", where="age >= 18", rate=rates[1] / 10),
        Transition("immigration", of="households", effect="arrival", rate=0.01 + rates[2] / 10),
        Split("leaving", rate=rates[3], children=chance),
        Match("couple", rate=0.05 + rates[4], allowed="sex != other_sex"),
        Match("roommates", rate=0.03, partners=False),
        Choice("move", of="households", column="zone", rate=0.1, utilities=dict.fromkeys(zones["zone"], 0)),
    ]
    years = range(2026, 2051)
    start = po.Residents(homes, people, id="id", zones=zones)
    result = forecast.evolve(start, data.draw(st.permutations(steps)), years, keep=years, seed=seed)
    count, before = len(people), None
    for year, row in result.accounts.set_index("year").iterrows():
        own = result.kept[year]
        persons = own.persons.rename(columns={"id": "household_id"}).set_index("person_id")
        assert len(persons) == count + row["births"] + row["arrivals"] - row["deaths"] - row["departures"]
        assert len(own.households.merge(zones)) == row["households"] == persons["household_id"].nunique()
        assert_links_hold(persons)
        # Every child who has a living parent lives with one.
        children, theirs = (persons["age"] < 18).to_numpy(), parents_homes(persons)
        is_apart = (
            children & ~np.isnan(theirs).all(axis=0) & ~(theirs == persons[["household_id"]].T.to_numpy()).any(axis=0)
        )
        assert not is_apart.any()
        if before is not None:
            both = persons.index.intersection(before.index)
            assert persons.loc[both, LINKS[:2]].equals(before.loc[both, LINKS[:2]])
        count, before = len(persons), persons
