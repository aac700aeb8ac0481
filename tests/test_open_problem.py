"""The cvxpy problem, model files, solvers by name, parts of one's own, time limits and integer optimisation."""

import itertools

import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import pytest
from cases import small_town

import popopt as po
from popopt.solvers import integer

CARS = po.Sample(pd.DataFrame({"cars": [0, 1, 1, 2]}))
BY_CARS = pd.Series({0: 30, 1: 50, 2: 40}).rename_axis("cars")


@pytest.fixture(scope="module")
def noisy():
    return small_town(noise=0.1)[0]


@pytest.mark.parametrize("method", [None, "pmedm", "linear"])
def test_the_cvxpy_problem_gives_the_same_fit(method):
    problem = small_town(zones=4, mean_size=40, noise=0.1)[0]
    model, expected = problem.to_cvxpy(method), problem.solve(method)
    model.problem.solve("CLARABEL")
    fit = model.to_fit()
    assert fit.objective == pytest.approx(expected.objective, rel=2e-3)
    assert fit.weighted_miss == pytest.approx(expected.weighted_miss, rel=1e-3)
    assert fit.round().households.groupby("zone").size().tolist() == problem.targets[0].values.tolist()


def test_a_problem_of_ones_own_from_its_parts():
    model = po.Problem(CARS, targets=[po.Target(100)]).to_cvxpy()
    with pytest.raises(po.InputError, match="Solve it first"):
        model.to_fit()
    # The two with one car are alike to every target, and still have a variable each.
    own = cp.Problem(cp.Minimize(model.objective), [*model.constraints, model.variables.weights[0, 1] <= 10])
    own.solve("CLARABEL")
    np.testing.assert_allclose(model.to_fit(own).household_weights, [30, 10, 30, 30], atol=0.01)


def test_each_problem_of_a_model_gives_its_own_fit_and_a_forgotten_miss_is_named():
    model = po.Problem(CARS, targets=[po.Target(100), po.Target(40, where="cars == 0")]).to_cvxpy()
    first = model.variables.weights[0, 0]
    problems = [cp.Problem(cp.Minimize(model.objective), [*model.constraints, first == value]) for value in (40, 10)]
    for problem in problems:
        problem.solve("CLARABEL")
    met, missed = map(model.to_fit, problems)
    assert [met.household_weights.iloc[0], missed.household_weights.iloc[0]] == pytest.approx([40, 10])
    assert not met.warnings and "the weighted miss is 30, where the targets allow 0" in missed.warnings[0]


def test_weights_that_break_a_hard_target_are_no_fit():
    model = po.Problem(CARS, targets=[po.Target(100)]).to_cvxpy()
    own = cp.Problem(cp.Minimize(cp.sum_squares(model.variables.weights - 1)))
    own.solve()
    with pytest.raises(po.SolverError, match="hard targets households"):
        model.to_fit(own)


def solved_file(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    highs.run()
    return highs.getInfo().objective_function_value, dict(
        zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True)
    )


@pytest.mark.parametrize("suffix", ["mps", "lp"])
def test_a_model_file_has_the_same_optimum(suffix, tmp_path):
    path = tmp_path / f"model.{suffix}"
    problem = po.Problem(CARS, targets=[po.Target(30), po.Target(BY_CARS / 4)], divergence=None)
    problem.write_model(path)
    value, columns = solved_file(path)
    assert value == pytest.approx(0)
    assert [columns[f"w_all_{record}"] for record in problem.sample.ids[[0, 1, 3]]] == pytest.approx([7.5, 12.5, 10])
    problem.write_model(path, "integer")
    assert solved_file(path)[0] == pytest.approx(1)  # two halves
    # From the prior of 7.5 each, 2.5 go from those with one car to the one with two.
    problem.write_model(path, "least_absolute")
    assert solved_file(path)[0] == pytest.approx(5, abs=1e-4)


def test_a_curved_problem_is_not_written(tmp_path):
    with pytest.raises(po.UnsupportedError, match="curved"):
        po.Problem(CARS, targets=[po.Target(30)]).write_model(tmp_path / "model.lp")


def test_any_solver_of_cvxpy_with_its_own_options(noisy):
    linear = noisy.replace(divergence=None)
    fit = linear.solve(solver="SCIPY", solver_options={"scipy_options": {"method": "highs-ipm"}})
    assert fit.solver == "cvxpy/scipy"
    assert fit.objective == pytest.approx(linear.solve().objective, rel=1e-5)
    quadratic = noisy.solve("linear", solver="cvxpy/highs")
    assert quadratic.solver == "cvxpy/highs"
    assert quadratic.objective == pytest.approx(noisy.solve("linear").objective, rel=1e-4)
    with pytest.raises(po.SolverError, match="user_limit"):
        noisy.solve(solver="clarabel", solver_options={"max_iter": 1})


@pytest.mark.parametrize(
    ("divergence", "arguments", "word"),
    [
        (None, {"solver": "gurobix"}, "no solver"), (po.Entropy(), {"solver": "scipy"}, "cannot take"),
        (po.Entropy(), {"solver": "clarabel", "solver_options": {"nonsense": 1}}, "solver_options"),
        (None, {"solver_options": {"nonsense": 1}}, "no option 'nonsense'"), (None, {"time_limit": -1}, "time_limit"),
    ],
)  # fmt: skip
def test_a_solver_or_an_option_that_cannot_apply_is_refused(noisy, divergence, arguments, word):
    with pytest.raises(po.InputError, match=word):
        noisy.replace(divergence=divergence).solve(**arguments)


def test_newton_says_that_it_has_no_options(noisy):
    assert any("`solver_options` has no effect" in said for said in noisy.solve(solver_options={"a": 1}).warnings)


def test_variables_give_the_prior_the_targets_and_the_residuals():
    seen = {}

    def fourth_powers(v):
        seen.update(prior=v.prior, table=v.target("cars"), one=v.target("cars[1]"))
        return cp.sum(cp.power(v.residual("cars"), 4))

    table = po.Target(BY_CARS, loss=po.Squared(0))
    fit = po.Problem(CARS, targets=[po.Target(105), table], divergence=None, terms=[fourth_powers]).solve()
    assert [seen[key].tolist() for key in seen] == [[[26.25] * 4], [[30, 50, 40]], [50]]
    np.testing.assert_allclose(fit.residuals["residual"][1:], -5, atol=1e-3)


@pytest.mark.parametrize(
    ("parts", "word"),
    [
        ({"terms": [lambda v: v.weights]}, r"terms\[0\] returns the shape \(1, 4\).*cvxpy.sum"),
        ({"constraints": [lambda v: [v.weights <= np.nan]]}, r"constraints\[0\] holds NaN"),
        ({"terms": [lambda v: None]}, "must return a cvxpy expression"),
        ({"terms": [lambda v: -cp.sum_squares(v.weights)]}, "convex"),
        ({"constraints": [lambda v: [True]]}, "must return cvxpy constraints"),
    ],
)
def test_a_faulty_part_of_ones_own_is_named(parts, word):
    with pytest.raises(po.InputError, match=word):
        po.Problem(CARS, targets=[po.Target(100)], **parts).solve()


@pytest.mark.parametrize("soft", [[], [po.Target(BY_CARS)]])
def test_an_own_constraint_that_cannot_hold_is_named(soft):
    def too_few(v):
        return [v.weights <= 20]

    problem = po.Problem(CARS, targets=[po.Target(100), *soft], constraints=[lambda v: [v.weights >= 1], too_few])
    with pytest.raises(po.InfeasibleError, match=r"own constraints\[1\] \(too_few\) cannot hold"):
        problem.solve()


def test_rounding_keeps_own_linear_constraints_or_names_them(tmp_path):
    records = pd.DataFrame({"cars": np.arange(40) % 2, "weight": 1 + np.arange(40) % 7})
    at_most_ten = [lambda v: [v.weights @ records["cars"].to_numpy() <= 10]]
    fit = po.Problem(po.Sample(records, weight="weight"), targets=[po.Target(30)], constraints=at_most_ten).solve()
    for seed in range(6):
        population = fit.round(seed=seed)
        assert (len(population), population.warnings) == (30, ())
        assert population.households["cars"].sum() <= 10
    drawn = [fit.round("monte_carlo", seed=seed) for seed in range(6)]
    is_broken = [population.households["cars"].sum() > 10 for population in drawn]
    assert any(is_broken)
    assert ["break your own constraints[0]" in " ".join(population.warnings) for population in drawn] == is_broken
    fit.save(tmp_path / "fit")
    assert "does not hold your own constraints" in po.load_fit(tmp_path / "fit").round().warnings[0]


@pytest.mark.parametrize(
    ("method", "solver"),
    [
        ("entropy", "newton"), ("reconciled", "newton"), ("pmedm", "newton"), ("logit", "newton"),
        ("quad", "active-set"), ("entropy", "clarabel"), ("pmedm", "scs"), ("quad", "osqp"),
        ("integer", "highs"), (None, "highs"), ("ipu", "auto"),
    ],
)  # fmt: skip
def test_no_time_at_all_still_gives_weights_that_keep_the_hard_targets(method, solver):
    problem = small_town(zones=12, noise=0.1)[0]
    problem = problem.replace(divergence=None) if method is None else problem
    fit = problem.solve(method, solver=solver, time_limit=1e-9)
    assert (fit.status, fit.converged) == ("time_limit", False)
    assert any("time limit" in warning for warning in fit.warnings)
    np.testing.assert_allclose(fit.weights.groupby("zone")["weight"].sum(), problem.targets[0].values, atol=1e-3)
    assert method == "ipu" or 0 < fit.details["gap"] <= 1


@pytest.mark.parametrize("method", ["entropy", "pmedm"])
def test_the_gap_of_an_unfinished_solve_is_true_and_shrinks(noisy, method, monkeypatch):
    """The clock moves by a second whenever it is read."""
    best = noisy.solve(method)
    least, gaps = best.weighted_miss if method == "entropy" else best.objective, []
    for limit in (2, best.iterations if method == "pmedm" else 100):
        with monkeypatch.context() as patch:
            clock = type("Clock", (), {"time": itertools.count().__next__, "perf_counter": float})
            for module in ("synthesis.solving", "solvers.solution", "solvers.newton.outer", "solvers.newton.inner"):
                patch.setattr(f"popopt.{module}.time", clock)
            fit = noisy.solve(method, time_limit=limit)
        assert fit.status == "time_limit"
        reached = fit.weighted_miss if method == "entropy" else fit.objective
        assert fit.details["bound"] - 1e-6 <= least <= reached + 1e-6
        assert fit.details["gap"] == pytest.approx(1 - fit.details["bound"] / reached, abs=1e-6)
        gaps.append(fit.details["gap"])
    assert gaps[1] < gaps[0] / 2


def test_ample_time_changes_nothing(noisy):
    assert noisy.solve(time_limit=1e4).weights.equals(noisy.solve().weights)


def test_neighbourhoods_improve_a_poor_draw_and_the_bound_is_true(monkeypatch):
    problem = small_town(zones=6, mean_size=25, rate=0.5, noise=0.2)[0]
    best = problem.solve("integer")
    assert best.status == "optimal"
    monkeypatch.setattr(integer, "_SMALL", 0)
    monkeypatch.setattr("popopt.rounding.search.repair", lambda *given: None)
    monkeypatch.setattr("popopt.rounding.rounders.balanced._FEW_TYPES", 0)
    poor, improved = problem.solve("integer", max_iterations=1), problem.solve("integer")
    assert improved.details["bound"] - 1e-6 <= best.objective <= improved.objective + 1e-6
    assert improved.objective - best.objective < 0.2 * (poor.objective - best.objective)
    assert poor.status == "iteration_limit" and "the gap is" in poor.warnings[-1]
    assert poor.details["gap"] == pytest.approx(1 - poor.details["bound"] / poor.objective)
