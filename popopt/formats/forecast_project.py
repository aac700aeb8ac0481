"""Read the sections of a project file that are about the future."""

from __future__ import annotations

import re
from dataclasses import fields
from functools import partial
from typing import Any, get_type_hints

import pydantic

from popopt import forecast, labels, registry
from popopt.errors import Findings, InputError, no_effect
from popopt.files.yaml_file import valued
from popopt.forecast.enumeration import rates
from popopt.forecast.evolution import Course
from popopt.forecast.repopulation import reaching_beyond, within, zones_to_fill
from popopt.forecast.steps import Step
from popopt.formats import schema
from popopt.formats.contents import Demand, Future, LocalChange, Scenario
from popopt.formats.native_parts import Reader
from popopt.synthesis.problem import Problem

_PARTS: dict[str, Any] = {
    name.lower(): getattr(forecast, name)
    for name in ("Transition", "Total", "Choice", "Market", "Split", "Match", "Align")
}


def read_future(reader: Reader, spec: schema.ProjectSpec, base: Problem) -> Future:
    findings = reader.files.findings
    names: list[str] = []
    scenarios, local_changes = [], []
    for own in [*spec.scenarios, *spec.repopulate]:
        with findings.collect(f"{_noun(own)} {own.name!r}"):
            if not re.fullmatch(r"\w[\w .+-]*", own.name) or labels.find_column(names, own.name) is not None:
                raise InputError(
                    "its name becomes a folder's, so it must be unique, and of letters, digits and . + - _ alone."
                )
            names.append(own.name)
            problem, own_names = _problem(reader, spec, own, base)
            if isinstance(own, schema.RepopulateSpec):
                local_changes.append(_local_change(reader, own, problem, own_names))
            elif isinstance(own, schema.YearSpec):
                scenarios.append(Scenario(own.name, problem, own.year, own.grow))
    demand = read_demand(spec.demand, findings)
    course = None if spec.evolution is None else read_course(reader, spec.evolution, scenarios)
    findings.raise_errors()
    _warn_of_unused_years(scenarios, course, findings)
    return Future(scenarios, demand, local_changes, course)


def read_demand(specs: list[schema.DemandSpec], findings: Findings) -> list[Demand]:
    models = []
    for own in specs:
        with findings.collect(f"demand {own.name}"):
            if bool(own.utilities) == bool(own.rates):
                raise InputError("give either `utilities`, for a logit model, or `rates`.")
            model = forecast.logit(own.utilities) if own.utilities else rates(own.rates)
            models.append(Demand(own.name, model, own.of, own.level, own.weights == "whole"))
    return models


def _noun(own: schema.ScenarioSpec) -> str:
    return "local change" if isinstance(own, schema.RepopulateSpec) else "scenario"


def _warn_of_unused_years(scenarios: list[Scenario], course: Course | None, findings: Findings) -> None:
    is_aligned = course is not None and any(isinstance(step, forecast.Align) for step in course.steps)
    last_of_year = {own.year: own.name for own in scenarios}
    for own in scenarios:
        if own.year is not None and not is_aligned:
            findings.warn(f"scenario {own.name}: " + no_effect(["year"], "no evolution has a step `align`"))
        elif own.year is not None and last_of_year[own.year] != own.name:
            findings.warn(f"scenario {own.name}: " + no_effect(["year"], f"{last_of_year[own.year]} has the same"))


def _local_change(reader: Reader, own: schema.RepopulateSpec, problem: Problem, own_names: set[str]) -> LocalChange:
    def warn(message: str) -> None:
        reader.files.findings.warn(f"local change {own.name}: {message}")

    existing = None
    if own.households is not None:
        persons = None if own.persons is None else reader.table(own.persons)
        existing = forecast.Residents(
            reader.table(own.households), persons, id=own.id, person_id=own.person_id, weight=None
        )
    elif unused := [key for key in ("persons", "id", "person_id") if key in own.given()]:
        warn(no_effect(unused, "without `households` it starts from the base population"))
    zones = own.zones
    if own.mode != "adjust":
        # Where it has targets of its own, those that it inherits do not widen it.
        is_local = own.targets and own.scale == 1
        zones = zones_to_fill(problem, zones, own_names if is_local else None)
    if zones is not None:
        if beyond := reaching_beyond(problem, zones):
            warn(f"the targets {labels.some(beyond)} are not used in areas that reach beyond its `zones`.")
        problem = within(problem, zones)
    return LocalChange(own.name, own.mode, problem, existing)


def read_course(reader: Reader, spec: schema.EvolutionSpec, scenarios: list[Scenario]) -> Course:
    years = {own.year: own.problem for own in scenarios if own.year is not None}
    steps = []
    for number, step in enumerate(spec.steps, 1):
        with reader.files.findings.collect(f"evolution step {step.get('name', number)!r}"):
            steps.append(_step(reader, dict(step), years))
    return Course(
        steps, range(spec.first_year, spec.last_year + 1), spec.adult, spec.keep, forecast.Links(**spec.links.given())
    )


def _problem(
    reader: Reader, spec: schema.ProjectSpec, own: schema.ScenarioSpec, base: Problem
) -> tuple[Problem, set[str]]:
    """With the names of the targets that are its own."""
    in_base = {target.name: given for target, given in zip(base.targets, spec.targets, strict=True)}
    targets = reader.targets([_with_inherited_keys(target, in_base) for target in own.targets])
    replaced = {target.name for target in targets}
    if own.inherit and isinstance(own.scale, dict):
        is_unused = bool(replaced & set(own.scale))
    else:
        is_unused = own.scale != 1 and (not own.inherit or replaced >= set(in_base))
    if is_unused:
        reason = "it applies only to targets that are inherited and not replaced"
        reader.files.findings.warn(f"{_noun(own)} {own.name}: " + no_effect(["scale"], reason))
    problem = forecast.scenario(base, targets, own.scale) if own.inherit else base.replace(targets=targets)
    return problem, replaced


def _with_inherited_keys(target: schema.TargetSpec, in_base: dict[str, schema.TargetSpec]) -> schema.TargetSpec:
    """A target with the name of one of the base's needs only the keys that differ."""
    if target.name not in in_base:
        if target.file is None and target.value is None:
            raise InputError(f"the base has no target {target.name!r}. {labels.suggest(target.name, in_base)}")
        return target
    # The base's values come one way, and this target's may come another.
    superseded = []
    if target.value is not None:
        superseded += ["file", "column", "columns"]
    if target.file is not None:
        superseded.append("value")
    if target.column is not None:
        superseded.append("columns")
    if target.columns is not None:
        superseded.append("column")
    return schema.TargetSpec.model_construct(**in_base[target.name].given(*superseded) | target.given())


def _step(reader: Reader, given: dict[str, Any], years: dict[int, Problem]) -> Step:
    part = given.pop("part", None)
    parts = [*_PARTS, *registry.parts_of_evolution()]
    if not isinstance(part, str) or part not in parts:
        raise InputError(f"there is no part {part!r}. {labels.suggest(part, parts)}")
    kind, rate = _PARTS.get(part, forecast.Custom), given.pop("rate", 1.0)
    given = {key: value if key in ("name", "column") else valued(value) for key, value in given.items()}
    known = [field.name for field in fields(kind) if field.name not in ("targets", "function")]
    hints = get_type_hints(kind)
    more: dict[str, Any] = {}
    if kind is forecast.Custom:
        found = registry.find_part_of_evolution(part)
        options = found.checked({key: given.pop(key) for key in list(given) if key not in known})
        more["function"] = partial(found.function, **options)
    try:
        for key, value in given.items():
            if key not in known:
                raise InputError(f"unknown key `{key}`. {labels.suggest(key, known)}")
            given[key] = pydantic.TypeAdapter(hints[key], config={"coerce_numbers_to_str": True}).validate_python(value)
        key = "rate"
        rate = (
            reader.table(schema.FileSpec.model_validate(rate))
            if isinstance(rate, dict)
            else pydantic.TypeAdapter(float | str).validate_python(valued(rate))
        )
        if part == "align" and not years:
            raise InputError("aligning needs scenarios that have a `year`.")
        if part == "align":
            more["targets"] = years
        return kind(**given, **more, rate=rate)
    except pydantic.ValidationError as error:
        raise InputError(f"`{key}` is not valid: {error.errors()[0]['msg']}.") from None
    except TypeError as error:
        raise InputError(f"a key is missing: {str(error).rpartition(': ')[2]}. Add it.") from None
