"""Ids, labels and attributes come out as they went in."""

import csv
import gzip
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import popopt as po
from popopt.files.yaml_file import read_yaml

TRAPS = [
    "4001.10", "250.1", "250.10", "007", "010", "1e3", "1E5", "+5", "-0", "-1e5", "0.50", ".5", "5.", "1.200", "1,200",
    "12_000", "0x1F", "1:30", "yes", "no", "TRUE", "null", "None", "NA", "N/A", "nan", "inf", "#N/A", "#1", "-", ":",
    "x", "2024-01-05", "12345678901234567890", "-666666666", "Total", "Süd", "a;b", "a,b", "'tis", '"q"', "1.0", "7",
]  # fmt: skip
WORDS = st.text("aé9 .,;#|-", min_size=1, max_size=5).filter(lambda text: text == text.strip() and text[0] != "-")
LABELS = st.sampled_from(TRAPS) | st.from_regex(r"\A-?[0-9]{1,4}(\.[0-9]{1,3})?\Z") | WORDS
FORMATS = ("csv", "csv.gz", "zip", "xlsx", "json", "parquet", "dta")


def save(path, form, columns):
    """A table of text, as a program that knows it to be text would save it."""
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    elif form == "json":
        path.write_text(json.dumps(rows))
    elif form == "parquet":
        pd.DataFrame(columns).to_parquet(path)
    elif form == "dta":
        pd.DataFrame(columns, dtype=object).to_stata(path, write_index=False, version=118)
    else:
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
        data = path.read_bytes()
        if form == "csv.gz":
            path.write_bytes(gzip.compress(data))
        if form == "zip":
            with zipfile.ZipFile(path, "w") as archive:
                archive.writestr("table.csv", data)


def written(path):
    if path.suffix == ".parquet":
        table = pq.read_table(path).to_pydict()
        return [dict(zip(table, map(str, row), strict=True)) for row in zip(*table.values(), strict=True)]
    return list(csv.DictReader(path.open(encoding="utf-8", newline="")))


@settings(max_examples=120)
@given(
    st.lists(LABELS, min_size=2, max_size=3, unique=True), st.sampled_from(FORMATS), st.sampled_from(["csv", "parquet"])
)
@example(["4001.10", "4002.00"], "csv", "parquet")
@example(["250.1", "250.10"], "xlsx", "csv")
@example(["NA", "ZA"], "csv", "parquet")
@example(["NA", "7"], "json", "csv")
@example(["#N/A", "#1"], "csv", "csv")
@example(["1,200", "950"], "csv", "csv")
def test_any_label_survives_as_an_id_a_zone_and_an_attribute(tmp_path_factory, names, form, output):
    folder = tmp_path_factory.mktemp("typed")
    save(folder / f"homes.{form}", form, {"one": ["a"] * len(names), "id": names, "code": names, "area": names})
    save(
        folder / f"zones.{form}",
        form,
        {"one": ["a"] * len(names), "area": names, "homes": ["3", "5", "9"][: len(names)]},
    )
    (folder / "popopt.yaml").write_text(
        f"version: 1\nsample: {{households: homes.{form}, id: id, seed_area: area}}\n"
        f"geography: {{crosswalk: zones.{form}, levels: area}}\n"
        f"targets: [{{level: area, file: zones.{form}, column: homes}}]"
    )
    try:
        project = po.load_project(folder)
    except po.InputError as error:
        # Asking is no rewriting. Nor is refusing two labels that, among numbers, both stand for no value.
        said = " ".join([str(error), *error.warnings])
        assume(not any(words in said for words in ("may be a fraction", "taken for one")))
        raise
    project.run(folder / "out", format=output)
    rows = written(folder / f"out/households.{output}")
    assert sorted(row["area"] for row in rows) == sorted(np.repeat(names, [3, 5, 9][: len(names)]))
    assert all(row["seed_household_id"] == row["area"] for row in rows)
    # Among numbers, Parquet has its own form for no value, and one type for whole numbers and fractions.
    is_number = output == "parquet" and "string" not in str(
        pq.read_schema(folder / "out/households.parquet").field("code")
    )
    for row in rows:
        assert row["code"] == row["area"] or (is_number and row["code"] in ("None", f"{row['area']}.0"))


@pytest.mark.parametrize("label", [own for own in TRAPS if own[0] not in "#\"'-:" and "," not in own and own != "null"])
def test_any_label_survives_in_the_project_file(tmp_path, label):
    (tmp_path / "p.yaml").write_text(f"labels: [{label}]\n{label}: 1", encoding="utf-8")
    content, _ = read_yaml(tmp_path / "p.yaml")
    assert [str(content["labels"][0]), str(list(content)[1])] == [label, label]


def test_categories_in_the_project_file_mean_what_they_spell(tmp_path):
    (tmp_path / "h.csv").write_text("id,k,c\n1,010,250.1\n2,008,250.10\n3,yes,3\n")
    (tmp_path / "t.csv").write_text("a,b,yes\n10,20,30\n")
    (tmp_path / "popopt.yaml").write_text(
        "version: '1'\nsample: {households: h.csv, id: id}\nbounds: {max_weight: 1e3}\nscale_prior: yes\n"
        "method: {name: person_entropy, options: {power: 5e-1}}\n"
        "targets: [{by: k, file: t.csv, columns: {a: 010, b: 008, yes: yes}}, {where: c == '250.10', value: 20.0}]"
    )
    project = po.load_project(tmp_path)
    assert project.problem.bounds.max_weight == 1000 and project.options == {"power": 0.5}
    fit = project.problem.solve()
    np.testing.assert_allclose(fit.household_weights, [10, 20, 30], rtol=1e-6)
    assert fit.weighted_miss == 0


def test_amounts_are_numbers_in_python_and_as_typed_in_the_files(tmp_path):
    (tmp_path / "h.csv").write_text("id,rent,cars\n1,1200.50,1.0\n2,NA,2.0\n")
    problem = po.Problem(po.Sample(po.read_table(tmp_path / "h.csv"), id="id"), targets=[po.Target(2)])
    problem.solve().save(tmp_path / "fit")
    for population in (problem.solve().round(), po.load_fit(tmp_path / "fit").round()):
        assert population.households["rent"].sum() == 1200.5
        population.write(tmp_path / "out")
        assert sorted((row["rent"], row["cars"]) for row in written(tmp_path / "out/households.csv")) == [
            ("1200.50", "1.0"),
            ("NA", "2.0"),
        ]
    assert po.read_table(tmp_path / "h.csv", numbers="rent").attrs["spellings"].keys() == {"cars"}


def test_a_workbooks_numbers_are_never_read_in_a_notation(tmp_path):
    book = openpyxl.Workbook()
    for row in [("zone", "tract", "homes", "typed"), (1001, 4001.1, 1.234, "2.500,5"), (12, 4002, 950, 1.5)]:
        book.active.append(row)
    for row in (2, 3):
        book.active.cell(row, 1).number_format, book.active.cell(row, 2).number_format = "00000", "0.00"
    book.save(tmp_path / "t.xlsx")
    table = po.read_table(tmp_path / "t.xlsx", counts=True)
    assert table[["zone", "homes", "typed"]].to_numpy().tolist() == [["01001", 1.234, 2500.5], ["00012", 950, 1.5]]
    assert po.Geography(table, "tract").zones["tract"].tolist() == ["4001.10", "4002.00"]
    book.active["C2"] = "=1+1"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(po.InputError, match="C2 has a formula"):
        po.read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize("delimiter", ",\t|;")
def test_a_count_that_looks_grouped_is_not_taken_for_a_fraction(tmp_path, delimiter):
    (tmp_path / "t.csv").write_text("zone,n\nA,1.200\nB,950\n".replace(",", delimiter))
    with pytest.raises(po.InputError, match="`decimal`"):
        po.read_table(tmp_path / "t.csv", counts=True)


@pytest.mark.parametrize(
    ("text", "first", "note"),
    [
        ("note,id\nok,1\n#N/A,2\n", ["ok", "#N/A"], None),
        ("ward,id\nWest,1\n#1 Ward,2\n", ["West", "#1 Ward"], "taken for data"),
        ("zone,id\n1,1\n#2,2\n", [1], "taken for a comment"),
        ("# made today\nzone,id\n1,1\n# checked\n", [1], None),
        ("#zone,id\n1,1\n", [1], None),
    ],
)
def test_a_row_that_starts_with_a_hash_never_vanishes_in_silence(tmp_path, text, first, note):
    (tmp_path / "t.csv").write_text(text)
    table = po.read_table(tmp_path / "t.csv")
    assert table.iloc[:, 0].tolist() == first
    assert note in table.attrs["notes"][0] if note else not table.attrs["notes"]
