"""Tables in the layouts of statistical offices and packages. All figures here are made up."""

import csv
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import popopt as po

ACS = """\ufeff"GEO_ID","NAME","B11001_001E","B11001_001M",
"Geography","Geographic Area Name","Estimate!!Total:","Margin of Error!!Total:",
"1400000US06001400100","Tract 4001; A County","1,137","33",
"1400000US06001400200","Tract 4002; A County","87","*****",
"1400000US06001400300","Tract 4003; A County","-","**",
"0500000US06001","A County","1300","50",
"""
NOMIS = """
"TS017 - Household size"
"ONS Crown Copyright Reserved"
"Population :","All households"
"Date       :","2021"

"output area","One",,"More",
,"number","%","number","%"

"E001",48,32.4,100,67.6
"E002",10,9.1,100,90.9
"Column Total",58,22.5,200,77.5

"","Records have been swapped between areas, to protect against disclosure."
"""
NOMIS_NARROW = '"TS041"\n"Units :","Homes"\n\n"area","2021"\n\n"E001",148\n"E002",110\n\n"","Some counts were changed."'
ABS = """Australian Bureau of Statistics

"SA1 by NPRD Number of Persons"
"Counting: Dwelling Records"

Filters:
"Default Summation","Dwelling Records"

"NPRD Number of Persons","One person","Two persons",
"SA1 (EN)",
"10102100701",12,330,
"10102100702",0,45,
"Total",14,372,

"Data source: Census of Population and Housing, 2021"

"INFO","Cells in this table have been randomly adjusted to avoid the release of confidential data."
"""
EUROSTAT = "freq,sex,geo\\TIME_PERIOD\t2020 \t2021 \nA,F,AT\t1250 p\t: \nA,M,AT\t820 \t7.125 bep\nA,M,BE\t: c\t3 \n"
DESTATIS = """GENESIS-Tabelle: 12411-0015
Bevölkerung: Kreise, Stichtag;;;
;;Stichtag;
;;2021;2022
;;Anzahl;Anzahl
01001;Nordstadt, kreisfreie Stadt;91113;92550,5
01002;Südkreis;-;.
__________
"Ab 2011: Ergebnisse auf
Grundlage des Zensus; 2011"
© Statistisches Bundesamt (Destatis), 2024
Stand: 01.05.2024 / 10:00:00
"""
API = '[["B19013_001E","B19013_001M","state","county"],\n'
API += '["76378","-555555555","06","001"],\n["-666666666.0",null,"06","003"]]'
NAN = np.nan
LAYOUTS = {
    "acs": (
        ACS,
        {"B11001_001E": [1137, 87, NAN, 1300], "B11001_001M": [33, 0, NAN, 50]},
        ["header", "'*****'", "'**'"],
    ),
    "nomis": (
        NOMIS,
        {"output area": ["E001", "E002"], "One number": [48, 10], "More %": [67.6, 90.9]},
        ["title", "Column Total", "footnotes"],
    ),
    "nomis, one column": (NOMIS_NARROW, {"area": ["E001", "E002"], "2021": [148, 110]}, ["title", "footnotes"]),
    "abs": (ABS, {"SA1 (EN)": [10102100701, 10102100702], "Two persons": [330, 45]}, ["'Total'", "footnotes"]),
    "eurostat": (
        EUROSTAT,
        {"geo": ["AT", "AT", "BE"], "2020": [1250, 820, NAN], "2021": [NAN, 7.125, 3]},
        ["1250 p", "': c'"],
    ),
    "destatis": (
        DESTATIS,
        {"column 1": ["01001", "01002"], "2021": [91113, 0], "2022": [92550.5, NAN]},
        ["Anzahl", "footnotes"],
    ),
    "api": (API, {"GEOID": ["06001", "06003"], "B19013_001E": [76378, NAN], "B19013_001M": [0, NAN]}, ["-666666666"]),
    "units": (
        "zone,homes\ncode,number\nA,5\nB,6\nSource: a survey,\n",
        {"zone": ["A", "B"], "homes": [5, 6]},
        ["number", "Source"],
    ),
    "rule": ("zone,homes\n-,-\nA,5\nB,6\n", {"zone": ["A", "B"], "homes": [5, 6]}, ["header"]),
    "abs, nested": (
        '"Census"\n\n"Tenure",,"Own","Rent",\n"SA2","Sex",\n"Bay","M",1,2,\n,"F",3,4,\n"Hill","M",5,6,\n,"F",7,8,\n',
        {"SA2": ["Bay", "Bay", "Hill", "Hill"], "Sex": ["M", "F", "M", "F"], "Rent": [2, 4, 6, 8]},
        ["header"],
    ),
    "eurostat, workbook": (
        "TIME,TIME,2021,,2022\nGEO (Codes),GEO (Labels),,,\nAT,Austria,5,p,6\nBE,Belgium,: @C,,8\n",
        {"GEO (Codes)": ["AT", "BE"], "2021": [5, NAN]},
        ["header"],
    ),
    "joined": ("zone,homes\nA,5\nzone,homes\nB,6\n", {"zone": ["A", "B"], "homes": [5, 6]}, ["again"]),
}


def assert_holds(table, expected):
    for name, values in expected.items():
        np.testing.assert_array_equal(
            table[name].to_numpy(object if isinstance(values[0], str) else float, na_value=NAN), values
        )


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_read_and_what_is_set_aside_is_said(tmp_path, name):
    text, expected, said = LAYOUTS[name]
    (tmp_path / "t.csv").write_bytes(text.encode("cp1252" if name == "destatis" else "utf-8"))
    table = po.read_table(tmp_path / "t.csv", counts=True, zero=["-"] if name == "destatis" else [])
    assert_holds(table, expected)
    assert all(words in " ".join(table.attrs["notes"]) for words in said), table.attrs["notes"]


@pytest.mark.parametrize("name", ["nomis", "nomis, one column", "abs", "units"])
def test_the_same_as_a_workbook(tmp_path, name):
    book = openpyxl.Workbook()
    for row in csv.reader(io.StringIO(LAYOUTS[name][0])):
        book.active.append([float(cell) if cell.replace(".", "").isdigit() else cell for cell in row])
    book.save(tmp_path / "t.xlsx")
    assert_holds(po.read_table(tmp_path / "t.xlsx", counts=True), LAYOUTS[name][1])


@pytest.mark.parametrize(
    "text",
    [
        "zone,1,2\nA,,\nB,3,4\nC,,\n",
        "zone,homes\nA,few\nB,5\nC,6\n",
        "zone,homes\nA,5\nB,6\nTotal,40\n",
        "zone,name\nA,Upper Town by the Lake\nB,\n\nC,The Old Town of Somewhere\n",
        "tenure,size,cars\nown,5 or more,3 or more\nown,1,0\nrent,2,2\nown,3,1\n",
        "id,homes,kind\n1,1,All\n2,1,some\n3,0,none\n",
        "# Households,TAZ\n120,1\n80,2\n",
        "note,id,rooms\n,1,2\nok,2,12 b\nok,3,x\n",
    ],
)
def test_data_that_only_look_odd_stay(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    pd.testing.assert_frame_equal(
        po.read_table(tmp_path / "t.csv").isna(), pd.read_csv(tmp_path / "t.csv").isna(), check_column_type=False
    )


def load(folder, files, targets):
    for name, text in ({"h.csv": "id,sex\n1,F\n2,M\n"} | files).items():
        (folder / name).write_text(text, encoding="utf-8")
    (folder / "popopt.yaml").write_text(
        f"version: 1\nsample: {{households: h.csv, id: id}}\ngeography: {{crosswalk: z.csv, levels: zone}}\n"
        f"targets: [{targets}]"
    )
    return po.load_project(folder)


def test_rows_are_chosen_ids_are_cut_and_margins_become_standard_errors(tmp_path):
    file = "{file: t.csv, rename: {GEO_ID: zone}, where: zone.str.startswith('14'), cut_prefix: {zone: 1400000US}}"
    files = {"t.csv": ACS, "z.csv": "zone\n06001400100\n06001400200\n06001400300\n"}
    target = f"{{level: zone, file: {file}, column: B11001_001E, margin_of_error: {{column: B11001_001M}}}}"
    (target,) = load(tmp_path, files, target).problem.targets
    assert target.cells.index.get_level_values(0).tolist() == ["06001400100", "06001400200", "06001400300"]
    np.testing.assert_allclose(target.standard_error, [33 / 1.645, 0, NAN], rtol=1e-3)


def test_the_totals_of_a_long_and_of_a_wide_table_are_set_aside(tmp_path):
    long = "zone,sex,n\nA,F,1\nA,M,2\nA,Total,3\nB,F,4\nB,M,5\nB,Total,9\n"
    for text in (long, "zone,Total,F,M\nA,3,1,2\nB,9,4,5\n"):
        project = load(tmp_path, {"t.csv": text, "z.csv": "zone\nA\nB\n"}, "{level: zone, by: sex, file: t.csv}")
        assert sorted(project.problem.targets[0].cells) == [1, 2, 4, 5] and "set aside" in project.warnings[0]


def test_a_zone_is_never_a_flagged_number(tmp_path):
    project = load(
        tmp_path, {"z.csv": "tract,zone,n\nT,2,6\nT,2 b,7\nT,x,8\n"}, "{level: zone, file: z.csv, column: n}"
    )
    assert (
        project.problem.targets[0].cells.index.get_level_values(0).tolist() == ["2", "2 b", "x"]
        and not project.warnings
    )


def test_separators_in_a_sample_are_not_guessed_in_silence(tmp_path):
    (tmp_path / "t.csv").write_text("id\tincome\n1\t45,000\n2\t8,250\n")
    assert "`decimal`" in po.read_table(tmp_path / "t.csv").attrs["notes"][0]


def test_a_dash_is_not_guessed(tmp_path):
    with pytest.raises(po.InputError, match=r"'-'.*`missing`.*`zero`"):
        load(tmp_path, {"z.csv": "zone,n\nA,-\nB,4\n"}, "{level: zone, file: z.csv}")


def test_a_zip_file_gives_its_one_table_or_the_one_that_is_named(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "t.zip", "w") as archive:
        for name, text in {
            "T-Data.csv": "n\n1\n",
            "T-Column-Metadata.csv": "a\n2\n",
            "Notes.txt": "",
            "__MACOSX/._T.csv": "",
        }.items():
            archive.writestr(name, text)
    assert po.read_table(path)["n"].tolist() == [1]
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("more/U.csv", "n\n3\n")
    with pytest.raises(po.InputError, match="`member`"):
        po.read_table(path)
    assert po.read_table(path, member="U.csv")["n"].tolist() == [3]


@pytest.mark.parametrize("kind", ["dta", "sav", "xport", "parquet"])
def test_a_statistical_packages_sample(tmp_path, kind):
    frame = pd.DataFrame({"id": [1.0, 2, 3], "code": ["007", "NA", "x"], "w": [0.1, 0, 2.5], "cars": [0, -9, NAN]})
    path = tmp_path / "sample"
    frame.to_parquet(path) if kind == "parquet" else getattr(pyreadstat, f"write_{kind}")(frame, str(path))
    table = po.read_table(path, missing=["-9"])
    assert_holds(table, {"id": [1, 2, 3], "code": ["007", "NA", "x"], "w": [0.1, 0, 2.5], "cars": [0, NAN, NAN]})
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(po.InputError, match="not a sound"):
        po.read_table(path)


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("title", ["", "Households by zone\n\n"])
def test_a_header_of_150_000_characters(tmp_path, delimiter, title):
    names = [f"c{number}".ljust(499, "x") for number in range(300)]
    frame = pd.DataFrame(np.arange(900).reshape(3, 300), columns=names)
    path = tmp_path / "wide.csv"
    path.write_text(title + frame.to_csv(index=False, sep=delimiter))
    assert po.read_table(path).to_dict("list") == frame.to_dict("list")


def transport_file(path, version):
    """30 rows of 11 bytes. They fill four records of 80 bytes, and 10 bytes of a fifth."""
    frame = pd.DataFrame({"id": range(1, 31), "code": "abc"}).astype({"id": float})
    pyreadstat.write_xport(frame, str(path), file_format_version=version)
    assert po.read_table(path)["id"].tolist() == list(range(1, 31))
    return path.read_bytes()


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("bytes_lost", [80, 81, 160, 290], ids=["a record", "more", "two records", "after a row"])
def test_a_sas_transport_file_that_is_cut_short_is_refused(tmp_path, version, bytes_lost):
    path = tmp_path / "sample.xpt"
    path.write_bytes(transport_file(path, version)[:-bytes_lost])
    with pytest.raises(po.InputError, match=r"sample\.xpt.*not a sound"):
        po.read_table(path)


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_transport_file_of_two_tables_is_refused(tmp_path, version):
    path = tmp_path / "sample.xpt"
    one_table = transport_file(path, version)
    path.write_bytes(one_table + one_table[240:])  # the first three records head the file
    with pytest.raises(po.InputError, match="holds 2 SAS tables"):
        po.read_table(path)


def test_the_census_bureaus_own_files(data):
    folder = data / "census/formats"
    for path in [*folder.glob("data_census_gov/ACS*"), *folder.glob("data_census_gov/fairfax_2018*")]:
        table = po.read_table(path, counts=True)
        plain = pd.read_csv(path, skiprows=[1]) if path.suffix != ".zip" else table
        assert table["GEO_ID"].tolist() == plain["GEO_ID"].tolist() and table["GEO_ID"].str.contains("0US").all()
        assert "B19013" in path.name or all(kind.kind == "i" for kind in table.dtypes[2:]), path
    with zipfile.ZipFile(path := folder / "pums_zip/csv_hdc.zip") as archive:
        assert len(po.read_table(path)) == archive.read("psam_h11.csv").count(b"\n") - 1
    assert po.read_table(folder / "api/acs_2024_dc_tracts_first4.json")["GEOID"][0] == 11001000101
