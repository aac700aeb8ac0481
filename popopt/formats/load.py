"""Find a project, and read it in whichever form it has."""

from __future__ import annotations

import os
import time
from pathlib import Path

from popopt import formats, labels
from popopt.errors import InputError, with_warnings
from popopt.formats.contents import PROJECT_FILE, Contents, RegisterContents, Source
from popopt.formats.inputs import Files, Places
from popopt.formats.popgen import read_popgen
from popopt.formats.populationsim.configuration import is_populationsim
from popopt.formats.populationsim.reader import read_populationsim

_USUAL = (PROJECT_FILE, "popopt.yml", "configs/settings.yaml", "settings.yaml", "configuration.yaml")


def read_project(path: Path, places: Places) -> tuple[Contents | RegisterContents, Source]:
    began = time.perf_counter()
    files = Files()
    with with_warnings(files.findings.warnings):
        places = _found(places, path if path.is_dir() else path.parent)
        contents = _read(_settings_file(path, places), places, files)
    inputs, warnings = tuple(dict.fromkeys(files.paths)), tuple(files.findings.warnings)
    return contents, Source(_name(path), inputs, warnings, time.perf_counter() - began, tuple(files.notes))


def _found(places: Places, project: Path) -> Places:
    """A relative path is from the working folder, or else from the project's."""

    def found(path: Path) -> Path:
        for own in (path, project / path):
            if own.exists():
                return own
        raise InputError(f"{path} exists neither here nor in {project}. Check the path.")

    config, data = (tuple(map(found, paths)) for paths in (places.config, places.data))
    return Places(config, data, places.base and found(places.base), places.base_output and found(places.base_output))


def _read(path: Path, places: Places, files: Files) -> Contents | RegisterContents:
    settings = files.settings(path)
    if "version" not in settings and is_populationsim(settings):
        return read_populationsim(path, places, files)
    places.refuse("config", "base", "base_output", reason="this is no PopulationSim project")
    if "version" not in settings and isinstance(settings.get("project"), dict):
        return read_popgen(path, settings, places, files)
    if settings.get("kind") == "register":
        return formats.read_register(path, settings, places, files)
    return formats.read_native(path, settings, places, files)


def _name(path: Path) -> str:
    path = Path(os.path.abspath(path))
    if path.is_dir():
        return path.name
    return path.parent.name if path.name == PROJECT_FILE else path.stem


def _settings_file(path: Path, places: Places) -> Path:
    if path.is_file():
        return path
    if not path.is_dir():
        raise InputError(f"{path} does not exist. Give a project file or its folder.")
    for candidate in (*(folder / "settings.yaml" for folder in places.config), *(path / name for name in _USUAL)):
        if candidate.is_file():
            return candidate
    found = sorted([*path.glob("*.yaml"), *path.glob("*.yml")])
    found = found or sorted([*path.glob("config*/settings.yaml"), *path.glob("config*/*/settings.yaml")])
    if len(found) != 1:
        others = (
            f"Name one of {labels.some(file.relative_to(path).as_posix() for file in found)}."
            if found
            else "Try `popopt example town DIR`."
        )
        raise InputError(f"{path} has neither {PROJECT_FILE} nor configs/settings.yaml. {others}")
    return found[0]
