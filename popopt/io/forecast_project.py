"""Read the sections of a project file that are about the future."""

from __future__ import annotations

import re
from dataclasses import dataclass, fields
from typing import Any, get_type_hints

import pydantic

from popopt import forecast, labels
from popopt.errors import InputError
from popopt.forecast.steps import Step
from popopt.io import schema
from popopt.io.native import Reader
from popopt.model.problem import Problem

_PARTS: dict[str, Any] = {
    name.lower(): getattr(forecast, name)
    for name in ("Transition", "Total", "Choice", "Market", "Split", "Match", "Align")
}


@dataclass(frozen=True, eq=False)
class Plan:
    spec: schema.ProjectSpec
    problems: dict[str, Problem]  # of each scenario and each local change, by name
    existing: dict[str, forecast.Residents]  # of the local changes that bring a population of their own
    steps: list[Step]


def read_plan(reader: Reader, spec: schema.ProjectSpec, base: Problem) -> Plan:
    findings, problems, existing, steps = reader.files.findings, dict[str, Problem](), {}, []
    for own in [*spec.scenarios, *spec.repopulate]:
        with findings.collect(f"scenario {own.name!r}"):
            if not re.fullmatch(r"\w[\w .+-]*", own.name) or labels.find_column(problems, own.name) is not None:
                raise InputError(
                    "its name becomes a folder's, so it must be unique, and of letters, digits and . + - _ alone."
                )
            problems[own.name] = _problem(reader, spec, own, base)
            if isinstance(own, schema.RepopulateSpec) and own.households is not None:
                existing[own.name] = forecast.Residents(
                    reader.table(own.households),
                    own.persons and reader.table(own.persons),
                    **own.model_dump(include={"id", "person_id"}),
                )
    years = {own.year: problems[own.name] for own in spec.scenarios if own.year is not None and own.name in problems}
    for number, step in enumerate(spec.evolution.steps if spec.evolution else (), 1):
        with findings.collect(f"evolution step {step.get('name', number)!r}"):
            steps.append(_step(reader, dict(step), years))
    findings.raise_errors()
    return Plan(spec, problems, existing, steps)


def _problem(reader: Reader, spec: schema.ProjectSpec, own: schema.ScenarioSpec, base: Problem) -> Problem:
    """A target with the name of one of the base's needs only the keys that differ."""
    named, merged = {target.name: given for target, given in zip(base.targets, spec.targets, strict=True)}, []
    for target in own.targets:
        inherited = (
            named[target.name].given("value", *["file"] * (target.value is not None)) if target.name in named else {}
        )
        if not inherited and target.file is None and target.value is None:
            raise InputError(f"the base has no target {target.name!r}. {labels.suggest(target.name, named)}")
        merged.append(schema.TargetSpec.model_construct(**inherited | target.given()))
    targets = reader.targets(merged)
    return forecast.scenario(base, targets, own.scale) if own.inherit else base.replace(targets=targets)


def _step(reader: Reader, given: dict[str, Any], years: dict[int, Problem]) -> Step:
    part = given.pop("part", None)
    if not isinstance(part, str) or part not in _PARTS:
        raise InputError(f"there is no part {part!r}. {labels.suggest(part, _PARTS)}")
    kind, rate = _PARTS[part], given.pop("rate", 1.0)
    known, hints = [field.name for field in fields(kind) if field.name != "targets"], get_type_hints(kind)
    try:
        for key, value in given.items():
            if key not in known:
                raise InputError(f"unknown key `{key}`. {labels.suggest(key, known)}")
            given[key] = pydantic.TypeAdapter(hints[key], config={"coerce_numbers_to_str": True}).validate_python(value)
        key = "rate"
        rate = (
            reader.table(schema.FileSpec.model_validate(rate))
            if isinstance(rate, dict)
            else pydantic.TypeAdapter(float | str).validate_python(rate)
        )
        if part == "align" and not years:
            raise InputError("aligning needs scenarios that have a `year`.")
        return kind(**given, rate=rate, **{"targets": years} if part == "align" else {})
    except pydantic.ValidationError as error:
        raise InputError(f"`{key}` is not valid: {error.errors()[0]['msg']}.") from None
    except TypeError as error:
        raise InputError(f"a key is missing: {str(error).rpartition(': ')[2]}. Add it.") from None
