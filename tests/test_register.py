import numpy as np
import pandas as pd
import pytest

import popopt as po
from popopt import register
from popopt.examples import denmark
from popopt.register.conditional import Conditional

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


@pytest.mark.parametrize("form", [register.match_households, register.sample_households])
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
