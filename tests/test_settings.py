"""Every key and every flag takes effect, is warned of, or is refused, in every command that accepts it."""

import copy
import dataclasses
import json
import shutil
import typing
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pydantic
import pytest
import settings_table as table
import yaml
from settings_table import EFFECT, REFUSED, REPLACED, THREADS, WARNED
from surface import commands

from popopt.formats.forecast_project import _PARTS
from popopt.formats.register_project import RegisterSpec
from popopt.formats.schema import ProjectSpec
from popopt.runner import Runner


class Outcome(NamedTuple):
    code: int
    said: str
    files: dict


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    table.write_inputs(folder)
    return folder


@pytest.fixture(scope="module")
def known():
    return {}


@pytest.fixture
def call(cli, inputs, known, monkeypatch):
    """Run a command on a project, given as its keys. The same call is made only once."""
    monkeypatch.chdir(inputs)

    def run(command, project, flags=None, again=False):
        arguments = []
        for flag, value in (table.USUAL_FLAGS.get(command, {}) | (flags or {})).items():
            arguments += [flag] if value is True else [flag, value]
        text = yaml.safe_dump(project, allow_unicode=True)
        key = command, text, tuple(arguments)
        if again or key not in known:
            Path("popopt.yaml").write_text(text, "utf-8")
            shutil.rmtree("out", ignore_errors=True)
            out = [] if command == "check" else ["--out", "out"]
            known[key] = Outcome(*cli(command, "popopt.yaml", *out, *arguments), files_in(Path("out")))
        return known[key]

    return run


def files_in(folder):
    """All that a command wrote, but for times and for the records that merely repeat the settings."""
    files = {}
    for path in folder.rglob("*.*"):
        name = path.relative_to(folder).as_posix()
        if name == "comparison.csv":
            files[name] = pd.read_csv(path).filter(regex="^(?!.*(_seconds|_mb|notes)$)").to_csv()
        elif name == "run.json":
            files[name] = json.loads(path.read_text())["description"]
        elif path.suffix != ".html":
            files[name] = path.read_bytes()
    return files


def with_keys(project, *changes):
    project = copy.deepcopy(project)
    for change in changes:
        for path, value in change.items():
            *parents, last = (int(part) if part.isdigit() else part for part in path.split("."))
            place = project
            for part in parents:
                place = place[part] if isinstance(part, int) else place.setdefault(part, {})
            place[last] = copy.deepcopy(value)
    return project


def assert_as_expected(expected, before, after, word):
    if expected == REFUSED:
        assert after.code != 0 and word in after.said, after.said
        return
    assert after.code == 0, after.said
    if expected == EFFECT:
        assert after.files != before.files
    elif expected == WARNED:
        warnings = [line for line in after.said.splitlines() if line.startswith("warning") and "no effect" in line]
        assert any(f"`{word}`" in warning for warning in warnings), after.said
    else:
        assert expected in (REPLACED, THREADS) and after.files == before.files


def assert_row(call, command, project, key, row):
    flags = dict.fromkeys(row.flags, True) if command == "run" else {}
    if row.is_about_the_method and command in ("compare", "validate"):
        flags = {"--methods": ""}  # the default, which has the project's own
    before = call(command, with_keys(project, row.before), flags)
    after = call(command, with_keys(project, row.before, row.after), flags)
    assert_as_expected(row.expected.get(command, EFFECT), before, after, row.word or key.partition(".")[2])


def keys_of(model):
    """``Section.key`` for each key of a schema, and of all the sections in it."""
    found = set()
    for name, field in model.model_fields.items():
        found.add(f"{model.__name__.removesuffix('Spec')}.{name}")
        kinds = [field.annotation]
        while kinds:
            kind = kinds.pop()
            kinds += typing.get_args(kind)
            if isinstance(kind, type) and issubclass(kind, pydantic.BaseModel):
                found |= keys_of(kind)
    return found


def test_every_key_has_a_row():
    rows = {key.split()[0] for key in table.PROJECT_KEYS | table.REGISTER_KEYS}
    assert rows == keys_of(ProjectSpec) | keys_of(RegisterSpec)
    of_steps = {f"{part}.{field.name}" for part, kind in _PARTS.items() for field in dataclasses.fields(kind)}
    assert set(table.STEP_KEYS) == of_steps - {"align.targets"}


def test_every_flag_has_a_row():
    """But for those of `census`, which takes no project: test_census.py tries each."""
    flags = {f"{command} {flag}" for command, own in commands().items() for flag in own if flag.startswith("--")}
    assert set(table.FLAGS) == {flag for flag in flags if not flag.endswith("--out") and not flag.startswith("census")}


@pytest.mark.parametrize("command", ["run", *table.STUDIES])
@pytest.mark.parametrize("key", table.PROJECT_KEYS)
def test_a_key(key, command, call):
    assert_row(call, command, table.PROJECT, key, table.PROJECT_KEYS[key])


@pytest.mark.parametrize("key", table.STEP_KEYS)
def test_a_key_of_a_step(key, call):
    assert_row(call, "run", table.PROJECT, key, table.STEP_KEYS[key])


@pytest.mark.parametrize("key", table.REGISTER_KEYS)
def test_a_key_of_a_register_project(key, call):
    row = table.REGISTER_KEYS[key]
    assert_row(call, "run", table.REGISTER, key, row)
    project = with_keys(table.REGISTER, row.before, row.after)
    assert call("check", project).code == call("run", project).code


@pytest.mark.parametrize("key", table.PROJECT_KEYS)
def test_check_and_convert_see_a_key_as_run_does(key, call, cli):
    row = table.PROJECT_KEYS[key]
    project = with_keys(table.PROJECT, row.before, row.after)
    flags = dict.fromkeys(row.flags, True)
    ran = call("run", project, flags)
    stopped_by_solver = "solver stopped" in ran.said
    assert call("check", project).code == (0 if stopped_by_solver else ran.code)
    converted = call("convert", project, again=True)
    if converted.code != 0:
        assert ran.code != 0 or "lose its forecast" in converted.said
        return
    assert cli("run", "out", "--out", "out/again", *flags)[0] == ran.code
    assert files_in(Path("out/again")) == ran.files


@pytest.mark.parametrize("name", table.FLAGS)
def test_a_flag(name, call, monkeypatch):
    (command, flag), row = name.split(), table.FLAGS[name]
    project = with_keys(table.PROJECT, row.project)
    before = call(command, project, row.beside)
    threads, work = set(), Runner.map

    def counting(runner, function, blocks, *arguments, **options):
        if len(blocks) > 1:
            threads.add(runner.workers)
        return work(runner, function, blocks, *arguments, **options)

    monkeypatch.setattr(Runner, "map", counting)
    after = call(command, project, row.beside | {flag: row.value}, again=True)
    assert_as_expected(row.expected, before, after, row.word)
    if row.expected == THREADS:
        assert threads == {row.value}


@pytest.mark.parametrize("flag", [name.split()[1] for name in table.FLAGS if name.startswith("run ")])
def test_a_flag_on_a_register_project(flag, call):
    row = table.REGISTER_FLAGS.get(flag)
    if row is None:
        word = flag.removeprefix("--").replace("-", "_")
        word = "solver" if word in ("tolerance", "max_iterations", "time_limit", "solver_option") else word
        row = table.Flag(table.FLAGS[f"run {flag}"].value, expected=REFUSED, word=word)
    after = call("run", table.REGISTER, {flag: row.value})
    assert_as_expected(row.expected, call("run", table.REGISTER), after, row.word)


REACHING = ["borrow", "pool", "prepare", "method", "rounding", "seed", "output"]
REACHING = [f"Project.{key}" for key in REACHING] + ["Named.options", "Named.options of a rounder", "Solver.tolerance"]


@pytest.mark.parametrize("folder", ["scenarios/later", "repopulate/anew"])
@pytest.mark.parametrize("key", REACHING)
def test_a_scenario_or_a_local_change_of_the_same_targets_is_the_base_again(key, folder, call):
    row = table.PROJECT_KEYS[key]
    sections = {"scenarios": [{"name": "later"}], "repopulate": [{"name": "anew", "mode": "replace"}]}
    files = call("run", with_keys(table.PROJECT, row.before, row.after, sections)).files

    def households(name):
        return [line.partition(b",")[2] for line in files[name].splitlines()]

    assert households(f"{folder}/households.csv") == households("households.csv")


def test_an_alignment_meets_the_prepared_targets(call):
    aligned = with_keys(table.PROJECT, table.ALIGNED)
    prepared = with_keys(aligned, {"prepare": ["person_totals"], "scenarios.0.targets.0.column": "more"})
    files = call("run", prepared).files
    in_scenario, at_the_end = (
        files[f"{name}/households.csv"].count(b"\n") for name in ("scenarios/later", "evolution/2027")
    )
    assert at_the_end == in_scenario < files["households.csv"].count(b"\n")


def test_withheld_columns_are_written_nowhere(call):
    output = {"output": {"household_columns": ["size"], "person_columns": ["age"]}, "sample.weight": "weight"}
    own_files = {"name": "theirs", "mode": "add", "households": "other_households.csv", "id": "id"}
    changes = {"repopulate": [{"name": "anew", "mode": "replace"}, own_files], "evolution.steps.0.set.wise": "age > 60"}
    files = call("run", with_keys(table.PROJECT, table.SCENARIO, table.EVOLUTION, output, changes)).files
    headers = {name: data.partition(b"\n")[0].decode().split(",") for name, data in files.items() if name != "run.json"}
    for name, header in headers.items():
        assert not {"income", "cars", "weight", "sample_weight", "sex", "role"} & set(header), name
    assert headers["repopulate/anew/households.csv"] == [
        "household_id",
        "district",
        "zone",
        "seed_household_id",
        "size",
    ]
    assert headers["evolution/2027/persons.csv"][-5:] == ["age", "wise", "mother_id", "father_id", "partner_id"]
    assert {"id", "key", "size"} <= set(headers["repopulate/theirs/households.csv"])


def test_a_column_that_is_withheld_or_new_is_not_passed_over_in_silence(call):
    keys = {
        "output.household_columns": ["size"],
        "demand.0.level": "cars",
        "scenarios.0.grow": {"rich": "income > 5e4"},
    }
    ran = call("run", with_keys(table.PROJECT, table.SCENARIO, table.DEMAND, keys))
    assert "`output` withholds cars" in ran.said
    assert ran.files["scenarios/later/households.csv"].partition(b"\n")[0].endswith(b"size,rich")


def test_a_register_column_cannot_be_both_own_and_shared(call):
    checked = call("check", with_keys(table.REGISTER, table.ESTIMATED, {"households.shared": ["age"]}))
    assert checked.code == 2 and "age is among both" in checked.said


def test_the_seed_flag_reaches_the_income_scenario(call):
    project = with_keys(
        table.REGISTER, table.INCOME, {"enumeration": "fractional", "income_scenario.transform": "income * 1e6 % 20"}
    )
    by_flag = call("run", project, {"--seed": 7}).files
    assert by_flag == call("run", project | {"seed": 7}).files != call("run", project).files


WEIGHTS = {"rounding": "none"}
ADJUST = {"repopulate": [{"name": "nudged", "mode": "adjust"}]}
STEP = "evolution.steps.0"
CANNOT_APPLY = [
    ("divergence", {"method": "linear", "divergence": "entropy"}),
    ("divergence", {"method": "ipu", "divergence": "chi_square"}),
    ("divergence_weights", {"method": "person_entropy", "divergence_weights": "income"}),
    ("importance", {"method": "pmedm", "targets.1.importance": 9}),
    ("loss", {"method": "quad", "targets.1.loss": "interval"}),
    ("standard_error", {"method": "quad", "targets.1.standard_error": 3}),
    ("categories", {"method": {"name": "quad", "options": {"categories": ["cars"]}}, "categories": "size"}),
    ("loss", {"targets.0.hard": True, "targets.0.loss": "squared"}),
    ("merge", {"targets.2.merge": {"size": {"small": [1]}}}),
    ("column", {"targets.2.column": "small"}),
    ("column", {"targets.3.column": "small"}),
    ("sheet", {"targets.1.file": {"file": "totals.csv", "sheet": "old"}}),
    ("encoding", {"targets.1.file": {"file": "book.xlsx", "sheet": "old", "encoding": "cp1250"}}),
    ("person_link", {"sample.persons": None, "sample.person_link": "id", "targets": table.PROJECT["targets"][:1]}),
    ("person_columns", {"sample.persons": None, "output.person_columns": [], "targets": table.PROJECT["targets"][:1]}),
    ("household_columns", WEIGHTS | {"output.household_columns": ["size"]}),
    ("effort", {"rounding": {"name": "none", "options": {"effort": 2}}}),
    ("seed", WEIGHTS | {"seed": 4}),
    ("weights: whole", WEIGHTS | table.DEMAND | {"demand.0.weights": "whole"}),
    ("year", table.SCENARIO | {"scenarios.0.year": 2026}),
    ("year", table.ALIGNED | {"scenarios.0.year": 2050}),
    ("scale", table.SCENARIO | {"scenarios.0.scale": {"persons": 2}}),
    ("scale", table.SCENARIO | {"scenarios.0.scale": 2, "scenarios.0.inherit": False}),
    ("persons", table.CHANGE | {"repopulate.0.persons": "absent.csv"}),
    ("set_partner", table.EVOLUTION | {f"{STEP}.set_partner": {"age": 1}}),
    ("number", table.EVOLUTION | {"evolution.links.number": "member"}),
    ("method", ADJUST | {"method": "linear"}),
    ("keep", table.EVOLUTION | {"evolution.keep": [2050]}),
    ("set", table.EVOLUTION | {f"{STEP}.effect": "death", f"{STEP}.rate": 0.1}),
    (
        "link",
        table.EVOLUTION
        | {STEP: {"name": "s", "part": "choice", "column": "c", "utilities": {"a": 0}, "link": "probit"}},
    ),
]


@pytest.mark.parametrize("command", ["check", "run"])
@pytest.mark.parametrize(("word", "keys"), CANNOT_APPLY)
def test_a_key_that_cannot_apply_beside_another_is_named(word, keys, command, call):
    assert_as_expected(WARNED, None, call(command, with_keys(table.PROJECT, keys)), word)


@pytest.mark.parametrize(
    ("word", "command", "flags"),
    [
        ("max_iterations", "run", {"--method": "least_absolute", "--max-iterations": 1}),
        ("tolerance", "run", {"--method": "quad", "--solver": "active-set", "--tolerance": 0.1}),
        ("populationsim_names", "run", {"--rounding": "none", "--populationsim-names": True}),
        ("seeds", "compare", {"--roundings": "none", "--seeds": "1,2"}),
    ],
)
def test_a_flag_that_cannot_apply_beside_another_is_named(word, command, flags, call):
    assert_as_expected(WARNED, None, call(command, table.PROJECT, flags), word)


def test_a_project_with_nothing_amiss_has_no_such_warning(call):
    everything = with_keys(table.PROJECT, table.ALIGNED, table.DEMAND, table.CHANGE)
    ran = call("run", everything)
    assert ran.code == 0 and "no effect" not in ran.said


@pytest.mark.parametrize(
    ("word", "keys"),
    [
        ("newton", {"solver": "nweton"}),
        ("tolerance", {"solver": {"tolerance": -1}}),
        ("harmonise", {"prepare": ["harmonize"]}),
        ("softness", {"prepare": [{"name": "soften", "options": {"softnes": 1}}]}),
        ("nobody", {"prepare": [{"name": "soften", "options": {"targets": ["nobody"]}}]}),
        ("lower", {"method": {"name": "logit", "options": {"lower": 2}}}),
        ("convert_persons", {"method": "ipf"}),
        ("own solver", {"method": "ipu", "solver": "scs"}),
        ("quadratic", {"solver": "osqp"}),
        ("whole weights", {"integer": True}),
        ("limits of the method", {"method": {"name": "logit", "options": {"upper": 1.01}}, "targets.1.hard": True}),
        ("whole households", {"bounds": {"min_ratio": 0.99, "max_ratio": 1.01}}),
        ("effort", {"method": "popgen", "rounding": {"name": "popgen", "options": {"effort": 1}}}),
        ("incme", {"output.household_columns": ["incme"]}),
        ("incme", table.SCENARIO | {"scenarios.0.grow": {"income": "incme * 2"}}),
        ("carz", table.DEMAND | {"demand.0.utilities.car": "carz"}),
        ("county", table.DEMAND | {"demand.0.level": "county"}),
        ("999", table.CHANGE | {"repopulate.0.zones": [999]}),
        ("zone", table.CHANGE | {"repopulate.0.households": "households.csv", "repopulate.0.id": "id"}),
        ("agee", table.EVOLUTION | {f"{STEP}.where": "agee > 1"}),
        ("between 0 and 1", table.EVOLUTION | {f"{STEP}.rate": 1.5}),
        ("years", table.EVOLUTION | {"evolution.last_year": 2000}),
        ("agee", table.EVOLUTION | {f"{STEP}.set": {"agee": "age + 1"}}),
        ("rates", table.DEMAND | {"demand.0.rates": {"trips": "1"}}),
        ("grown", table.EVOLUTION | {"evolution.adult": "grown"}),
    ],
)
def test_check_refuses_what_run_does(word, keys, call):
    checked, ran = (call(command, with_keys(table.PROJECT, keys)) for command in ("check", "run"))
    assert checked.code == ran.code != 0 and word in checked.said and word in ran.said
