"""Failures that users of other tools have reported, and what must happen instead."""

import numpy as np
import pandas as pd
import pytest
from cases import eight_households, populationsim_project, small_town

import popopt as po

HOMES = "hhnum,PUMA,WGTP,NP,TEN\n1,1,10,1,own\n2,1,10,2,rent\n3,1,20,2,own\n4,1,5,3,rent\n5,1,5,1,rent\n"
PERSONS = "hhnum,SPORDER,AGEP\n1,1,70\n2,1,30\n2,2,4\n3,1,50\n3,2,52\n4,1,40\n4,2,41\n4,3,9\n5,1,22\n"
TOTALS = "TAZ,HH,S1,S2,S3,KIDS\n"
TOTAL = "num_hh,TAZ,households,1e9,HH,households.WGTP > 0"


@pytest.fixture
def run(cli, tmp_path):
    def run(tables=None, controls=None, *flags, **settings):
        project = populationsim_project(tmp_path / "p", tables, controls, **settings)
        return cli("run", project, "--out", tmp_path / "out", *flags)

    run.read = lambda name, **options: pd.read_csv(tmp_path / "out" / f"{name}.csv", **options)
    return run


@pytest.mark.parametrize(
    ("tables", "controls", "words"),
    [
        ({"geo_cross_walk": "TAZ,PUMA,REGION\n11,1,1\n12,1,1\n12,2,1\n"}, None, ["geo_cross_walk.csv", "12 (in 1, 2)"]),
        ({"households": HOMES + "3,1,1,1,own\n"}, None, ["households.csv", "repeated", ": 3"]),
        ({}, [TOTAL, "a,TAZ,households,1,S1,households.TENN == 1"], ["'a'", "Did you mean 'TEN'"]),
        ({}, [TOTAL, "a,TAZ,households,1,KID,households.NP == 1"], ["'a'", "Did you mean 'KIDS'"]),
        ({}, [TOTAL, "evil,TAZ,households,1,S1,__import__('os').mkdir('x')"], ["'evil'", "not allowed"]),
        ({"persons": "hhnum,AGEP\nH1,3\nH2,4\n"}, None, ["persons.csv", "do not join"]),
        ({"households": HOMES.replace("2,1,10", "2,1,inf")}, None, ["'WGTP'", "ids 2"]),
        ({"TAZ_control_data": TOTALS + "11,9,-1,0,0,0\n12,1,1,0,0,0\n"}, None, ["size_1", "negative", "TAZ 11"]),
        ({"TAZ_control_data": TOTALS + "11,9,1,0,0,0\n12,1,few,0,0,0\n"}, None, ["'S1'", "'few'"]),
        ({"TAZ_control_data": TOTALS + "11,9,1,0,0,0\n11,1,1,0,0,0\n"}, None, ["more than once", "TAZ 11"]),
        ({"geo_cross_walk": "TAZ,PUMA,REGION\n11,1,1\n12,,1\n"}, None, ["'PUMA' is empty", "rows 2"]),
    ],
)
def test_refused_by_name(run, tables, controls, words):
    code, said = run(tables, controls)
    assert code == 2 and all(word in said for word in words), said


@pytest.mark.parametrize(
    ("tables", "controls", "words"),
    [
        (
            {"TAZ_control_data": TOTALS + "11,1,1,0,0,0\n99,1,1,0,0,0\n"},
            None,
            ["left out 1 row", "not in the crosswalk: 99"],
        ),
        ({}, [TOTAL, "a,TAZ,households,1,S1,households.TEN == 'rnet'"], ["'a'", "Did you mean 'rent'"]),
        ({"households": HOMES.replace("2,1,10", "2,1,-1")}, None, ["negative WGTP", "ids 2"]),
        ({"households": HOMES.replace("2,1,10", "2,1,")}, None, ["empty or negative WGTP", "ids 2"]),
        ({"households": HOMES.replace("2,1,10", "2,,10")}, None, ["empty PUMA", "ids 2"]),
        ({"TAZ_control_data": TOTALS + "11,9,1,0,0,0\n12,1,,0,0,0\n"}, None, ["'size_1'", "1 empty cell is"]),
    ],
)
def test_what_populationsim_tolerates_runs_with_a_warning(run, tables, controls, words):
    code, said = run(tables, controls)
    assert code == 0 and any(all(word in line for word in ["warning:", *words]) for line in said.splitlines()), said


@pytest.mark.parametrize(
    ("change", "target", "words"),
    [
        ({"weight": [1, -1]}, {}, "'weight' is empty, negative or infinite for ids 1"),
        ({"weight": [1, None]}, {}, "'weight' is empty, negative or infinite for ids 1"),
        ({"area": [1, None]}, {}, "'area' is empty for ids 1"),
        ({}, {"values": {1: 5, 99: 1}}, "area 99 has values but is not in the crosswalk"),
        ({}, {"where": "tenure == 'rnet'"}, "Did you mean 'rent'"),
        ({}, {"values": {1: -666666666}, "sum": "weight"}, "code for no estimate"),
    ],
)
def test_a_problem_of_ones_own_tolerates_none_of_it(change, target, words):
    homes = pd.DataFrame({"weight": [1, 2], "area": 1, "tenure": ["own", "rent"]} | change)
    with pytest.raises(po.InputError, match=words):
        sample = po.Sample(homes, weight="weight", seed_area="area")
        po.Problem(sample, targets=[po.Target(level="area", **{"values": {1: 5}} | target)]).check()


def test_check_lists_every_problem_at_once(cli, tmp_path):
    tables = {"households": HOMES + "3,1,1,1,own\n", "geo_cross_walk": "TAZ,PUMA,REGION\n11,1,1\n12,1,1\n12,2,1\n"}
    controls = [
        TOTAL,
        "a,TAZ,households,1,KID,households.NP == 1",
        "b,TAZ,households,1,S1,eval('1')",
        "c,TAZ,households,1,S1,households.NPP == 1",
    ]
    code, said = cli("check", populationsim_project(tmp_path, tables, controls))
    assert code == 2 and "5 problems" in said, said


def test_a_misspelt_category_of_a_table_is_found_from_either_side():
    for sampled, listed in (("rent", "rnet"), ("rnet", "rent")):
        problem = po.Problem(
            po.Sample(pd.DataFrame({"tenure": ["own", sampled]})),
            targets=[po.Target({"own": 1, listed: 1}, by="tenure")],
        )
        with pytest.raises(po.InputError, match=f"'{listed}'. Did you mean '{sampled}'"):
            problem.check()


def test_ids_are_opaque_and_every_person_is_kept(run):
    homes = "hhnum,PUMA,WGTP,NP\n2018HU0000123,01,1,1\n007,01,1,2\n123456789012345678901,01,1,3\n"
    people = "hhnum,AGEP\n2018HU0000123,70\n 7,30\n7.0,4\n" + "123456789012345678901,9\n" * 3
    code, said = run({"households": homes, "persons": people, "geo_cross_walk": "TAZ,PUMA,REGION\n011,1,1\n012,1,1\n"})
    assert code == 0 and "no household" not in said
    homes = run.read("households", dtype=str)
    assert set(homes["seed_household_id"]) == {"2018HU0000123", "007", "123456789012345678901"}
    assert set(homes["TAZ"]) == {"011", "012"} and len(run.read("persons")) == homes["NP"].astype(int).sum()


def test_no_column_name_is_reserved(run):
    homes = HOMES.replace("TEN\n", "weight,household_id,TAZ\n").replace("own", "1,2,3").replace("rent", "4,5,6")
    assert run({"households": homes})[0] == 0
    assert {"sample_weight", "sample_household_id", "sample_TAZ"} < set(run.read("households"))


def test_orphans_vacant_homes_zero_priors_and_empty_areas_run_and_are_reported(run):
    code, said = run({
        "households": HOMES + "6,1,5,0,own\n7,1,0,1,own\n",
        "persons": PERSONS + "7,1,50\n99,1,30\n",
        "geo_cross_walk": "TAZ,PUMA,REGION\n11,1,1\n12,1,1\n13,2,1\n",
        "TAZ_control_data": TOTALS + "11,100,30,50,15,40\n12,0,0,0,0,0\n13,0,0,0,0,0\n",
    })  # fmt: skip
    assert code == 0
    for words in (
        "1 of 11 persons have no household",
        "vacant homes (ids 6)",
        "zero prior weight",
        "no households (12, 13)",
    ):
        assert words in said
    assert run.read("households")["seed_household_id"].value_counts().reindex([6, 7], fill_value=0).tolist() == [5, 0]


def test_categories_that_sum_to_101_say_where_and_what_gave_way(run):
    code, said = run({"TAZ_control_data": TOTALS + "11,100,30,51,20,40\n12,40,20,10,10,14\n"})
    assert code == 0 and "TAZ 11 (101 against 100)" in said and "size_2 in TAZ 11: 50 for a target of 51" in said


def test_children_that_disagree_with_their_parent(run):
    controls = [
        TOTAL,
        "size_1,TAZ,households,5000,S1,households.NP == 1",
        "singles,PUMA,households,10,S1,households.NP == 1",
    ]
    code, said = run({"PUMA_control_data": "PUMA,S1\n1,57\n"}, controls)
    assert code == 0 and "PUMA 1 (57 against 50)" in said and "singles in PUMA 1: 50 for a target of 57" in said


def test_categories_that_overlap_or_leave_records_out(run):
    code, said = run(
        {}, [TOTAL, "a,TAZ,households,1,S1,households.NP == 2", "b,TAZ,households,1,S2,households.NP >= 2"]
    )
    assert (
        code == 0 and "2 sample households fall in none" in said and "2 sample households fall in more than one" in said
    )
    target = po.Target({"low": 1, "high": 1}, by="age", bins={"age": {"low": (0, 6), "high": (5, 9)}})
    warnings = po.Problem(po.Sample(pd.DataFrame({"age": [1, 5, 10, 11]})), targets=[target]).check()
    assert (
        "2 sample households fall in no category" in warnings[0] and "1 sample households fall in more" in warnings[1]
    )


def test_an_unsupported_target_is_listed_and_borrowing_meets_it(run):
    tables = {"households": HOMES.replace("4,1,5,3", "4,2,5,3"), "geo_cross_walk": "TAZ,PUMA,REGION\n11,1,1\n12,2,1\n"}
    tables["TAZ_control_data"] = TOTALS + "11,100,30,50,20,40\n12,10,0,0,10,10\n"
    code, said = run(tables)
    assert code == 0 and "size_3 in TAZ 11 (20)" in said
    code, said = run(tables, None, "--borrow")
    assert code == 0 and "borrows 1 records" in said and "All 10 target cells are met" in said


def test_a_sample_that_already_fits_comes_back_unchanged(run):
    tables = {"TAZ_control_data": TOTALS + "11,50,15,30,5,15\n", "geo_cross_walk": "TAZ,PUMA,REGION\n11,1,1\n"}
    run(tables)
    assert run.read("households").groupby("seed_household_id").size().tolist() == [10, 10, 20, 5, 5]
    run(tables, None, "--rounding", "none")
    np.testing.assert_allclose(run.read("weights")["weight"], [10, 10, 20, 5, 5], rtol=1e-12)


def test_an_impossible_person_total_gets_the_possible_range(run):
    sizes = [f"s{n},TAZ,households,9,S{n},households.NP == {n}" for n in (1, 2, 3)]
    code, said = run(
        {"TAZ_control_data": TOTALS + "11,100,30,50,20,500\n12,40,20,10,10,70\n"},
        [TOTAL, *sizes, "all,TAZ,persons,1,KIDS,persons.AGEP >= 0"],
    )
    assert code == 0 and "TAZ 11 asks for 500 where 190 to 190 is possible" in said


def test_zones_of_one_household_with_many_controls(run):
    code, said = run({"TAZ_control_data": TOTALS + "11,1,1,1,1,3\n12,1,0,0,0,0\n"})
    assert code == 0 and "gave way" in said and run.read("households")["TAZ"].tolist() == [11, 12]


@pytest.mark.parametrize("seed", range(4))
def test_a_cap_that_binds_holds_in_the_population(run, seed):
    assert run({}, None, "--seed", seed, max_expansion_factor=1.3)[0] == 0
    copies = run.read("households").groupby("seed_household_id").size()
    assert copies.sum() == 140 and (copies <= 1.3 * 2.8 * np.array([10, 10, 20, 5, 5])).all() and copies[4] == 18


def test_infeasibility_gives_a_minimal_set_and_the_least_change():
    problem = small_town()[0]
    sizes = problem.targets[1].values.copy()
    sizes[104, 1] += 7
    with pytest.raises(po.InfeasibleError) as caught:
        problem.replace(
            targets=[
                problem.targets[0],
                *(t.replace(hard=True) for t in (problem.targets[1].replace(values=sizes), problem.targets[2])),
            ]
        ).solve()
    conflict, mend = caught.value.conflict, caught.value.mend
    assert set(conflict["zone"]) <= {104} or set(conflict["level"]) == {"zone", "tract"}
    assert len(conflict) <= 8 and (mend["mended"] - mend["target"]).abs().sum() == pytest.approx(7)


def test_infeasibility_names_the_bounds_when_they_take_part():
    with pytest.raises(
        po.InfeasibleError, match=r"kind\[2\] = 65\n.*bounds on the weights of 5 records[^$]*from 65 to 60"
    ):
        problem = eight_households(hard=True)
        problem.replace(targets=problem.targets[:1], bounds=po.Bounds(max_weight=12)).solve()


def test_a_large_infeasible_problem_is_narrowed_down(monkeypatch):
    monkeypatch.setattr("popopt.synthesis.checks.infeasibility._QUICK", 0)
    monkeypatch.setattr("popopt.synthesis.checks.infeasibility._LARGE", 0)
    problem = small_town()[0]
    sizes = problem.targets[1].values.copy()
    sizes[105, 2] -= 3
    with pytest.raises(po.InfeasibleError, match="3 in all") as caught:
        problem.replace(targets=[problem.targets[0], problem.targets[1].replace(values=sizes, hard=True)]).solve()
    assert caught.value.conflict["zone"].tolist() == [105] * 4


def test_a_yaml_alias_bomb_is_refused(cli, tmp_path):
    levels = [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 12)]
    (tmp_path / "popopt.yaml").write_text("\n".join(["version: 1", "a0: &a0 [x]", *levels]))
    code, said = cli("check", tmp_path)
    assert code == 2 and "aliases" in said
