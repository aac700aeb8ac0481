"""Python can do what the command line does."""

import json
import re
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest
from cases import eight_households, small_town
from test_release import RELEASE
from test_run import contents

import popopt as po
from popopt import forecast


def tables_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.csv")}


def test_a_project_runs_as_the_command_does(cli, tmp_path):
    flags = ["--method", "logit", "--option", "upper=3", "--rounding", "trs", "--seed", 4, "--replicates", 2]
    _, said = cli("run", RELEASE / "sample", "--out", tmp_path / "command", *flags)
    overrides = {"method": "logit", "options": {"upper": 3}, "rounding": "trs", "seed": 4, "replicates": 2}
    result = po.load_project(RELEASE / "sample").run(tmp_path / "python", **overrides)
    assert tables_in(tmp_path / "python") == tables_in(tmp_path / "command") and result.summary() in said
    assert [population.seed for population in result.populations] == [4, 5]
    assert len(result.population) == 30 and len(result.scenarios["later"].population) == 45
    assert len(result.repopulated["again"].households) == 30 and result.evolution.accounts["households"].iloc[-1] == 45
    assert result.demand.query("scenario == 'base'")["demand"].sum() == pytest.approx(30)


def test_a_run_without_a_folder_writes_nothing(town, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.rglob("*"))
    result = po.load_project(town).run(rounding="none", prepare=["zero_marginals"])
    assert result.population is None and result.fit.converged and set(tmp_path.rglob("*")) == before


def test_an_unknown_override_is_refused(town):
    with pytest.raises(po.InputError, match="Did you mean 'method'"):
        po.load_project(town).run(metod="ipu")


def test_a_project_that_was_changed_runs_as_changed(town):
    project = po.load_project(town)
    doubled = replace(project, problem=forecast.scenario(project.problem, scale=2), seed=8).run().population
    assert (len(doubled), doubled.seed) == (2 * len(project.run().population), 8)


def test_a_register_project_runs_as_the_command_does(cli, tmp_path):
    _, said = cli("run", RELEASE / "register", "--out", tmp_path / "command", "--seed", 9)
    result = po.load_register_project(RELEASE / "register").run(tmp_path / "python", seed=9)
    assert contents(tmp_path / "python") == contents(tmp_path / "command") and result.summary() in said
    assert len(result.persons) == result.households["size"].sum() == 120
    with pytest.raises(po.InputError, match="load_register_project"):
        po.load_project(RELEASE / "register")


@pytest.mark.parametrize("rounding", ["balanced", "none"])
def test_a_fit_or_a_population_writes_the_folder_of_the_command(rounding, cli, town, tmp_path):
    _, said = cli("run", town, "--out", tmp_path / "command", "--method", "linear", "--rounding", rounding)
    fit = po.load_project(town).problem.solve("linear")
    result = fit if rounding == "none" else fit.round()
    result.write(tmp_path / "python", save_fit=True)
    assert contents(tmp_path / "python") == contents(tmp_path / "command") and result.summary() in said
    record = json.loads((tmp_path / "python/run.json").read_text())
    assert record["settings"]["rounding"] == rounding and "report.html" in record["files"]
    assert po.load_fit(tmp_path / "python/fit.popopt").objective == fit.objective
    assert cli("run", town, "--out", tmp_path / "python")[0] == 0  # the command knows the folder for its own


def test_a_result_keeps_to_the_output_columns_of_its_project(tmp_path):
    result = po.load_project(RELEASE / "sample").run(household_columns=["cars"])
    result.fit.round(seed=1).write(tmp_path)
    assert list(pd.read_csv(tmp_path / "households.csv"))[4:] == ["cars"]
    with pytest.raises(po.InputError, match="`person_columns` has no effect"):
        result.fit.write(tmp_path, person_columns=["age"])


def test_solve_and_a_saved_fit_carry_the_warnings_of_the_command(cli, town, tmp_path):
    totals = pd.read_csv(town / "data/zone_totals.csv")
    totals.assign(size_1=totals["size_1"] + 5).to_csv(town / "data/zone_totals.csv", index=False)
    _, said = cli("run", town, "--out", tmp_path / "out", "--method", "pmedm")
    fit = po.load_project(town).problem.solve("pmedm")
    assert list(fit.warnings) == re.findall("warning: (.*)", said)
    assert fit.warnings[0].startswith("conflict") and "`importance`" in fit.warnings[-1]
    fit.save(tmp_path / "fit")
    assert po.load_fit(tmp_path / "fit").warnings == fit.warnings
    fit.round().write_report(tmp_path / "page.html")
    assert "should equal households" in (tmp_path / "page.html").read_text()


def test_the_studies_take_the_settings_of_a_project(town):
    project = po.load_project(town)
    settings = project.settings.replace(rounding="trs", tolerance=1e-2)
    row = po.compare(project.problem, ["entropy"], settings=settings).iloc[0]
    assert row["rounding"] == "trs" and row["iterations"] < project.problem.solve().iterations
    population = project.run().population
    anew = forecast.repopulate(population, project.problem, settings=settings)
    expected = settings.round(settings.solve(project.problem))
    assert anew.households["seed_household_id"].equals(expected.households["seed_household_id"])


def test_a_notebook_gets_a_table_and_a_chart_with_labels_as_text():
    problem = eight_households()
    fit = problem.replace(targets=[*problem.targets, po.Target(7, where="kind == 3", name="<b>")]).solve()
    for result in (fit, fit.round()):
        html = result._repr_html_()
        assert html.count("<svg") == 1 and html.count("<tr>") == 7 and "1 of 6 target cells gave way" in html
        assert "&lt;b&gt;" in html and "<b>" not in html


def test_the_parts_of_a_problem_print_what_they_hold():
    problem = small_town()[0].replace(bounds=po.Bounds(max_ratio=3))
    sample = problem.sample
    assert repr(sample).splitlines()[:2] == [
        f"Sample of {len(sample)} households and {len(sample.persons)} persons",
        "  seed areas: 2, by district",
    ]
    assert "tract: 2 (1, 2)" in repr(problem.geography) and "6 zones" in repr(problem)
    assert "targets by zone: households, size, sex" in repr(problem) and "bounds: max_ratio 3" in repr(problem)
    target = po.Target({"a": 10, "b": 5.5}, "zone", of="persons", where="age < 18", name="young", importance=2)
    assert repr(target).splitlines() == [
        "Target 'young': persons where age < 18, in each zone",
        "  2 cells, 15.5 in all",
        "  importance 2",
    ]


def test_checking_a_project_loads_no_solver(town):
    program = (
        f"import sys, popopt; popopt.load_project({str(town)!r}).check();"
        "print(sorted({'numba', 'cvxpy', 'highspy', 'jinja2', 'scipy.sparse'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.strip() == "[]"


@pytest.mark.parametrize(
    "override",
    [{"save_fit": "no"}, {"borrow": "no"}, {"method": 3}, {"options": "upper=3"}, {"workers": "2"}, {"prepare": [7]}],
)
def test_an_override_of_the_wrong_kind_is_named(override):
    with pytest.raises(po.InputError, match=f"`{next(iter(override))}`"):
        po.load_project(RELEASE / "sample").run(**override)


def test_a_project_is_not_taken_for_its_problem_or_its_settings():
    project = po.load_project(RELEASE / "sample")
    with pytest.raises(po.InputError, match="a Problem is needed"):
        po.compare(project)
    with pytest.raises(po.InputError, match=r"project\.settings"):
        po.tradeoff(project.problem, settings=project)


def test_steps_of_preparation_are_taken_in_each_form():
    settings = po.load_project(RELEASE / "sample").settings
    given = ["harmonise", ("soften", {"softness": 1}), {"name": "soften", "options": {"softness": 2}}]
    expected = (("harmonise", {}), ("soften", {"softness": 1}), ("soften", {"softness": 2}))
    assert settings.replace(prepare=given).prepare == expected
