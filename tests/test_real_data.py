"""Acceptance on public data. The figures for popopt's output are counted here with pandas, not taken from it."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from test_run import contents

import popopt as po

BENCHMARKS = Path(__file__).parent.parent / "benchmarks"


def test_calm_has_the_least_possible_miss(data):
    fit = po.load_project(data / "calm").problem.solve()
    population = fit.round()
    homes, copies = population.households, population.household_weights
    totals = pd.read_csv(data / "calm/data/control_totals_taz.csv", index_col="TAZ")
    sizes = pd.crosstab(homes["TAZ"], homes["NP"].clip(upper=4)).reindex(totals.index, fill_value=0)
    assert (sizes.to_numpy() == totals[[f"HHSIZE{n}" for n in range(1, 5)]].to_numpy()).all()
    assert population.residuals["residual"].abs().sum() == 6 and fit.lower_bound == pytest.approx(3, abs=0.01)
    assert copies.sum() ** 2 / (copies**2).sum() >= 2250


def test_vancouver_reaches_the_least_miss_inside_its_bounds(data):
    project = po.load_project(data / "vancouver")
    fit, homes = project.problem.solve(), project.problem.sample.records
    ratio = fit.household_weights.to_numpy() / homes["HHweight"]
    growth = (ratio * homes["HHweight"]).groupby(homes["SUBREGCluster"]).transform("sum") / homes.groupby(
        "SUBREGCluster"
    )["HHweight"].transform("sum")
    assert project.rounding == "none" and (ratio / growth).between(0.5 - 1e-6, 4 + 1e-6).all()
    assert fit.weighted_miss == pytest.approx(18_985, abs=1)


def test_nauru(data):
    problem = po.load_project(data / "nauru").problem
    assert problem.solve().round().weighted_miss <= 262
    assert problem.solve("integer").round().weighted_miss == pytest.approx(238.1, abs=0.03)


@pytest.mark.parametrize("method", ["ipf", "ipu", "hipf", "popgen", "quad"])
def test_calm_runs_by_the_classic_methods(data, method):
    residuals = po.load_project(data / "calm").problem.solve(method, max_iterations=60).round().residuals
    assert (residuals.query("control == 'num_hh'")["residual"] == 0).all()


def test_knox_by_pmedm(data, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(BENCHMARKS)])
    from knox import knox_problem

    problem = knox_problem(data / "knox", "4701601")
    fit = problem.solve("pmedm")
    errors = np.concatenate([target.standard_error.sort_index() for target in problem.targets])
    assert fit.status == "optimal" and np.mean(fit.residuals["residual"].abs() <= 1.645 * errors) > 0.99


@pytest.mark.parametrize(("name", "households"), [("cakemap", 1_623_800), ("synthpop", 9_658)])
def test_native_projects(data, name, households):
    fit = po.load_project(BENCHMARKS / f"projects/{name}.yaml").problem.solve()
    population = fit.round()
    assert len(population) == households and population.weighted_miss <= 1.01 * fit.lower_bound


@pytest.mark.parametrize("name", ["calm", "nauru", "vancouver", "popgen_tutorial"])
def test_a_converted_project_gives_the_same_output(data, cli, tmp_path, name):
    assert cli("convert", data / name, "--out", tmp_path / "native")[0] == 0
    for project, out in ((data / name, "before"), (tmp_path / "native", "after")):
        assert cli("run", project, "--out", tmp_path / out)[0] == 0
    assert contents(tmp_path / "before") == contents(tmp_path / "after")


def test_arizona_with_group_quarters(data, cli, tmp_path):
    settings = yaml.safe_load((data / "arizona/configuration_arizona.yaml").read_text())
    code, said = cli("check", data / "arizona/configuration_arizona.yaml")
    assert code == 2 and "person_sample.csv does not exist" in said
    settings["project"]["location"] = str(data / "arizona/Arizona")
    settings["project"]["inputs"]["entities"].remove("person")
    (tmp_path / "configuration.yaml").write_text(yaml.safe_dump(settings))
    homes = po.load_project(tmp_path).problem.solve().round().households
    for entity in ("household", "groupquarter"):
        totals = pd.read_csv(data / f"arizona/Arizona/{entity}_marginals.csv", skiprows=2, index_col=0).iloc[:, 0]
        assert (
            homes[homes["entity"] == entity].groupby("geo").size().reindex(totals.index, fill_value=0).tolist()
            == totals.tolist()
        )


def test_agency_projects_report_missing_files_and_conflicts(data, cli):
    code, said = cli("check", data / "agency_configs/mtc")
    assert code == 2 and "seed_households.csv does not exist" in said and "TAZ_NODE 290 (5,024 against 549)" in said
    code, said = cli("check", data / "agency_configs/psrc")
    assert code == 2 and said.count("does not exist") == 4 and "4 problems" in said


def test_calm_with_its_persons_is_reconciled_at_little_cost(data):
    population = po.load_project(data / "calm_full").run().population
    copies = population.household_weights
    assert population.residuals["residual"].abs().sum() <= 60 and copies.sum() ** 2 / (copies**2).sum() >= 1850


def test_whole_weights_on_real_data(data):
    """The optima are those that HiGHS proves on the whole programme, and the bound that of the linear one."""
    assert po.load_project(data / "calm").problem.solve("integer").objective == pytest.approx(3)
    problem = po.load_project(data / "vancouver").problem
    assert 27_319 <= problem.solve().round().weighted_miss <= 1.05 * 27_319
