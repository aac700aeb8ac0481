"""What a status, a price or a folder promises is checked, and each check is seen to bite."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cases import eight_households, small_town

import popopt as po
from popopt import forecast
from popopt.files.output_folder import OutputFolder
from popopt.solvers import choice
from popopt.solvers.solution import Weights


def test_a_solver_that_breaks_a_hard_target_is_caught(monkeypatch):
    newton = choice.SOLVERS["newton"]

    def careless(programme, options):
        solution = newton.solve(programme, options)
        parts = zip(programme.compiled.blocks, solution.weights, strict=True)
        return replace(solution, weights=tuple(Weights(own.matrix(block) * 1.01) for block, own in parts), least_miss=0)

    monkeypatch.setitem(choice.SOLVERS, "newton", newton._replace(solve=careless))
    with pytest.raises(po.SolverError, match="without meeting the hard targets households"):
        small_town()[0].solve()


def test_an_answer_that_cvxpy_calls_inaccurate_is_not_called_optimal():
    fit = eight_households(loss=po.Squared()).solve(solver="scs", max_iterations=60)
    assert fit.status == "inaccurate" and not fit.converged and "did not converge" in fit.warnings[-1]


def test_highs_at_its_limit_is_not_called_optimal():
    # Sums of unrelated amounts are hard to hit, and the relaxation, which hits them all, proves nothing.
    amounts = pd.DataFrame(np.random.default_rng(0).integers(1000, 9999, (30, 4)), columns=list("abcd"))
    targets = [po.Target(15), *(po.Target(amounts[name].sum() // 2, sum=name) for name in amounts)]
    fit = po.Problem(po.Sample(amounts), targets=targets, bounds=po.Bounds(max_weight=1)).solve(
        "integer", max_iterations=1
    )
    assert fit.status == "iteration_limit" and fit.details["gap"] > 0.5 and "did not converge" in fit.warnings[-1]


@pytest.mark.parametrize("solver", ["highs", "cvxpy"])
def test_the_prices_of_a_linear_programme_are_the_slopes_of_its_objective(solver):
    # 70 and 40 of 100: the cheaper target gives way by 10. One more household mends 1, and more of either adds 1.
    targets = [
        po.Target(100),
        po.Target(70, where="cars == 0", loss=po.Absolute(1), importance=2),
        po.Target(40, where="cars == 1", loss=po.Absolute(1)),
    ]
    fit = po.Problem(po.Sample(pd.DataFrame({"cars": [0, 1]})), targets=targets, divergence=None).solve(solver=solver)
    assert fit.objective == pytest.approx(10)
    np.testing.assert_allclose(fit.shadow_prices["shadow_price"], [-1, 1, 1], atol=1e-9)


def test_a_file_that_turns_up_during_a_run_is_not_overwritten(tmp_path):
    with pytest.raises(po.InputError, match=r"already has late\.csv"), OutputFolder(tmp_path, "run") as folder:
        folder.file("late.csv").write_text("popopt's")
        (tmp_path / "late.csv").write_text("mine")
    assert [path.name for path in tmp_path.iterdir()] == ["late.csv"] and (tmp_path / "late.csv").read_text() == "mine"


def test_a_cell_that_a_listed_zone_does_not_list_is_zero():
    cells = pd.DataFrame({"zone": [1, 1, 2], "cars": [0, 1, 0], "n": [4, 6, 10]})
    zones = po.Geography(pd.DataFrame({"zone": [1, 2, 3]}))
    targets = [po.Target({1: 10, 2: 20, 3: 10}, "zone"), po.Target(cells, "zone", by="cars", importance=5)]
    fit = po.Problem(po.Sample(pd.DataFrame({"cars": [0, 1]})), zones, targets).solve()
    with_car = fit.residuals.query("control == 'cars[1]'")
    assert dict(zip(with_car["zone"], with_car["target"], strict=True)) == {1: 6, 2: 0}
    assert targets[1].cells[2, 1] == 0 and any("taken as zero" in warning for warning in fit.warnings)


def test_a_start_from_the_same_fit_leaves_little_to_do(cli, town, tmp_path):
    flags = ["--method", "pmedm", "--rounding", "none"]
    cli("run", town, "--out", tmp_path / "cold", *flags, "--save-fit")
    cli("run", town, "--out", tmp_path / "warm", *flags, "--start", tmp_path / "cold/fit.popopt")
    cold, warm = (json.loads((tmp_path / name / "run.json").read_text()) for name in ("cold", "warm"))
    assert warm["iterations"] == 1 < cold["iterations"] and warm["objective"] == pytest.approx(cold["objective"])
    _, said = cli("run", town, "--out", tmp_path / "ipu", "--method", "ipu", "--start", tmp_path / "cold/fit.popopt")
    assert "`start` has no effect" in said


def test_an_alignment_moves_only_those_whom_it_picks():
    sample = po.Sample(pd.DataFrame({"id": [1, 2], "cars": [0, 1]}), pd.DataFrame({"id": [1, 2], "age": 30}), id="id")
    base = po.Problem(sample, targets=[po.Target(10)]).solve().round()
    targets = {year: po.Problem(sample, targets=[po.Target(total)]) for year, total in ((2026, 20), (2027, 6))}

    def cars_after(years, **keys):
        result = forecast.evolve(base, [forecast.Align("align", targets=targets, **keys)], years)
        return result.residents.households["cars"].value_counts().to_dict()

    assert cars_after([2026], where="cars == 1") == {0: 5, 1: 15}
    assert cars_after([2027], where="cars == 0") == {0: 1, 1: 5}
    assert cars_after([2026], rate=0) == cars_after([2026], where="year > 2026") == {0: 5, 1: 5}


PLUGIN = """
import os
import popopt as po
from helper import WEIGHTS

@po.formulation()
def mine(problem):
    return problem.replace(divergence_weights=WEIGHTS)

@po.rounder()
def fragile(area):
    if os.environ.get("INTERRUPT"):
        raise KeyboardInterrupt
    return area.zone_by_zone(lambda weights, total, random: random.multinomial(total, weights / weights.sum()))
"""


@pytest.mark.parametrize("edited", [False, True])
def test_a_run_resumes_only_if_the_code_of_its_plugin_is_the_same(edited, town, tmp_path):
    (installed := tmp_path / "mine-1.0.dist-info").mkdir()
    (installed / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    (installed / "entry_points.txt").write_text(
        "[popopt.methods]\nmine = mine:mine\n[popopt.rounders]\nfragile = mine:fragile\n"
    )
    (tmp_path / "mine.py").write_text(PLUGIN)
    (tmp_path / "helper.py").write_text("WEIGHTS = None")
    command = [sys.executable, "-B", "-m", "popopt", "run", town, "--method", "mine", "--rounding", "fragile"]
    command += ["--out", tmp_path / "out"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    assert subprocess.run(command, env=environment | {"INTERRUPT": "1"}, capture_output=True).returncode == 130
    if edited:
        (tmp_path / "helper.py").write_text("WEIGHTS = 'size'")
    assert subprocess.run(command, env=environment, capture_output=True).returncode == 0
    assert (json.loads((tmp_path / "out/run.json").read_text())["resumed_steps"] == 0) == edited


def tampered(monkeypatch, change):
    """Make the Newton solver return `change` of the weights of its one block."""
    newton = choice.SOLVERS["newton"]

    def solve(programme, options):
        solution = newton.solve(programme, options)
        weights = change(solution.weights[0].matrix(programme.compiled.blocks[0]))
        return replace(solution, weights=(Weights(weights),), least_miss=0)

    monkeypatch.setitem(choice.SOLVERS, "newton", newton._replace(solve=solve))


def two_kinds(*targets, **keys):
    return po.Problem(po.Sample(pd.DataFrame({"cars": [0, 1]})), targets=[po.Target(100), *targets], **keys)


@pytest.mark.parametrize(
    ("loss", "doubt"), [(po.Squared(), "not those that its prices give"), (po.Absolute(), "its miss is not the least")]
)
def test_weights_that_keep_the_hard_targets_but_are_not_the_best_are_not_optimal(loss, doubt, monkeypatch):
    tampered(monkeypatch, lambda x: x[::-1])
    fit = two_kinds(po.Target(30, where="cars == 1", loss=loss)).solve()
    assert fit.status == "inaccurate" and doubt in fit.warnings[-1]


def test_weights_beyond_a_bound_do_not_get_out(monkeypatch):
    tampered(monkeypatch, lambda x: np.array([[20.0], [80.0]]))
    with pytest.raises(po.SolverError, match="outside their bounds"):
        two_kinds(po.Target(70, where="cars == 1"), bounds=po.Bounds(max_weight=75)).solve()


@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
@pytest.mark.parametrize(("value", "end"), [(20, 25), (80, 75)])
def test_a_hard_interval_is_used_to_its_end_and_no_further(value, end, solver):
    fit = two_kinds(po.Target(value, where="cars == 1", hard=True, loss=po.Interval(5))).solve(solver=solver)
    assert fit.household_weights.iloc[1] == pytest.approx(end, abs=1e-3)


def test_the_active_set_refuses_bounds_that_bind():
    problem = two_kinds(po.Target(90, where="cars == 1"), bounds=po.Bounds(max_weight=60))
    with pytest.raises(po.UnsupportedError, match="here they bind"):
        problem.solve("quad", solver="active-set")


def test_a_rounder_that_loses_a_household_is_refused():
    lossy = po.rounder()(lambda area: np.floor(area.weights).astype(int))
    with pytest.raises(po.SolverError, match="each zone's number of households"):
        two_kinds(po.Target(30.5, where="cars == 1")).solve().round(lossy)


def test_a_hard_target_that_whole_households_miss_is_named():
    population = two_kinds(po.Target(30.5, where="cars == 1", hard=True, name="drivers")).solve().round()
    assert "miss 1 hard targets, by up to 0.5: drivers" in population.warnings[0]


def test_a_swap_never_brings_in_a_household_that_has_no_weight_in_the_zone():
    # Each zone may use one size of household, and 9 persons need both. The total is fitted, but out of reach.
    homes = pd.DataFrame({"id": range(4), "size": [1, 3, 2, 4]})
    base = pd.DataFrame({"odd": [1, 1, 0, 0], "even": [0, 0, 1, 1]}).rename_axis(columns="kind")
    zones = po.Geography(pd.DataFrame({"zone": [1, 2], "kind": ["odd", "even"]}), ["zone"])
    targets = [po.Target({1: 2, 2: 2}, "zone"), po.Target(9, sum="size")]
    fit = po.Problem(po.Sample(homes, id="id"), zones, targets, base=base).solve()
    for seed in range(10):
        made = fit.round(seed=seed).households
        assert (made["size"] % 2 == made["zone"] % 2).all()


@pytest.mark.parametrize(("procedure", "counts"), [("arithmetic", [0, 0, 1, 1]), ("bucket", [0, 1, 0, 1])])
def test_the_popgen_rounder_follows_its_procedure(procedure, counts):
    table = po.Target({0: 0.3, 1: 0.4, 2: 0.6, 3: 0.7}, by="kind")
    fit = po.Problem(po.Sample(pd.DataFrame({"kind": range(4)})), targets=[table]).solve()
    assert fit.round("popgen", {"procedure": procedure}).household_weights.tolist() == counts
