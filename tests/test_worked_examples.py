"""Values from the sources of the methods, recomputed independently where the printed ones are in doubt."""

import numpy as np
import pandas as pd
import pytest
from cases import eight_households

import popopt as po
from popopt.rounding import frequencies

PANDIT = (
    [[16, 8, 12, 14], [6, 12, 10, 4], [18, 22, 6, 2]], [100, 90, 110], [90, 80, 60, 70],
    [[27.897, 10.812, 19.459, 41.831], [17.166, 26.613, 26.609, 19.612], [44.937, 42.575, 13.931, 8.557]],
)  # fmt: skip
POPGEN = [[3, 1], [2, 4], [2, 1]], [30, 40, 30], [60, 40], [[23.563, 6.437], [15.157, 24.843], [21.280, 8.720]]


@pytest.mark.parametrize("method", ["ipf", "cross_entropy", "entropy", "ipu", "hipf"])
@pytest.mark.parametrize(("seed", "rows", "columns", "limit"), [PANDIT, POPGEN])
def test_ipf_limits(seed, rows, columns, limit, method):
    fit = po.fit_table(np.array(seed), {0: rows, 1: columns}, method)
    assert fit.converged
    np.testing.assert_allclose(fit.table, limit, atol=6e-4)


def test_controlled_rounding_keeps_both_margins():
    seed, rows, columns, _ = PANDIT
    table = po.fit_table(np.array(seed), {0: rows, 1: columns}).table
    whole = po.round_table(table)
    assert (table.round().sum(), whole.sum()) == (302, 300)
    assert (whole.sum(axis=1).tolist(), whole.sum(axis=0).tolist()) == (rows, columns)
    assert np.abs(whole - table).max() < 1


@pytest.mark.parametrize(
    ("method", "sweeps", "expected", "digits"),
    [
        ("ipu", 1, [12.37, 14.61, 8.05, 16.28, 16.91, 8.97, 13.78, 8.97], 2),
        ("ipu", 5000, [1.360, 25.661, 7.980, 27.791, 18.452, 8.642, 1.472, 8.642], 3),
        ("entropy", None, [8.937, 23.449, 2.614, 25.899, 14.348, 11.010, 2.734, 11.010], 3),
    ],
)
def test_eight_households(method, sweeps, expected, digits):
    fit = eight_households().solve(method, max_iterations=sweeps)
    assert fit.converged == (sweeps != 1)
    np.testing.assert_allclose(fit.household_weights, expected, atol=0.6 * 10**-digits)


def test_delta_after_one_sweep():
    fit = eight_households().solve("ipu", max_iterations=1)
    assert fit.details["delta"] == pytest.approx(np.mean([0.0006, 0.0015, 0.1521, 0.3222, 0]), abs=1e-4)


def test_ipu_as_a_start_does_not_move_the_optimum():
    problem = eight_households()
    warm = problem.solve(start=problem.solve("ipu"))
    np.testing.assert_allclose(warm.household_weights, problem.solve().household_weights, atol=1e-4)


def test_corner_solution_keeps_the_household_total():
    """The slides' geometric example, with more persons than its two households can hold."""
    sample = po.Sample(pd.DataFrame({"id": [1, 2]}), pd.DataFrame({"id": [2]}), id="id")
    fit = po.Problem(sample, targets=[po.Target(4), po.Target(5, of="persons")]).solve("ipu")
    assert fit.status == "corner" and "corner" in fit.warnings[-1]
    np.testing.assert_allclose(fit.household_weights, [0, 4], atol=1e-6)


def test_zero_marginal_correction():
    problem = po.correct_zero_marginals(eight_households((35, 65, 0, 110, 150)))
    fit = problem.solve("ipu", max_iterations=1)
    np.testing.assert_allclose(fit.residuals["fitted"], [0.0019, 149.9978, 0.0064, 299.9944, 150], atol=6e-5)


def test_zero_cell_correction():
    shares = po.borrow_zero_cells(np.array([[3, 0], [2, 4], [2, 1]]), np.array([[7, 2], [8, 10], [3, 3]]))
    np.testing.assert_allclose(shares.round(2), [[0.23, 0.06], [0.16, 0.31], [0.16, 0.08]])
    assert po.borrow_zero_cells([12, 0], [1, 1])[1] == pytest.approx(1 / 12)


def test_person_total_correction():
    homes = pd.DataFrame({"id": range(4), "size": [1, 2, 3, 8]})
    sample = po.Sample(homes, homes.loc[homes.index.repeat(homes["size"]), ["id"]], id="id")
    sizes = pd.DataFrame(
        [[1026, 816, 359], [443, 539, 212], [773, 679, 235], [323, 412, 204], [10, 10, 10]], columns=[1, 2, 3]
    )
    targets = [
        po.Target(sizes, "zone", by="size", merge={"size": {3: [3, 8]}}),
        po.Target(pd.Series([3503, 3612, 4321, 1523, 70]), "zone", of="persons"),
    ]
    problem = po.Problem(sample, po.Geography(pd.DataFrame({"zone": range(5)})), targets)
    expected = [
        [901.61, 717.07, 315.47],
        [694.07, 844.48, 332.15],
        [1113.19, 977.82, 338.42],
        [258.66, 329.94, 163.37],
        [10, 10, 10],
    ]
    np.testing.assert_allclose(
        po.correct_person_totals(problem, top_size=3.7).targets[0].cells.unstack(), expected, atol=0.006
    )


FREQUENCIES = [64.85, 12.34, 10.36, 0.43, 0.49, 0.47, 0.44, 0.39, 0.48, 0.10, 0.12, 0.20, 0.27, 0.28, 0.38, 0.37]


@pytest.mark.parametrize(
    ("rounding", "expected"),
    [
        ("arithmetic", [65, 12, 10, 1, 1, 1, 1, 0, 1, 0, 0, 0, 0, 0, 0, 0]),
        ("bucket", [65, 12, 11, 0, 0, 1, 0, 1, 0, 0, 0, 1, 0, 0, 1, 0]),
    ],
)
def test_rounding_of_sixteen_frequencies(rounding, expected):
    assert po.round_weights(FREQUENCIES, rounding).tolist() == expected


def test_stochastic_rounding_adjusts_as_the_slides_do():
    drawn = np.array([64, 12, 10, 0, 0, 1, 1, 0, 0, 0, 0, 1, 0, 0, 1, 0])
    assert np.flatnonzero(frequencies.adjusted(np.array(FREQUENCIES), drawn, 92) - drawn).tolist() == [0, 4]


# Müller and Axhausen's figure 5: households, car, working, not working; then step 5, step 10, HIPF, IPU, entropy.
FIGURE_5 = np.array([
    [22, 1, 1, 2, 1.33, 1.28, 1.18, 1.61, 1.05], [21, 1, 1, 1, 1.61, 1.61, 1.50, 1.61, 1.51],
    [21, 1, 0, 3, 0.92, 0.75, 0.54, 0.34, 0.45], [16, 0, 0, 2, 0.45, 0.38, 0.28, 0.20, 0.36],
    [16, 0, 1, 2, 0.62, 0.66, 0.68, 0.96, 0.58], [12, 0, 0, 1, 0.48, 0.38, 0.26, 0.20, 0.52],
    [11, 1, 0, 2, 0.97, 0.75, 0.49, 0.34, 0.65], [9, 1, 0, 1, 1.01, 0.75, 0.45, 0.34, 0.94],
    [8, 0, 2, 1, 0.82, 1.00, 1.30, 0.96, 1.34], [8, 1, 2, 1, 1.73, 1.95, 2.24, 1.61, 2.44],
    [7, 0, 1, 1, 0.75, 0.82, 0.87, 0.96, 0.83], [7, 0, 0, 3, 0.43, 0.38, 0.31, 0.20, 0.25],
    [6, 1, 1, 0, 2.35, 2.76, 3.27, 3.51, 2.17], [6, 1, 2, 0, 2.25, 2.75, 3.58, 3.51, 3.51],
    [3, 0, 1, 0, 1.11, 1.41, 1.89, 2.09, 1.20], [2, 1, 3, 0, 2.14, 2.74, 3.92, 3.51, 5.66],
    [1, 0, 2, 0, 1.06, 1.40, 2.07, 2.09, 1.93],
])  # fmt: skip


@pytest.mark.parametrize(
    ("method", "iterations", "column"),
    [("hipf", 1, 4), ("hipf", 2, 5), ("hipf", None, 6), ("ipu", None, 7), ("entropy", None, 8)],
)
def test_hipf_figure_5(method, iterations, column):
    rows = np.repeat(FIGURE_5, FIGURE_5[:, 0].astype(int), axis=0)
    homes = pd.DataFrame({"id": range(len(rows)), "car": rows[:, 1]})
    people = pd.DataFrame(
        [(i, w) for i, row in enumerate(rows) for w in [1] * int(row[2]) + [0] * int(row[3])], columns=["id", "works"]
    )
    targets = [
        po.Target(145, where="car == 1"), po.Target(45, where="car == 0"),
        po.Target(227, of="persons", where="works == 1"), po.Target(207, of="persons", where="works == 0"),
    ]  # fmt: skip
    fit = po.Problem(po.Sample(homes, people, id="id"), targets=targets).solve(method, max_iterations=iterations)
    np.testing.assert_allclose(fit.household_weights, rows[:, column], atol=0.0051)
