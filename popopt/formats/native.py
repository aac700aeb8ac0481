"""Read a native project."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from popopt import labels
from popopt.files.spellings import with_keys_as_typed
from popopt.formats import schema
from popopt.formats.contents import Contents
from popopt.formats.forecast_project import read_future
from popopt.formats.inputs import Files, Places
from popopt.formats.native_parts import DIVERGENCES, Reader, build
from popopt.formats.outlines import read_outlines
from popopt.model.bounds import Bounds
from popopt.model.declaration import require_pool
from popopt.model.geography import Geography
from popopt.output.options import Output
from popopt.synthesis.problem import Problem
from popopt.synthesis.settings import Settings


def read_native(path: Path, content: dict[str, Any], places: Places, files: Files) -> Contents:
    spec = schema.validate(schema.ProjectSpec, content, path.name)
    reader = Reader.of(path, spec, places, files)
    problem = _problem(reader, spec, path.name)
    settings = _settings(spec)
    if spec.geography is not None and spec.geography.outlines is not None and problem.geography is not None:
        paths = [places.data_file(reader.folder, name) for name in spec.geography.outlines.file]
        outlines = read_outlines(paths, spec.geography.outlines, problem.geography, files.findings)
        files.paths += [path for path in paths if path.is_file()]
        settings = replace(settings, output=replace(settings.output, outlines=outlines))
    return Contents(problem, settings, read_future(reader, spec, problem), spec.description)


def _problem(reader: Reader, spec: schema.ProjectSpec, source: str) -> Problem:
    findings = reader.files.findings
    sample = reader.sample(spec.sample)
    geography = crosswalk = None
    if spec.geography is not None:
        with findings.collect():
            crosswalk = reader.table(spec.geography.crosswalk)
            geography = Geography(crosswalk, **spec.geography.given("crosswalk", "outlines"))
    targets = reader.targets(spec.targets)
    plain_keys = ("integer", "categories", "divergence_weights", "scale_prior", "borrow", "pool")
    parts = {name: getattr(spec, name) for name in plain_keys}
    with findings.collect(source):
        require_pool(spec.pool)
    with findings.collect(source):
        parts["bounds"] = Bounds(**spec.bounds.given() if spec.bounds else {})
    with findings.collect(source):
        if spec.divergence is not None:
            parts["divergence"] = build(DIVERGENCES, spec.divergence)
    with findings.collect():
        if spec.base is not None and sample is not None:
            table = with_keys_as_typed(reader.table(spec.base.file), sample.id)
            parts["base"] = table.set_index(labels.column_name(table, sample.id)).rename_axis(columns=spec.base.by)
    if findings.errors or sample is None:
        levels = spec.geography.levels if spec.geography else []
        raise reader.files.incomplete(sample, geography, targets, crosswalk, levels)
    return Problem(sample, geography, targets, **parts)


def _settings(spec: schema.ProjectSpec) -> Settings:
    given: dict[str, Any] = {}
    if spec.method is not None:
        given |= {"method": spec.method.name, "options": spec.method.options}
    elif spec.divergence is None:
        given["method"] = "entropy"
    if spec.solver is not None:
        given |= {"solver": spec.solver.name, "solver_options": spec.solver.options}
        given |= spec.solver.given("name", "options")
    if spec.rounding is not None:
        given |= {"rounding": spec.rounding.name, "rounding_options": spec.rounding.options}
    if spec.output is not None:
        given["output"] = Output(**spec.output.model_dump(exclude_unset=True))
    return Settings(prepare=tuple((step.name, step.options) for step in spec.prepare), seed=spec.seed, **given)
