"""The command line, from files to files."""

import json
import subprocess
import sys

import pandas as pd
import pytest
from cases import populationsim_project


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix in (".csv", ".parquet")}


def test_the_town_meets_its_targets(cli, town, tmp_path):
    code, said = cli("run", town, "--out", tmp_path / "out")
    assert code == 0 and "All 217 target cells are met" in said
    homes, people = (pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("households", "persons"))
    totals = pd.read_csv(town / "data/zone_totals.csv", index_col="zone")
    assert list(homes.columns[:5]) == ["household_id", "district", "tract", "zone", "seed_household_id"]
    assert homes.groupby("zone").size().tolist() == totals["households"].tolist()
    assert people.groupby("zone").size().tolist() == totals["persons"].tolist()
    assert people.groupby("household_id").size().tolist() == homes["size"].tolist()
    assert list(pd.read_csv(tmp_path / "out/fit.csv").columns) == [
        "control",
        "level",
        "zone",
        "target",
        "fitted",
        "result",
    ]
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert record["status"] == "optimal" and len(record["inputs"]["data/zones.csv"]) == 64


def test_output_depends_on_the_seed_and_not_on_row_order_or_workers(cli, town, tmp_path):
    cli("run", town, "--out", tmp_path / "first")
    cli("run", town, "--out", tmp_path / "other", "--seed", 5)
    for path in (town / "data").glob("*.csv"):
        pd.read_csv(path).sample(frac=1, random_state=0).to_csv(path, index=False)
    cli("run", town, "--out", tmp_path / "second", "--workers", 3)
    assert contents(tmp_path / "first") == contents(tmp_path / "second") != contents(tmp_path / "other")


def test_parquet_holds_what_csv_does(cli, town, tmp_path):
    for format in ("csv", "parquet"):
        cli("run", town, "--out", tmp_path / format, "--format", format)
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "parquet/persons.parquet"), pd.read_csv(tmp_path / "csv/persons.csv")
    )


def test_weights_replace_an_earlier_population_and_leave_other_files(cli, town, tmp_path):
    out = tmp_path / "out"
    cli("run", town, "--out", out)
    (out / "notes.txt").write_text("mine")
    assert cli("run", town, "--out", out, "--rounding", "none")[0] == 0
    assert {path.name for path in out.iterdir()} - {"report.html"} == {
        "weights.csv",
        "fit.csv",
        "run.json",
        "notes.txt",
    }
    assert list(pd.read_csv(out / "weights.csv").columns) == [
        "district",
        "tract",
        "zone",
        "seed_household_id",
        "weight",
    ]


def test_a_file_that_popopt_did_not_write_is_never_overwritten(cli, town):
    before = contents(town / "data")
    code, said = cli("run", town, "--out", town / "data")
    assert code == 2 and "households.csv" in said and contents(town / "data") == before


def test_a_run_that_fails_while_writing_leaves_earlier_output_whole(cli, town, tmp_path, monkeypatch):
    cli("run", town, "--out", tmp_path / "out")
    before = contents(tmp_path / "out")

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("popopt.output.tables.write_frame", full_disk)
    assert cli("run", town, "--out", tmp_path / "out", "--seed", 9)[0] == 2
    assert contents(tmp_path / "out") == before


@pytest.mark.parametrize(
    ("old", "new", "code", "message"),
    [
        ("bounds:", "bonds:", 2, "Did you mean 'bounds'"),
        ("importance: 2}", "importnce: 2}", 2, "Did you mean 'importance'"),
        ("version: 1", "version: 7", 2, "Upgrade"),
        ("max_ratio: 10", "max_ratio: 0.5", 3, "bounds"),
    ],
)
def test_exit_codes(cli, town, tmp_path, old, new, code, message):
    path = town / "popopt.yaml"
    path.write_text(path.read_text().replace(old, new))
    result, said = cli("run", path, "--out", tmp_path / "out")
    assert result == code and message in said and not (tmp_path / "out").exists()


def test_help_loads_no_numerical_library():
    program = "import sys, popopt.cli; print(sorted({'numpy', 'pandas', 'numba', 'cvxpy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.strip() == "[]"


def test_populationsim_settings_are_honoured(cli, tmp_path):
    output = {"households": {"columns": ["TEN"]}, "persons": {"columns": ["AGEP"]}}
    project = populationsim_project(tmp_path / "p", output_synthetic_population=output)
    code, said = cli("run", project, "--out", tmp_path / "out")
    assert code == 0 and "USE_CVXPY" not in said
    assert list(pd.read_csv(tmp_path / "out/households.csv").columns[1:]) == [
        "REGION",
        "PUMA",
        "TAZ",
        "seed_household_id",
        "TEN",
    ]


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({"max_expansion_factor": 1.5}, 1.5 * 5 * 140 / 50),  # the sample weighs 50, and the zones have 140 households
        ({"max_expansion_factor": 4, "USE_HARD_CONSTRAINTS": True}, 4 * 5),
        ({"absolute_upper_bound": 29}, 29),
    ],
)
def test_populationsim_bounds_are_scaled_as_it_scales_them(cli, tmp_path, settings, most):
    project = populationsim_project(tmp_path / "p", NO_INTEGERIZATION_EVER=True, **settings)
    assert cli("run", project, "--out", tmp_path / "out")[0] == 0
    assert pd.read_csv(tmp_path / "out/weights.csv").groupby("seed_household_id")["weight"].sum()[4] == pytest.approx(
        most
    )


def test_text_never_becomes_a_formula(cli, tmp_path):
    homes = 'hhnum,PUMA,WGTP,NP,TEN\n1,1,10,1,=1+1\n2,1,10,2,"@a,""b"\n3,1,20,2,-cmd\n4,1,5,3,+65\n5,1,5,1,x\n'
    cli("run", populationsim_project(tmp_path / "p", {"households": homes}), "--out", tmp_path / "out")
    assert set(pd.read_csv(tmp_path / "out/households.csv")["TEN"]) == {"'=1+1", "'@a,\"b", "'-cmd", "+65", "x"}


def test_populationsim_file_names(cli, tmp_path):
    output = {
        "household_id": "hid",
        "households": {"filename": "homes.csv", "columns": ["NP", "hh_id"]},
        "persons": {"columns": ["AGEP"]},
    }
    project = populationsim_project(tmp_path / "p", output_synthetic_population=output)
    assert cli("run", project, "--out", tmp_path / "out", "--populationsim-names")[0] == 0
    homes, people, ids = (
        pd.read_csv(tmp_path / "out" / f"{n}.csv") for n in ("homes", "persons", "final_expanded_household_ids")
    )
    assert people.groupby("hid").size().tolist() == homes["NP"].tolist() and ids["hh_id"].equals(homes["hh_id"])


def test_a_native_project_survives_conversion(cli, town, tmp_path):
    cli("convert", town, "--out", tmp_path / "again")
    for project, out in ((town, "before"), (tmp_path / "again", "after")):
        assert cli("run", project, "--out", tmp_path / out)[0] == 0
    assert contents(tmp_path / "before") == contents(tmp_path / "after")
