"""Find a project, and read it in whichever form it has."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Any

from popopt import formats, labels
from popopt.errors import InputError, with_warnings
from popopt.formats.contents import PROJECT_FILE, Contents, RegisterContents, Source
from popopt.formats.inputs import Files
from popopt.formats.popgen import read_popgen
from popopt.formats.populationsim import read_populationsim

_USUAL = (PROJECT_FILE, "popopt.yml", "configs/settings.yaml", "settings.yaml", "configuration.yaml")


def read_project(path: Path) -> tuple[Contents | RegisterContents, Source]:
    began = time.perf_counter()
    files = Files()
    with with_warnings(files.findings.warnings):
        settings_file = _settings_file(path)
        contents = _read(settings_file, files.settings(settings_file), files)
    inputs = tuple(dict.fromkeys(files.paths))
    return contents, Source(_name(path), inputs, tuple(files.findings.warnings), time.perf_counter() - began)


def _read(path: Path, settings: dict[str, Any], files: Files) -> Contents | RegisterContents:
    if "version" not in settings and {"input_table_list", "geographies", "seed_geography"} & set(settings):
        return read_populationsim(path, settings, files)
    if "version" not in settings and isinstance(settings.get("project"), dict):
        return read_popgen(path, settings, files)
    if settings.get("kind") == "register":
        return formats.read_register(path, settings, files)
    return formats.read_native(path, settings, files)


def _name(path: Path) -> str:
    path = Path(os.path.abspath(path))
    if path.is_dir():
        return path.name
    return path.parent.name if path.name == PROJECT_FILE else path.stem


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
