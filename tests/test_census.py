"""From a place to a project: with a made-up Bureau on loopback, and with the real one's files."""

import functools
import http.server
import shutil
import socket
import threading
import zipfile

import bureau
import numpy as np
import pandas as pd
import pytest

import popopt as po
from popopt.census import places, pums
from popopt.census.catalogue import read_catalogue
from popopt.census.classes import classify
from popopt.census.published import Cells, read_cells
from popopt.errors import Findings
from popopt.model.expression import Expression
from popopt.model.sample import scope_of

TABLES = ["B25003", "B19001", "B11016", "B08202", "B03003"]
CATALOGUE = read_catalogue()


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return bureau.write(tmp_path_factory.mktemp("bureau"))


@pytest.fixture
def copy(files, tmp_path):
    return shutil.copytree(files, tmp_path / "copy")


@pytest.fixture
def make(files, tmp_path):
    def make(place="AL", source=files, year=2023, **options):
        shutil.rmtree(tmp_path / "p", ignore_errors=True)
        return po.write_census_project(place, year, tmp_path / "p", source=source, **{"tables": TABLES} | options)

    return make


def tracts_of(written):
    return po.load_project(written).problem.geography.zones["tract"].unique().tolist()


def test_a_county_by_name_becomes_its_population(cli, files, tmp_path, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("--from used the network"))
    flags = ["--year", 2023, "--from", files, "--tables", ",".join(TABLES), "--out", tmp_path / "p"]
    assert cli("census", "dona ana, Alabama", *flags)[0] == 0
    result = po.load_project(tmp_path / "p").run(tmp_path / "out")
    made, (homes, persons) = result.population.households, bureau.truth()
    homes, persons = (table[table["group"].str.startswith("01001")] for table in (homes, persons))
    by_group = made[made["TYPEHUGQ"] == 1].groupby("block_group").size()
    assert by_group.to_dict() == homes[homes["TEN"].notna()].groupby("group").size().to_dict()
    in_quarters = made[made["TYPEHUGQ"] == 3].groupby("tract").size()
    assert in_quarters.to_dict() == homes["group"][homes["TYPEHUGQ"] == 3].str[:11].value_counts().to_dict()
    assert len(result.population.persons) == pytest.approx(len(persons), rel=0.002) and (made["NP"] > 0).all()
    assert (made["income"] < 50_000).sum() == pytest.approx((homes["HINCP"] * homes["ADJINC"] < 5e10).sum(), rel=0.01)
    assert set(made["weight" if "weight" in made else "sample_weight"][made["TYPEHUGQ"] == 3]) == {6}
    targets = {target.name: target for target in result.fit.problem.targets}
    assert (targets["tenure"].level, targets["workers_band"].level) == ("block_group", "tract")
    np.testing.assert_allclose(targets["tenure"].standard_error, (12 + targets["tenure"].cells // 4) / 1.645, rtol=1e-3)
    assert "Map, and zone by zone" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("place", "rows"),
    [("01003", [3, 4]), ("1", range(6)), ("puma:0100200", [4, 5]), (["Saint Clair city, AL", "1001"], [0, 1, 2, 5])],
)
def test_the_forms_of_a_place(make, place, rows):
    assert tracts_of(make(place)) == bureau.TRACTS["id"][list(rows)].tolist()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"place": "St Clair, AL"}, "St. Clair County, St. Clair city"),
        ({"place": "Donna Ana County, AL"}, "Did you mean 'Doña Ana County'"),
        ({"place": "Alabamma"}, "Did you mean 'Alabama'"),
        ({"place": "puma:0109999"}, "no tract of PUMA 0109999"),
        ({"year": 2021}, "2016 to 2019, or 2023"),
        ({"year": 2022}, "two censuses"),
        ({"tables": ["B99999"]}, "no table B99999"),
        ({"tables": ["B25003", "B25044"]}, "lacks acsdt5y2023-b25044.dat"),
        ({"level": "block"}, "block_group"),
    ],
)
def test_what_cannot_be_made_is_refused_and_leaves_nothing(make, tmp_path, arguments, words):
    with pytest.raises(po.InputError, match=words):
        make(**arguments)
    assert not (tmp_path / "p").exists()


def test_a_table_whose_column_the_sample_lacks_is_refused(make, copy):
    cells = dict.fromkeys(range(1, 16), bureau.published()["B25003"][1])
    bureau.summary_file("B25044", cells).to_csv(copy / "acsdt5y2023-b25044.dat", sep="|")
    with pytest.raises(po.InputError, match=r"csv_hal\.zip has no column VEH, which the table B25044 needs"):
        make(source=copy, tables=["B25044"])


def test_files_that_cover_part_of_the_place_or_another_year_are_refused(make, copy):
    for path in copy.rglob("*.dat"):
        shutil.copy(path, str(path).replace("5y2023", "5y2024"))
    with pytest.raises(po.InputError, match="of 2019 to 2023, and --year is 2024"):
        make(source=copy, year=2024)
    path = next(copy.rglob("*2023-b25003.dat"))
    path.write_text("".join(line for line in path.read_text().splitlines(True) if "US01003" not in line))
    with pytest.raises(po.InputError, match="lacks 2 of the 6 tracts of Alabama"):
        make(source=copy)


def test_downloads_from_data_census_gov_give_the_same_project(make, copy):
    def tables(written):
        return {path.name: path.read_bytes() for path in (written.path / "data").glob("*.csv")}

    expected = tables(make("St. Clair County, AL"))
    next(copy.rglob("national_county2020.txt")).unlink()  # the outlines have the names too
    for path in list(copy.rglob("*.dat")):
        table, code = pd.read_csv(path, sep="|"), path.stem[-6:].upper()
        table.columns = table.columns.str.replace(r"_([EM])(\d+)", r"_\2\1", regex=True)
        for level, rows in table.groupby(table["GEO_ID"].str[:3]):
            header, *lines = (f"{line},\n" for line in rows.to_csv(index=False).splitlines())
            labels = "Geography," + "Estimate!!Total:," * (table.shape[1] - 1) + "\n"
            with zipfile.ZipFile(copy / f"ACSDT5Y2023.{code}_{level}.zip", "w") as archive:
                archive.writestr(f"ACSDT5Y2023.{code}-Data.csv", "".join(["\ufeff", header, labels, *lines]))
                archive.writestr(f"ACSDT5Y2023.{code}-Column-Metadata.csv", "Column Name,Label\n")
        path.unlink()
    assert tables(make("St. Clair County, AL", copy)) == expected


def test_tracts_alone_and_a_catalogue_of_ones_own(cli, files, tmp_path):
    (tmp_path / "own.yaml").write_text(
        "version: 1\ncolumns: {members: {sum_of_persons: SPORDER > 0}}\n"
        "tables: {B11016: {name: alone, of: households, total: null, "
        "classes: [{one: {cells: [10], where: members == 1}}]}}"
    )
    flags = ["--from", files, "--tables", "B11016,B25003", "--catalogue", tmp_path / "own.yaml", "--level", "tract"]
    assert cli("census", "AL", "--year", 2023, *flags, "--out", tmp_path / "p")[0] == 0
    made, homes = po.load_project(tmp_path / "p").run().population.households, bureau.truth()[0]
    assert "block_group" not in made
    assert (made["alone"] == "one").sum() == pytest.approx(len(homes.query("NP == 1 and TYPEHUGQ == 1")), rel=0.01)


def test_thin_classes_join_their_neighbours(make):
    written = make()
    sizes = pd.read_csv(written.path / "data/B11016.csv")
    assert list(sizes)[1:] == [
        "1 person",
        "2 persons",
        "3 persons",
        "4 persons or 5 persons or 6 persons or 7+ persons",
    ]
    assert sizes.iloc[:, -1].sum() == (bureau.truth()[0]["NP"] >= 4).sum()
    assert "Merged, for want of records: 4 persons or" in (written.path / "popopt.yaml").read_text("utf-8")


def test_the_margin_of_a_sum_counts_only_the_largest_of_its_zeros():
    cells = Cells(pd.DataFrame([[30, 0, 0, 8]]), pd.DataFrame([[12, 3, 4, 3]]))
    assert [own[0] for own in cells.summed([0, 1, 2, 3])] == [38, 13]


@pytest.fixture
def server(files, tmp_path, monkeypatch):
    """Its ``faults`` are what it answers, in turn, to the requests for a file."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            name = self.path.rpartition("/")[2]
            served.requests.append(name)
            fault = served.faults[name].pop(0) if served.faults.get(name) else None
            if fault is None:
                return super().do_GET()
            if isinstance(fault, int):
                return self.send_error(fault)
            self.send_response(200)
            self.send_header("Content-Length", len(fault) + (1000 if fault == b"GEO_ID|" else 0))
            self.end_headers()
            self.wfile.write(fault)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=files)) as served:
        served.requests, served.faults = [], {}
        threading.Thread(target=served.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
        monkeypatch.setenv("POPOPT_CENSUS_URL", f"http://127.0.0.1:{served.server_port}")
        monkeypatch.setenv("POPOPT_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr("pooch.core.time.sleep", lambda _: None)
        yield served
        served.shutdown()


PAGE = b"<html><head><title>Request Rejected</title></head></html>"


def test_files_are_fetched_once_and_again_after_a_fault(make, server):
    server.faults = {"csv_hal.zip": [PAGE, 503, b"PK\x03\x04 cut"], "acsdt5y2023-b25003.dat": [b"GEO_ID|"]}
    stages = set()
    written = make("Doña Ana County, AL", None, progress=lambda stage, *_: stages.add(stage))
    assert tracts_of(written) == bureau.TRACTS["id"][:3].tolist() and "download csv_pal.zip" in stages
    assert [server.requests.count(name) for name in (*server.faults, "csv_pal.zip")] == [4, 2, 1]
    server.requests.clear()
    assert not make("01003", None).warnings and not server.requests


def test_an_error_page_is_never_kept_as_data(make, server, tmp_path):
    server.faults = {"acsdt5y2023-b19001.dat": [PAGE] * 4}
    with pytest.raises(po.InputError, match=r"b19001\.dat could not be fetched.*web page.*--from"):
        make(source=None)
    assert not list((tmp_path / "cache").rglob("*b19001*"))
    with pytest.raises(po.InputError, match="Is the release of 2031 out"):
        make(source=None, year=2031)
    assert server.requests.count("acsdt5y2031-b25003.dat") == 1


def test_outlines_that_are_not_to_be_had_are_only_a_warning(make, server):
    server.faults = {"cb_2023_01_tract_500k.zip": [404]}
    written = make(source=None)
    assert "no maps" in written.warnings[0] and not po.load_project(written).warnings


# The Bureau's own files


@pytest.mark.parametrize("year", [2018, 2019, 2022, 2023])
def test_the_catalogue_names_only_what_the_dictionaries_have(data, year):
    path = data / f"census/formats/pums_dictionary/pums-dict_acs5-{year}.csv.gz"
    values = pd.read_csv(path, names=["kind", "name", "type", "width", "low", "high", "label"], dtype=str).query(
        "kind == 'VAL'"
    )
    values["name"] = values["name"].replace({old: new for new, olds in CATALOGUE.renamed.items() for old in olds})
    assert {"TYPEHUGQ", "STATE", "WGTP", "PWGTP", "SPORDER"} <= set(values["name"])
    conditions = [own.where for table in CATALOGUE.tables.values() for own in table.by_label.values()]
    for table in CATALOGUE.tables.values():
        assert {name for name, _ in CATALOGUE.needs(table)} <= set(values["name"])
    for text in [*conditions, CATALOGUE.columns["workers"].sum_of_persons]:
        for name, operation, code in Expression(text).comparisons():
            name = name if name not in CATALOGUE.columns else CATALOGUE.columns[name].of_householder
            if name is not None and operation in ("eq", "isin"):
                ranges = values[values["name"] == name][["low", "high"]].apply(pd.to_numeric, errors="coerce")
                assert ((ranges["low"] <= code) & (code <= ranges["high"])).any(), text


def test_each_table_is_at_the_level_that_it_is_published_for(data):
    finest = pd.read_csv(data / "census/formats/acs5_smallest_geography.csv.gz").query("year >= 2016")
    for code, table in CATALOGUE.tables.items():
        assert set(finest["geography"][finest["table"] == code]) == {table.finest.replace("_", " ")}


@pytest.mark.parametrize("code", ["B01001", "B19001", "B08201"])
def test_the_classes_add_up_to_the_total_in_real_downloads(data, code):
    paths = list((data / "census/formats/data_census_gov").glob(f"ACSDT5Y2024.{code}_*"))
    table = CATALOGUE.tables[code]
    for cells in read_cells(code, table, paths, ["11", "24", "51"]).values():
        assert cells.summed(table.cells[1:])[0].tolist() == cells.estimates[1].tolist()


def assert_like(code, records, estimates):
    """The classes take up the whole table, and the weighted sample has their shares, to four standard errors."""
    table = CATALOGUE.tables[code]
    sample = po.Sample(*records[:2], id="SERIALNO", weight="weight", group_quarters=pums.IN_GROUP_QUARTERS)
    classify(code, table, sample)  # every record is in one class
    weights = sample.prior[sample.owner] if table.of == "persons" else sample.prior * ~sample.is_group_quarters
    counted = np.array(
        [weights @ Expression(own.where).mask(scope_of(sample, table.of)) for own in table.by_label.values()]
    )
    given = np.array([sum(estimates[cell] for cell in own.cells) for own in table.by_label.values()])
    assert given.sum() == estimates.get(1, given.sum())
    shares, homes = given / given.sum(), sample.prior[~sample.is_group_quarters]
    errors = np.sqrt(shares * (1 - shares) * (homes @ homes)) / homes.sum()
    assert (np.abs(counted / counted.sum() - shares) <= 4 * errors).all(), (counted / counted.sum() - shares) / errors


@pytest.mark.parametrize("code", ["B11016", "B19001", "B25006", "B25007", "B25003"])
def test_the_catalogue_against_delaware(data, tmp_path, code):
    folder = data / "census/delaware_2013"
    pd.read_csv(folder / "ss13pde.csv.gz").assign(PWGTP=1).pipe(
        lambda own: own.assign(SPORDER=own.groupby("SERIALNO").cumcount() + 1)
    ).to_csv(tmp_path / "p.csv", index=False)
    paths = {"households": [folder / "ss13hde.csv.gz"], "persons": [tmp_path / "p.csv"]}
    areas = [f"10{own:05d}" for own in (101, 102, 103, 104, 200, 300)]
    records = pums.read_pums(paths, areas, CATALOGUE, {code: CATALOGUE.tables[code]})
    totals = pd.read_csv(folder / f"acs5_2014_tract_{code.replace('B25003', 'B25007')}.csv").sum()
    estimates = dict(enumerate(totals))
    assert_like(code, records, estimates | ({3: estimates[12]} if code == "B25003" else {}))
    assert records.households.query("TYPEHUGQ == 1")["weight"].sum() == pytest.approx(estimates[1], rel=0.001)


@pytest.fixture(scope="module")
def knoxville(data, tmp_path_factory):
    folder, written = data / "census/knox_2023", tmp_path_factory.mktemp("knoxville")
    for of, name in {"households": "household", "persons": "person"}.items():
        pd.read_parquet(folder / f"4701501_{name}.parquet").assign(PUMA=1501, STATE=47).to_csv(written / f"{of}.csv")
    paths = {of: [written / f"{of}.csv"] for of in ("households", "persons")}
    return pums.read_pums(paths, ["4701501"], CATALOGUE, {}), pd.read_parquet(folder / "4701501_trt_est.parquet")


@pytest.mark.parametrize("code", ["B01001", "B19001", "B11001", "B02001", "B03003"])
def test_the_catalogue_against_knoxville(knoxville, code):
    records, tables = knoxville
    totals = tables.filter(regex=f"^{code}").astype(float).sum()
    assert_like(code, records, {int(name[-4:-1]): total for name, total in totals.items()})


def test_knoxvilles_group_quarters_and_hispanic_residents(knoxville):
    (homes, persons, vacant), tables = knoxville
    assert (homes.query("TYPEHUGQ > 1")["weight"].sum(), vacant) == (7617, 225)
    assert tables["B09019_026E"].astype(float).sum() == pytest.approx(7617, rel=0.2)
    assert (
        CATALOGUE.tables["B03002"].by_label["Hispanic"].where == CATALOGUE.tables["B03003"].by_label["Hispanic"].where
    )
    sample = po.Sample(homes, persons, id="SERIALNO")
    assert None not in classify("B03002", CATALOGUE.tables["B03002"], sample).of_rows


def test_connecticuts_tracts_join_by_their_numbers(data):
    folder = data / "census/relationship"
    place = places.place_of("Capitol Planning Region, CT", lambda _: {})
    census = places.read_relationship(folder / "2020_Census_Tract_to_2020_PUMA.txt.gz", [place])
    in_hartford = census[census["tract"].str.startswith("09003")]
    published = pd.Series(1, pd.Index("09110" + in_hartford["tract"].str[5:]))
    chosen = places.chosen_tracts([place], census, published, "", findings := Findings())
    assert dict(zip(chosen["tract"], chosen["puma"], strict=True)) == dict(
        zip(published.index, in_hartford["puma"], strict=True)
    )
    assert not findings.warnings


def test_most_tracts_that_were_renumbered_get_their_own_puma(data):
    folder = data / "census/relationship"
    changes = pd.read_csv(folder / "census2010_tract_geography_changes.csv", dtype=str)
    states = [places.Place("", code) for code in ("04", "06", "36")]
    census = places.read_relationship(folder / "2010_Census_Tract_to_2010_PUMA.txt.gz", states).set_index(
        "tract", drop=False
    )
    published = pd.Index(
        census["tract"].replace(dict(zip(changes["orig_def"], changes["update_def"], strict=True))).unique()
    )
    chosen = places.chosen_tracts(states, census, pd.Series(1, published), "", findings := Findings()).set_index(
        "tract"
    )
    is_right = chosen["puma"][changes["update_def"]].to_numpy() == census["puma"][changes["orig_def"]].to_numpy()
    assert is_right.mean() > 0.5 and "renumbered" in findings.warnings[0]


def test_a_block_group_that_the_table_of_households_lacks_is_not_lost(make, copy):
    for path in copy.rglob("*.dat"):
        path.write_text("".join(line for line in path.read_text().splitlines(True) if "010010101002" not in line))
    written = make(source=copy)
    assert f"{bureau.truth()[0]['TEN'].count():,} households" in written.summary and "in 6 tracts" in written.summary
    assert any("01001010100" in warning for warning in written.warnings)
    with pytest.raises(po.InputError, match="lack block groups of the tracts 01001010100"):
        make(source=copy, level="block_group")


def test_a_file_of_persons_that_lacks_some_members_is_refused(make, copy):
    path = next(copy.rglob("csv_pal.zip"))
    with zipfile.ZipFile(path) as archive:
        persons = pd.read_csv(archive.open("psam_p01.csv"), dtype=str)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("psam_p01.csv", persons[persons["SPORDER"] != "4"].to_csv(index=False))
    with pytest.raises(po.InputError, match="not as many as their NP says"):
        make(source=copy)


def test_damaged_outlines_cost_only_the_maps(make, copy):
    next(copy.rglob("cb_*.zip")).write_bytes(b"PK and no more")
    written = make(source=copy)
    assert any("no maps" in warning for warning in written.warnings) and len(tracts_of(written)) == 6


def test_a_damaged_code_in_the_file_of_tracts_is_named(make, copy):
    path = next(copy.rglob("*Tract_to*"))
    path.write_text(path.read_text("utf-8").replace("01,003,040100", "01,3.0,4e4"), "utf-8")
    with pytest.raises(po.InputError, match="TRACTCE is no code in data rows 4"):
        make(source=copy)
