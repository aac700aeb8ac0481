import gzip

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import popopt as po

CLEAN = "zone,name,homes,share\n007,Süd,12345,0.5\n12,Nord,987,1000000000\n"
EXPECTED = pd.DataFrame({"zone": ["007", "12"], "name": ["Süd", "Nord"], "homes": [12345, 987], "share": [0.5, 1e9]})
EXPECTED = EXPECTED.astype(dict.fromkeys(["zone", "name"], pd.StringDtype("pyarrow", na_value=float("nan"))))
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "decimal comma": "zone;name;homes;share\n007;Süd;12.345;0,5\n12;Nord;987;1,00E+09\n".encode(),
    "thousands": CLEAN.replace("12345", '"12,345"').replace("1000000000", "1 000 000 000").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "title": ("Table 1: homes, by zone\n\n" + CLEAN).encode(),
    "padded title": ("Homes by zone,,,\n" + CLEAN).encode(),
    "empty rows and columns": CLEAN.replace("\n", ",,\n,,,,,\n\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "spaced quotes": CLEAN.replace(",Süd", ', "Süd"').encode(),
    "comments": ("# it's \"made\n" + CLEAN + "#9,x,1,1\n").encode(),
    "declared delimiter": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(tmp_path, form):
    (path := tmp_path / "t.csv").write_bytes(FORMS[form])
    pd.testing.assert_frame_equal(po.read_table(path, counts=True), EXPECTED)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_binary_formats(tmp_path, suffix):
    path = tmp_path / f"t.{suffix}"
    EXPECTED.to_excel(path, index=False, startrow=2) if suffix == "xlsx" else EXPECTED.to_parquet(path)
    pd.testing.assert_frame_equal(po.read_table(path), EXPECTED)


@pytest.mark.parametrize(("mark", "value"), [(".", 1.234), (",", 1234)])
def test_an_ambiguous_number_names_the_setting_that_settles_it(tmp_path, mark, value):
    (path := tmp_path / "t.csv").write_text("zone;homes\n1;1.234\n2;56\n")
    with pytest.raises(po.InputError, match=r"t.csv.*'homes', 1.234.*`decimal`"):
        po.read_table(path)
    assert po.read_table(path, decimal=mark)["homes"].tolist() == [value, 56]


@pytest.mark.parametrize("text", ["a,b\n1,2\n3,4,5\n", 'a,b\n1,"2\n3,4\n', "a,a\n1,2\n", ""])
def test_a_broken_table_is_refused(tmp_path, text):
    (path := tmp_path / "t.csv").write_text(text)
    with pytest.raises(po.InputError, match=r"t\.csv"):
        po.read_table(path)


def test_a_quoted_field_keeps_its_lines(tmp_path):
    (path := tmp_path / "t.csv").write_text('a,b\n1,"x\n\n# y"\n')
    assert po.read_table(path)["b"].tolist() == ["x\n\n# y"]


PIECES = [
    b"a",
    b"b",
    b"1",
    b"0",
    b"234",
    b".",
    b",",
    b";",
    b"\t",
    b'"',
    b"\n",
    b"\r",
    b" ",
    b"#",
    b"-",
    b"e9",
    b"inf",
    b"NA",
    b"\0",
    b"\xff\xfe",
    b"\xe9",
    b"PAR1",
    b"PK\x03\x04",
    b"\x1f\x8b",
    b"sep=",
    b"9" * 20,
]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=25).map(b"".join) | st.binary(max_size=40), st.integers(1, 2))
def test_any_bytes_give_a_table_or_an_input_error(tmp_path_factory, data, header_rows):
    (path := tmp_path_factory.getbasetemp() / "fuzz.csv").write_bytes(data)
    try:
        assert isinstance(po.read_table(path, header_rows=header_rows), pd.DataFrame)
    except po.InputError as error:
        assert "fuzz.csv" in str(error)


def test_a_stray_byte_does_not_turn_utf8_into_a_code_page(tmp_path):
    (tmp_path / "t.csv").write_bytes("zone,n\nÖstra,1\nVästra,2\n".encode() + b"Caf\xe9,3\n")
    with pytest.raises(po.InputError, match="line 4"):
        po.read_table(tmp_path / "t.csv")


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("late_line", [None, "# a comment", ",,", ""])
def test_the_far_end_of_a_long_file_is_read_like_its_head(tmp_path, ending, late_line):
    lines = ["zone,total", *(f"{zone},{zone % 7}" for zone in range(12_000))]
    if late_line is not None:
        lines.insert(11_000, late_line)
    (path := tmp_path / "long.csv").write_bytes((ending.join(lines) + ending).encode())
    table = po.read_table(path)
    assert table["zone"].tolist() == list(range(12_000))
    assert table["total"].sum() == sum(zone % 7 for zone in range(12_000))
