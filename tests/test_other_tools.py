"""Settings of PopulationSim and PopGen projects, and forms of files, each seen to take effect."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from cases import populationsim_project

import popopt as po


def test_the_least_expansion_factor_keeps_a_record_that_the_targets_would_drop(tmp_path):
    totals = {"TAZ_control_data": "TAZ,HH,S1,S2,S3,KIDS\n11,100,40,60,0,20\n12,0,0,0,0,0\n"}
    fit = po.load_project(populationsim_project(tmp_path, totals, min_expansion_factor=0.5)).problem.solve()
    assert fit.household_weights[4] == pytest.approx(0.5 * 5 * 100 / 50)


def test_dropped_columns_are_not_in_the_sample(tmp_path):
    path = populationsim_project(tmp_path) / "configs/settings.yaml"
    assert "TEN" in po.load_project(tmp_path).problem.sample.records
    settings = yaml.safe_load(path.read_text())
    settings["input_table_list"][0]["drop_columns"] = ["TEN"]
    path.write_text(yaml.safe_dump(settings))
    assert "TEN" not in po.load_project(tmp_path).problem.sample.records


def test_a_repeated_key_is_named(tmp_path):
    path = populationsim_project(tmp_path, max_expansion_factor=5) / "configs/settings.yaml"
    path.write_text(path.read_text() + "max_expansion_factor: 9\n")
    project = po.load_project(tmp_path)
    assert project.problem.bounds.max_ratio == 9
    assert any("repeats max_expansion_factor" in warning for warning in project.warnings)


def test_popgen_makes_only_the_zones_that_are_chosen(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "release/popgen", tmp_path / "popgen")
    zones = po.load_project(folder).problem.geography.zones["geo"].tolist()
    settings = yaml.safe_load((folder / "configuration.yaml").read_text())
    settings["project"]["scenario"][0]["geos_to_synthesize"] = {"geo": {"ids": zones[-1:]}}
    (folder / "configuration.yaml").write_text(yaml.safe_dump(settings))
    assert len(zones) > 1 and po.load_project(folder).problem.geography.zones["geo"].tolist() == zones[-1:]


def test_the_apostrophe_before_a_formula_is_taken_off(tmp_path):
    (tmp_path / "table.csv").write_text("label,n\n'=1+1,1\n'@home,2\n'tis,3\n")
    assert po.read_table(tmp_path / "table.csv")["label"].tolist() == ["=1+1", "@home", "'tis"]


@pytest.fixture
def project(tmp_path):
    return populationsim_project(tmp_path / "p", max_expansion_factor=30, GROUP_BY_INCIDENCE_SIGNATURE=True)


def write_settings(folder, name="settings.yaml", **settings):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(yaml.safe_dump(settings))
    return folder


def edit(project, **settings):
    write_settings(project / "configs", **yaml.safe_load((project / "configs/settings.yaml").read_text()) | settings)


def households_of(project):
    return project.problem.targets[0].values.sum()


def test_settings_cascade_as_in_populationsim(project):
    def cap(path, **places):
        return po.load_project(path, **places).problem.bounds.max_ratio

    write_settings(project / "configs_mp", inherit_settings=True, multiprocess=True)
    write_settings(project / "tight", inherit_settings=True, max_expansion_factor=7)
    write_settings(project / "configs", "loose.yaml", inherit_settings="settings.yaml", max_expansion_factor=99)
    write_settings(project / "configs/HH", include_settings="loose")
    assert cap(project / "configs_mp") == 30
    assert cap(project, config=["configs_mp", "tight", "configs"]) == 7
    assert cap(project, config=["configs", "tight"]) == 30
    assert cap(project / "configs/loose.yaml") == 99
    with pytest.raises(po.InputError, match="--config"):
        cap(write_settings(project / "round", include_settings="nowhere.yaml"))


def test_the_first_folder_that_has_a_table_gives_it(project):
    (later := project / "data_2050").mkdir()
    (later / "TAZ_control_data.csv").write_text("TAZ,HH,S1,S2,S3,KIDS\n11,200,60,100,40,80\n12,40,20,10,10,14\n")
    assert households_of(po.load_project(project, data=["data_2050", "data"])) == 240
    assert households_of(po.load_project(project, data=["data", later])) == 140
    with pytest.raises(po.InputError, match=r"households\.csv does not exist"):
        po.load_project(project, data=later)


def test_several_runs_in_one_folder_are_named(project):
    shutil.move(project / "configs", project / "kept")
    for name in ("HH", "GQ"):
        shutil.copytree(project / "kept", project / "configs" / name)
    assert households_of(po.load_project(project / "configs/GQ")) == 140
    with pytest.raises(po.InputError, match=r"configs/GQ/settings\.yaml, configs/HH"):
        po.load_project(project)


def test_solver_switches_are_listed_only_for_those_who_ask(cli, project):
    edit(project, max_expansion_factr=3)
    assert (
        "USE_CVXPY" not in cli("check", project)[1] and "did you mean max_expansion_factor" in cli("check", project)[1]
    )
    assert "USE_CVXPY" in cli("check", project, "--verbose")[1]


def test_blank_values_add_nothing_and_absent_labels_survive_conversion(cli, tmp_path):
    persons = "hhnum,OLD,OLD\n1,1,9\n2,,9\n3,,9\n3,1,9\n4,,9\n5,,9\n"
    controls = [
        "num_hh,TAZ,households,1e9,HH,households.index > 0",
        "old,TAZ,persons,1000,KIDS,persons.OLD # as in the sample",
        "rents,TAZ,households,1,S1,households.TEN == 'rents'",
    ]
    project = populationsim_project(tmp_path / "p", {"persons": persons}, controls)
    assert cli("convert", project, "--out", tmp_path / "native")[0] == 0
    for path in (project, tmp_path / "native"):
        fit = po.load_project(path).problem.solve()
        assert fit.household_weights[[1, 3]].sum() == pytest.approx(54)
        assert fit.residuals.query("control == 'rents'")["fitted"].tolist() == [0, 0]


def test_a_sum_of_conditions_is_their_or_as_in_pandas(tmp_path):
    controls = [
        "num_hh,TAZ,households,1e9,HH,households.WGTP > 0 # all, that is",
        "either,TAZ,households,1,S2,(households.NP >= 2) + (households.NP == 3)",
        "both,TAZ,households,0,S2,(households.NP >= 2).astype(int) + (households.NP == 3)",
    ]
    fit = po.load_project(populationsim_project(tmp_path, controls=controls)).problem.solve()
    totals, weights = fit.residuals.groupby("control")["fitted"].sum(), fit.household_weights
    assert weights[[2, 3, 4]].sum() == pytest.approx(60) and totals["both"] == pytest.approx(60 + weights[4])


def test_persons_follow_their_number(tmp_path):
    persons = "AGEP,hhnum,SPORDER\n4,2,2\n30,2,1\n1,2,10\n"
    assert po.load_project(populationsim_project(tmp_path, {"persons": persons})).problem.sample.persons[
        "AGEP"
    ].tolist() == [30, 4, 1]
    people = pd.DataFrame({"id": 1, "age": [4, 30], "place": [2, 1]})
    assert po.Sample(pd.DataFrame({"id": [1]}), people, id="id", person_number="place").persons["age"].tolist() == [
        30,
        4,
    ]


def test_the_summaries_and_weights_agree_with_the_population(cli, project, tmp_path):
    edit(project, output_tables={"action": "skip", "tables": ["crosswalk"], "prefix": ""})
    assert cli("run", project, "--out", tmp_path / "out", "--populationsim-names")[0] == 0

    def read(name):
        return pd.read_csv(tmp_path / f"out/{name}.csv")

    homes, people, summary = read("synthetic_households"), read("synthetic_persons"), read("summary_TAZ")
    assert list(homes) == ["household_id", "PUMA", "TAZ", "WGTP", "NP", "TEN"]
    assert list(summary)[:3] == ["geography", "id", "num_hh_control"] and summary["kids_control"].tolist() == [40, 14]
    assert summary["kids_result"].tolist() == people[people["AGEP"] < 18].groupby("TAZ").size().tolist()
    assert summary["kids_diff"].tolist() == (summary["kids_result"] - [40, 14]).tolist()
    assert read("summary_TAZ_PUMA")["size_1_control"].tolist() == [50]
    copies = read("expanded_household_ids").groupby(["TAZ", "hh_id"]).size()
    assert read("TAZ_weights_sparse").set_index(["TAZ", "hh_id"])["integer_weight"].to_dict() == copies.to_dict()
    assert read("PUMA_weights")["integer_weight"].tolist() == copies.groupby("hh_id").sum().tolist()
    np.testing.assert_allclose(read("TAZ_weights").groupby("TAZ")["balanced_weight"].sum(), [100, 40])
    assert read("incidence_table")["kids"].tolist() == [0, 1, 0, 1, 0]
    assert read("summary_REGION_1").set_index("control_name").loc["kids", "control_value"] == 54
    assert not (tmp_path / "out/crosswalk.csv").exists()


def test_its_defaults_and_the_column_that_it_keeps_without_grouping(cli, project, tmp_path):
    tables = {"households": {"columns": ["NP", "hh_id"]}, "persons": {"columns": ["AGEP"]}}
    edit(project, GROUP_BY_INCIDENCE_SIGNATURE=False, output_synthetic_population=tables)
    assert cli("run", project, "--out", tmp_path / "out", "--populationsim-names")[0] == 0
    homes, people = (pd.read_csv(tmp_path / f"out/{name}.csv") for name in tables)
    assert list(homes) == ["HH_ID", "PUMA", "TAZ", "hh_id", "integer_weight", "NP"]
    assert list(people) == ["PUMA", "TAZ", "integer_weight", "HH_ID", "AGEP"]
    assert homes["integer_weight"].equals(homes.groupby(["TAZ", "hh_id"])["NP"].transform("size"))
    assert people.groupby("HH_ID").size().tolist() == homes["NP"].tolist()


@pytest.mark.parametrize(("mode", "in_zone"), [("append", 65), ("replace", 25)])
@pytest.mark.parametrize("names", [[], ["--populationsim-names"]])
def test_a_repop_run_changes_only_its_zones(cli, project, tmp_path, mode, in_zone, names):
    settings = yaml.safe_load((project / "configs/settings.yaml").read_text())
    settings["input_table_list"] = [{"tablename": "TAZ_control_data", "filename": "more.csv"}]
    steps = ["input_pre_processor.repop", "repop_balancing", f"expand_households.repop;{mode}"]
    repop = write_settings(tmp_path / "repop/configs", **settings, run_list={"steps": steps}).parent
    (repop / "configs/repop_controls.csv").write_text(
        "target,geography,seed_table,importance,control_field,expression\n"
        "num_hh,TAZ,households,1e9,HH,households.WGTP > 0\nsize_3,TAZ,households,1,HH,households.NP == 3\n"
    )
    (repop / "data").mkdir()
    (repop / "data/more.csv").write_text("TAZ,HH\n12,25\n")
    assert "--base" in cli("check", repop)[1] and "Run the base first" in cli("check", repop, "--base", project)[1]
    assert cli("run", project, "--out", project / "output", *names)[0] == 0
    assert cli("run", repop, "--base", project, "--out", repop / "output", *names)[0] == 0
    file = "synthetic_households.csv" if names else "households.csv"
    before, after = (pd.read_csv(own / "output" / file) for own in (project, repop))
    assert after.query("TAZ == 11").equals(before.query("TAZ == 11")) and after["household_id"].is_unique
    kept = before.query("TAZ == 12 and NP == 3") if mode == "append" else []
    assert len(after.query("TAZ == 12")) == in_zone and len(after.query("TAZ == 12 and NP == 3")) == 25 + len(kept)


def test_every_scenario_of_popgen_is_run_as_it_asks(cli, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "release/popgen", tmp_path / "popgen")
    last = po.load_project(folder).problem.geography.zones["geo"].tolist()[-1]
    settings = yaml.safe_load((folder / "configuration.yaml").read_text())
    first = settings["project"]["scenario"][0]
    settings["project"]["scenario"] += [
        first | {"description": "one/zone", "geos_to_synthesize": {"geo": {"ids": [last]}}},
        first | {"description": "weights", "synthesize": False},
    ]
    (folder / "configuration.yaml").write_text(yaml.safe_dump(settings))
    assert cli("run", folder, "--out", tmp_path / "out")[0] == 0
    homes = pd.read_csv(tmp_path / "out/households.csv")
    assert (
        pd.read_csv(tmp_path / "out/scenarios/one_zone/households.csv")["geo"].tolist()
        == homes["geo"][homes["geo"] == last].tolist()
    )
    assert pd.read_csv(tmp_path / "out/scenarios/weights/weights.csv")["weight"].sum() == pytest.approx(len(homes))
    assert not (tmp_path / "out/scenarios/weights/households.csv").exists()
    assert "only the first scenario" in cli("convert", folder, "--out", tmp_path / "native")[1]
