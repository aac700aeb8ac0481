"""From a path to a project of either kind."""

from __future__ import annotations

import os
from pathlib import Path

from popopt import formats
from popopt.errors import InputError
from popopt.formats.contents import Contents, RegisterContents, Source
from popopt.formats.load import read_project
from popopt.project.job import Warn
from popopt.project.project import Project, project_of
from popopt.project.register import RegisterProject


def load_project(path: str | os.PathLike[str]) -> Project:
    """Read a native, PopulationSim or PopGen project, given its settings file or its folder."""
    return project_of(*read_with_sample(Path(path)))


def load_register_project(path: str | os.PathLike[str]) -> RegisterProject:
    """Read a project of the kind ``register``. Like a `Project`, it has ``check`` and ``run``."""
    project = load_any(Path(path))
    if not isinstance(project, RegisterProject):
        raise InputError(f"{path} is no register project. Use load_project.")
    return project


def load_any(path: Path) -> Project | RegisterProject:
    contents, source = read_project(path)
    if isinstance(contents, RegisterContents):
        return RegisterProject(contents, source)
    return project_of(contents, source)


def read_with_sample(path: Path) -> tuple[Contents, Source]:
    contents, source = read_project(path)
    if isinstance(contents, RegisterContents):
        raise InputError(
            f"{path} is a register project, which has no sample to reweight. "
            "Use `popopt run`, or load_register_project."
        )
    return contents, source


def convert(path: Path, out: Path, warn: Warn) -> str:
    """Write a project in the native form. Returns its size, in words."""
    contents, source = read_with_sample(path)
    warn(source.warnings)
    described = project_of(contents, source).describe()
    formats.write_project(contents, out)
    return described
