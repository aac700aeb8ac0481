import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import popopt as po
from popopt.model.expression import Expression, Scope

TABLE = pd.DataFrame(
    {"a": [1, 2, 3, np.nan], "b": [1, 3, 2, 0], "mode": ["car", "Bus ", None, "a<>b"], "code": ["01", "02", "10", "01"]}
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("households.a >= 2", [0, 1, 1, 0]),
        ("a <> 2", [1, 0, 1, 1]),
        ("households['a'] > households.b", [0, 0, 1, 0]),
        ("(a > 1) & ~(b == 2) | a.isna()", [0, 1, 0, 1]),
        ("(a > 0) & (a < np.inf)", [1, 1, 1, 0]),
        ("b.isin([0, 3])", [0, 1, 0, 1]),
        ("mode == 'bus'", [0, 1, 0, 0]),
        ("mode == 'a<>b'", [0, 0, 0, 1]),
        ("mode != 'car'", [0, 1, 1, 1]),
        ("mode.isna()", [0, 0, 1, 0]),
        ("(a + b) / 2 == 2.5", [0, 1, 1, 0]),
        ("b.between(1, 2)", [1, 0, 1, 0]),
        ("b.between(1, 3, inclusive='left')", [1, 0, 1, 0]),
        ("0 < b < 3 and not a == 1", [0, 0, 1, 0]),
        ("code == 1", [1, 0, 0, 1]),
        ("code > 1", [0, 1, 1, 0]),
        ("a.fillna(9) > 2", [0, 0, 1, 1]),
    ],
)
def test_meaning(text, expected):
    assert Expression(text).mask(Scope.of(TABLE)).astype(int).tolist() == expected


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()", "a.apply(print)", "open('x')", "households.__class__", "[x for x in a]",
        "lambda: 1",
        "np.load('x')", "a.isin(b)", "(x := 1)", "f'{a}'", "", "a ==", "(" * 500 + "a" + ")" * 500, "-" * 5000 + "a",
        "a" + " + a" * 5000,
    ],
    ids=lambda text: text[:20],
)  # fmt: skip
def test_refused(text):
    with pytest.raises(po.InputError):
        Expression(text)


PIECES = [
    "a", "b", "mode", "code", "households.a", "persons['b']", "1", "0", "9e99", "'car'", "''", "np.inf", "True", "(",
    ")", "[", "]",
    ",", "==", "<>", "<", ">=", "&", "|", "~", "+", "-", "**", "/", "%", " and ", " not ", ".isin([1,'x'])", ".isna()",
    ".between(1,b)", ".fillna('x')", ".fillna(mode)", ".", "\0",
]  # fmt: skip


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=6).map("".join) | st.text(max_size=20))
def test_any_text_gives_values_or_an_input_error(text):
    try:
        values = Expression(text).values(Scope.of(TABLE))
    except po.InputError as error:
        assert str(error)
    else:
        assert values.shape == (4,)


EVERYDAY = [
    "(households.n == 2).astype(int)",
    "households.x.fillna(0).astype(np.int64)",
    "households.n.astype(bool)",
    "np.where(households.n > 1, households.n, -1)",
    "households.n.where(households.n > 1, 9)",
    "households.n.mask(households.n > 1, 9)",
    "households.n.isin(range(1, 7, 2))",
    "np.isin(households.n, np.arange(2))",
    "households.n.isin(list(range(3)))",
    "households.n.eq(2) | households.n.ge(5)",
    "households.n.mul(2).sub(1)",
    "np.logical_and(households.n > 0, households.n < 3)",
    "pd.notnull(households.x)",
    "np.isnan(households.x)",
    "np.isfinite(households.x)",
    "households.x < float('inf')",
    "households.n.clip(upper=2)",
    "households.n.clip(1, 2)",
    "np.minimum(households.n, 2)",
    "abs(households.x)",
    "np.floor(households.x)",
    "households.code.str.startswith(('B', 'C'), na=False)",
    "households.code.str.contains('1|22', na=False)",
    "households.code.str.len()",
    "households.code.str[:1] == 'B'",
    "households.code.str[-1] == '2'",
    "households.n.astype(str).str.endswith('5')",
    "households.n.map({1: 10, 2: 20})",
    "households.n.replace({0: 7})",
    "households.code.map({'A1': 3})",
    "households.n.values > 1",
    "households.x.round(0)",
    "round(households.n * 7, -1)",
    "households.n.replace(1, 5)",
    "households.x.replace({np.nan: 9})",
    "households.n.where(households.n > 1)",
    "households.n.between(0, 2, 'neither')",
    "households.code.str.slice(0, 2) == 'B2'",
]


@pytest.mark.parametrize("text", EVERYDAY)
def test_an_everyday_form_gives_what_pandas_gives(text):
    table = pd.DataFrame({"n": [0, 1, 2, 5], "x": [-1.5, np.nan, 2.7, 0], "code": ["A1", "B22", None, "C2"]})
    expected = eval(text, {"np": np, "pd": pd, "households": table})
    np.testing.assert_array_equal(Expression(text).values(Scope.of(table)), np.asarray(expected, float))


@pytest.mark.parametrize(
    "text", ["code.str.contains('(a+)+')", "n.isin(range(10**9))", "n.astype(object)", "np.load('f')"]
)
def test_their_dangerous_relatives_are_refused(text):
    with pytest.raises(po.InputError, match="not allowed"):
        Expression(text)
