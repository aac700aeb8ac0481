"""What the release offered still works, and what it stored still opens. See release/README.md."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from surface import surface

import popopt as po

RELEASE = Path(__file__).parent / "release"
THEN = json.loads((RELEASE / "surface.json").read_text())


@pytest.fixture(scope="module")
def now():
    return surface()


def assert_takes_the_same_calls(then, now):
    for name, parameter in then.items():
        assert now[name]["kind"] == parameter["kind"] and now[name]["position"] == parameter["position"], name
        assert parameter["default"] in ("required", "<factory>", now[name]["default"]), name
    for name in set(now) - set(then):
        assert now[name]["default"] != "required" or now[name]["kind"].startswith("VAR_"), name


@pytest.mark.parametrize("name", THEN["names"])
def test_a_public_name_keeps_its_signature_and_members(name, now):
    old, new = THEN["names"][name], now["names"][name]
    assert_takes_the_same_calls(old["parameters"], new["parameters"])
    for member, parameters in old.get("members", {}).items():
        assert (new["members"][member] is None) == (parameters is None), member
        if parameters is not None:
            assert_takes_the_same_calls(parameters, new["members"][member])


@pytest.mark.parametrize("command", THEN["commands"])
def test_a_command_keeps_its_flags(command, now):
    old, new = THEN["commands"][command], now["commands"][command]
    assert {flag: new.get(flag) for flag in old} == old
    assert not [flag for flag in new if flag not in old and new[flag]["required"]]


@pytest.mark.parametrize("kind", ["methods", "rounders"])
def test_methods_and_rounders_keep_their_options_and_defaults(kind, now):
    for name, options in THEN[kind].items():
        assert options.items() <= now[kind][name].items(), name


def test_attributes_that_are_set_in_constructors_remain():
    project = po.load_project(RELEASE / "sample")
    sample, geography = project.problem.sample, project.problem.geography
    assert (sample.id, sample.weight, sample.seed_area, sample.person_link) == ("id", "weight", "area", "id")
    assert (sample.source, sample.persons_only, sample.group_quarters) == ("households.csv", False, None)
    assert sample.ids.tolist() == list(range(1, 9)) and sample.prior.sum() == 80 and sample.warnings == ()
    assert sample.owner[:3].tolist() == [0, 1, 1] and not sample.is_group_quarters.any()
    assert (geography.levels, geography.seed_level, geography.source) == (("area", "zone"), None, "zones.csv")


def test_a_project_keeps_its_fields():
    project = po.load_project(RELEASE / "sample")
    assert (project.method, project.options, project.seed) == ("person_entropy", {"power": 1}, 3)
    assert (project.rounding, project.rounding_options) == ("balanced", {"effort": 2})
    assert project.solver == {"solver": "newton", "tolerance": 1e-8} and project.prepare == (("zero_marginals", {}),)
    assert project.output.person_columns == ("age",) and len(project.inputs) == 6
    fit = project.prepared().solve(project.method, project.options, **project.solver)
    assert fit.objective == pytest.approx(6.09233, abs=1e-4)
    assert replace(project, seed=4).seed == 4 and po.Project(project.problem, "linear").check() == ()


def assert_same_fit(written, stored):
    new, old = pd.read_csv(written), pd.read_csv(stored)
    pd.testing.assert_frame_equal(new[old.columns].drop(columns="result"), old.drop(columns="result"), atol=1e-4)


@pytest.mark.parametrize("kind", ["register", "populationsim", "popgen"])
def test_a_project_of_each_kind_gives_the_same_fit(kind, cli, tmp_path):
    flags = [] if kind == "register" else ["--method", "entropy"]
    assert cli("run", RELEASE / kind, "--out", tmp_path, *flags)[0] == 0
    assert_same_fit(tmp_path / "fit.csv", RELEASE / f"fitted/{kind}.csv")


def test_an_output_folder_is_known_and_keeps_its_files_columns_and_record(cli, tmp_path):
    out = shutil.copytree(RELEASE / "output", tmp_path / "out")
    assert cli("run", RELEASE / "sample", "--out", out, "--save-fit")[0] == 0
    old, new = (json.loads((folder / "run.json").read_text()) for folder in (RELEASE / "output", out))
    assert set(old) <= set(new) and set(old["files"]) <= set(new["files"])
    assert old["settings"].items() <= new["settings"].items() and old["inputs"] == new["inputs"]
    for name in old["files"]:
        if name.endswith(".csv"):
            columns = list(pd.read_csv(RELEASE / "output" / name))
            assert list(pd.read_csv(out / name))[: len(columns)] == columns, name
    for name in ("fit.csv", "scenarios/later/fit.csv"):
        assert_same_fit(out / name, RELEASE / "output" / name)


def test_a_saved_fit_opens_whole():
    fit, stored = po.load_fit(RELEASE / "output/fit.popopt"), pd.read_csv(RELEASE / "output/fit.csv")
    assert (fit.method, fit.solver, fit.status, fit.iterations) == ("person_entropy", "newton", "optimal", 14)
    np.testing.assert_allclose(fit.residuals["fitted"], stored["fitted"], atol=1e-6)
    np.testing.assert_allclose(fit.weights.groupby("zone")["weight"].sum(), [12, 8, 10], atol=1e-5)
    assert fit.shadow_prices["shadow_price"].notna().all() and len(fit.history) > 1
    population = fit.round(seed=3)
    assert list(population.households) == list(pd.read_csv(RELEASE / "output/households.csv"))
    assert population.persons.groupby("zone").size().tolist() == [25, 15, 18]


def test_a_saved_fit_starts_a_run(cli, tmp_path):
    assert cli("run", RELEASE / "sample", "--out", tmp_path, "--start", RELEASE / "output/fit.popopt")[0] == 0
    assert json.loads((tmp_path / "run.json").read_text())["iterations"] < 14


def test_a_saved_fit_with_no_zones_opens():
    fit = po.load_fit(RELEASE / "fit_v1.popopt")
    assert fit.status == "optimal" and len(fit.round()) == 100
    np.testing.assert_allclose(fit.household_weights[:3], [8.937, 23.449, 2.614], atol=1e-3)


def test_a_saved_fit_of_a_classic_method_opens():
    fit = po.load_fit(RELEASE / "fit_v1_ipu.popopt")
    assert fit.status == "corner" and "corner solution" in fit.warnings[0]
    first_kind = fit.weights.query("seed_household_id <= 2").groupby("geo")["weight"].sum()
    np.testing.assert_allclose(first_kind, [10.135967, 15.075837], atol=1e-6)


def test_a_saved_fit_of_version_2_opens():
    fit = po.load_fit(RELEASE / "fit_v2.popopt")
    assert list(fit.residuals) == ["control", "level", "zone", "target", "fitted", "residual"]
    assert fit.round().residuals["result"].tolist() == [35, 65, 91, 65, 104]


def test_a_saved_fit_of_version_3_opens():
    fit = po.load_fit(RELEASE / "fit_v3.popopt")
    assert fit.lending["pool"].tolist() == [0]
    assert fit.round().residuals["result"].tolist() == [35, 65, 91, 65, 104]
