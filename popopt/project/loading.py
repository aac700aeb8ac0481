"""From a path to a project of either kind."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from popopt import formats, labels
from popopt.errors import InputError
from popopt.files.yaml_file import read_value
from popopt.formats.contents import Contents, Future, RegisterContents, Source
from popopt.formats.inputs import Places
from popopt.formats.load import read_project
from popopt.project.job import Warn
from popopt.project.project import Project, project_of
from popopt.project.register import RegisterProject

Where = str | os.PathLike[str]


def load_project(
    path: Where,
    *,
    config: Where | Sequence[Where] = (),
    data: Where | Sequence[Where] = (),
    base: Where | None = None,
    base_output: Where | None = None,
) -> Project:
    """Read a native, PopulationSim or PopGen project, given its settings file or its folder.

    ``data`` has folders of tables, in place of the project's own, and ``config`` PopulationSim's folders of settings.
    The first that has a file gives it. A repop run builds on the project ``base``, and on the households in its
    ``base_output``, by default its folder ``output``.
    """
    return project_of(*read_with_sample(Path(path), places_of(config, data, base, base_output)))


def places_of(
    config: Where | Sequence[Where] | None = None,
    data: Where | Sequence[Where] | None = None,
    base: Where | None = None,
    base_output: Where | None = None,
) -> Places:
    def paths(given: Where | Sequence[Where] | None) -> tuple[Path, ...]:
        return (Path(given),) if isinstance(given, str | os.PathLike) else tuple(map(Path, given or ()))

    return Places(paths(config), paths(data), *(None if own is None else Path(own) for own in (base, base_output)))


def option_value(text: str) -> object:
    """A value on the command line, as the project file would give it. Raises `ValueError` if it is none."""
    return read_value(text)


def load_register_project(path: Where, *, data: Where | Sequence[Where] = ()) -> RegisterProject:
    """Read a project of the kind ``register``. Like a `Project`, it has ``check`` and ``run``."""
    project = load_any(Path(path), places_of(data=data))
    if not isinstance(project, RegisterProject):
        raise InputError(f"{path} is no register project. Use load_project.")
    return project


def load_any(path: Path, places: Places) -> Project | RegisterProject:
    contents, source = read_project(path, places)
    if isinstance(contents, RegisterContents):
        return RegisterProject(contents, source)
    return project_of(contents, source)


def read_with_sample(path: Path, places: Places) -> tuple[Contents, Source]:
    contents, source = read_project(path, places)
    if isinstance(contents, RegisterContents):
        raise InputError(
            f"{path} is a register project, which has no sample to reweight. "
            "Use `popopt run`, or load_register_project."
        )
    return contents, source


def convert(path: Path, places: Places, out: Path, warn: Warn) -> str:
    """Write a project in the native form. Returns its size, in words."""
    contents, source = read_with_sample(path, places)
    warn(source.warnings)
    if apart := [own.name for own in contents.future.scenarios if own.is_whole is not None]:
        warn([f"only the first scenario is converted. To convert {labels.some(apart)}, put it first."])
        contents = replace(contents, future=Future())
    described = project_of(contents, source).describe()
    formats.write_project(contents, out)
    return described
