"""Settings of PopulationSim and PopGen projects, and forms of files, each seen to take effect."""

import shutil
from pathlib import Path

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
