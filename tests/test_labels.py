"""`fit_table`, `round_table` and `Target` take the same forms of table, and match labels in the same way."""

import numpy as np
import pandas as pd
import pytest

import popopt as po

SEED = pd.DataFrame(1.0, pd.Index(["a", "b"], name="row"), pd.Index(["x", "y"], name="column"))
ROWS, COLUMNS = pd.Series({"b": 70, "a": 30}).rename_axis("row"), pd.Series({"y": 55, "x": 45}).rename_axis("column")
FITTED = np.array([[13.5, 16.5], [31.5, 38.5]])
FORMS = {
    "series": lambda margin: margin,
    "other case": lambda margin: margin.rename(str.upper),
    "indexed frame": lambda margin: margin.to_frame("n"),
    "long frame": lambda margin: margin.reset_index(name="n"),
    "values first": lambda margin: margin.reset_index(name="n").iloc[:, ::-1],
    "keyed dictionary": lambda margin: {margin.index.name: margin.to_dict()},
    "dictionary of columns": lambda margin: margin.reset_index(name="n").to_dict("list"),
}


def raked(*tables):
    cells = SEED.stack().index.to_frame(index=False)
    fit = po.Problem(po.Sample(cells), targets=[po.Target(table) for table in tables]).solve()
    return fit.household_weights.to_numpy().reshape(2, 2)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_form_means_the_same_everywhere(form):
    rows, columns = form(ROWS), form(COLUMNS)
    np.testing.assert_allclose(raked(rows, columns), FITTED)
    for margins in ([rows, columns], {"row": rows, "column": columns}, {0: rows, 1: columns}):
        np.testing.assert_allclose(po.fit_table(SEED, margins).table, FITTED)


def test_margins_by_name_may_have_no_names_or_labels_of_their_own():
    fit = po.fit_table(SEED, {"row": {"b": 70, "a": 30}, "Column": [45, 55]})
    pd.testing.assert_frame_equal(fit.table, SEED * FITTED)


@pytest.mark.parametrize("with_totals", [False, "All", "Total"])
def test_a_crosstab(with_totals):
    people = pd.DataFrame({"row": list("aabbb"), "column": list("xyxyy")})
    table = pd.crosstab(people["row"], people["column"], margins=bool(with_totals), margins_name=str(with_totals))
    np.testing.assert_allclose(raked(table), [[1, 1], [1, 2]])
    for margins in ([table], {("column", "row"): table}, {(1, 0): table.T}):
        np.testing.assert_allclose(po.fit_table(SEED, margins).table, [[1, 1], [1, 2]])
    assert po.fit_table(table, [ROWS]).table.sum(axis=1).tolist() == pytest.approx([30, 70])


def test_codes_on_a_plain_array_are_its_positions():
    counted = pd.Series([1] * 7 + [0] * 3).value_counts()
    assert po.fit_table(np.ones((2, 2)), {0: counted}).table.sum(axis=1).tolist() == [3, 7]


@pytest.mark.parametrize(("names", "word"), [({"a": "p", "b": "q"}, "match none"), ({"a": "aa", "b": "b"}, None)])
def test_labels_that_differ_are_never_dropped_in_silence(names, word):
    rows = ROWS.rename(names)
    for fit in (lambda: po.fit_table(SEED, [rows]), lambda: po.fit_table(SEED, {0: rows})):
        if word is None:
            assert "aa" in fit().warnings[0]
        else:
            with pytest.raises(po.InputError, match=word):
                fit()


def test_a_misspelt_label_is_refused_by_both():
    seed, margin = pd.Series({"female": 1.0, "male": 1.0}).rename_axis("sex"), {"sex": {"femal": 4, "male": 6}}
    with pytest.raises(po.InputError, match="Did you mean 'female'"):
        po.fit_table(seed, margin)
    with pytest.raises(po.InputError, match="Did you mean 'female'"):
        po.Problem(po.Sample(seed.reset_index(name="n")), targets=[po.Target(margin)]).solve()


def test_the_values_of_a_long_table_are_no_dimension():
    seed = pd.DataFrame({"n": [1, 3, 2, 2], "sex": list("fmfm"), "zone": [501, 501, 502, 502]})
    table = po.fit_table(seed, {"zone": {501: 40, 502: 60}}).table
    pd.testing.assert_frame_equal(table, seed.assign(n=[10.0, 30, 30, 30]))


@pytest.mark.parametrize("spelling", [lambda band: band, str, lambda band: f"({band.left}.0, {band.right}.0]"])
def test_intervals(spelling, tmp_path):
    people = pd.DataFrame({"band": pd.cut([22, 35, 50, 71], [17, 40, 99])})
    totals = pd.Series([40, 60], pd.IntervalIndex.from_tuples([(40, 99), (17, 40)], name="band")).rename(spelling)
    fit = po.Problem(po.Sample(people), targets=[po.Target(totals)]).solve()
    np.testing.assert_allclose(fit.household_weights, [30, 30, 20, 20])
    assert po.fit_table(people["band"].value_counts(), [totals]).table.tolist() == [60, 40]
    for format in ("csv", "parquet"):
        fit.round().write(tmp_path / format, format=format, save_fit=True)
        assert len(po.read_table(tmp_path / format / f"households.{format}")) == 100
    assert len(po.load_fit(tmp_path / "csv/fit.popopt").round()) == 100


def test_a_wide_interval_holds_narrow_ones_and_cuts_none():
    sample = po.Sample(pd.DataFrame({"band": pd.cut([22, 35, 50], [17, 30, 40, 99])}))

    def fitted(*edges):
        totals = pd.Series([60, 40], pd.IntervalIndex.from_breaks(edges, name="band"))
        return po.Problem(sample, targets=[po.Target(totals)]).solve().household_weights

    np.testing.assert_allclose(fitted(17, 40, 99), [30, 30, 40])
    with pytest.raises(po.InputError, match=r"cuts through \(40, 99\]"):
        fitted(17, 60, 99)


@pytest.mark.parametrize("codes", [{}, {"a": 1, "b": 2, "x": 1, "y": 2}])
@pytest.mark.parametrize("keep", [None, ["row", "column"]])
def test_round_table_keeps_the_margins_of_a_long_frame(codes, keep):
    long = (SEED * FITTED).rename(index=codes, columns=codes).stack().reset_index(name="n")
    whole = po.round_table(long, keep)
    pd.testing.assert_frame_equal(whole.drop(columns="n"), long.drop(columns="n"))
    assert [whole.groupby(name)["n"].sum().tolist() for name in ("row", "column")] == [[30, 70], [45, 55]]


def test_round_table_keeps_a_margin_of_a_crosstab_by_name():
    table = SEED * np.array([[0.6, 0.45], [0.4, 0.55]])
    assert po.round_table(table, keep=["column"]).sum().tolist() == [1, 1]
    with pytest.raises(po.InputError, match="Did you mean 'column'"):
        po.round_table(table, keep=["colum"])


def test_the_text_of_an_interval_takes_in_numbers():
    target = po.Target({"age": {"(0, 18]": 10, "(18, inf]": 60}})
    fit = po.Problem(po.Sample(pd.DataFrame({"age": [18, 19, 80]})), targets=[target]).solve()
    np.testing.assert_allclose(fit.household_weights, [10, 30, 30])


def test_margins_that_disagree_draw_a_warning():
    assert not po.fit_table(SEED, [ROWS, COLUMNS]).warnings
    assert "margin column is missed by 900" in po.fit_table(SEED, [ROWS, 10 * COLUMNS], importance=[2, 1]).warnings[0]


def test_a_table_by_zone_without_a_level_says_so():
    problem = po.Problem(po.Sample(pd.DataFrame({"cars": [0]})), po.Geography(pd.DataFrame({"zone": [1]})))
    with pytest.raises(po.InputError, match="Set `level`"):
        problem.replace(targets=[po.Target({"zone": {1: 5}})]).solve()
