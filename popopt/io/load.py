"""Find a project, and read it in whichever form it has."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from popopt import labels
from popopt.errors import InputError
from popopt.io.files import Files
from popopt.io.project import Project

PROJECT_FILE = "popopt.yaml"
_USUAL = (PROJECT_FILE, "popopt.yml", "configs/settings.yaml", "settings.yaml", "configuration.yaml")


def load_project(path: str | os.PathLike[str]) -> Project:
    """Read a native, PopulationSim or PopGen project, given its settings file or its folder."""
    project = load_any(Path(path))
    if not isinstance(project, Project):
        raise InputError(
            f"{path} is a register project, which has no sample to reweight. Use `popopt run`, or popopt.register."
        )
    return project


def load_any(path: Path) -> Any:
    path, files = _settings_file(path), Files()
    try:
        project = _read(path, files.settings(path), files)
    except InputError as error:
        error.warnings = tuple(files.findings.warnings)
        raise
    return replace(project, warnings=tuple(files.findings.warnings), inputs=tuple(dict.fromkeys(files.paths)))


def _read(path: Path, settings: dict[str, Any], files: Files) -> Any:
    if "version" not in settings and {"input_table_list", "geographies", "seed_geography"} & set(settings):
        from popopt.io.populationsim import read_populationsim

        return read_populationsim(path, settings, files)
    if "version" not in settings and isinstance(settings.get("project"), dict):
        from popopt.io.popgen import read_popgen

        return read_popgen(path, settings, files)
    from popopt.io import native, schema

    if settings.get("kind") == "register":
        from popopt.io.register_project import RegisterSpec, read_register

        return read_register(path, schema.validate(RegisterSpec, settings, path.name), files)
    return native.read_native(path, schema.validate(schema.ProjectSpec, settings, path.name), files)


def _settings_file(path: Path) -> Path:
    if path.is_file():
        return path
    if not path.is_dir():
        raise InputError(f"{path} does not exist. Give a project file or its folder.")
    for name in _USUAL:
        if (path / name).is_file():
            return path / name
    found = sorted([*path.glob("*.yaml"), *path.glob("*.yml")])
    if len(found) != 1:
        others = (
            f"Name one of {labels.some(file.name for file in found)}." if found else "Try `popopt example town DIR`."
        )
        raise InputError(f"{path} has neither {PROJECT_FILE} nor configs/settings.yaml. {others}")
    return found[0]
