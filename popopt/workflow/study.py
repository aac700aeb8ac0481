"""What the commands that study a project have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from popopt.io.load import load_project
from popopt.io.output_folder import OutputFolder
from popopt.io.project import Project
from popopt.io.writers import write_frame
from popopt.model.problem import Problem
from popopt.workflow.request import Clock, input_hashes, project_name, versions

if TYPE_CHECKING:
    from popopt.report.page import Page


@dataclass(frozen=True)
class Study:
    name: str
    project: Project
    problem: Problem
    warnings: tuple[str, ...]
    _folder: OutputFolder

    def write(self, tables: Mapping[str, pd.DataFrame], page: Page | None = None) -> None:
        for name, table in tables.items():
            write_frame(self._folder.file(f"{name}.csv"), table)
        if page is not None:
            page.write(self._folder.file("report.html"))


@contextmanager
def study(
    command: str, path: Path, out: Path, settings: dict[str, Any], warn: Callable[[Iterable[str]], None]
) -> Iterator[Study]:
    clock = Clock()
    with OutputFolder(out, command, [] if command == "noise" else ["report.html"]) as folder, clock(command):
        project = load_project(path)
        warn(warnings := project.check())
        yield Study(project_name(path), project, project.prepared(), warnings, folder)
        folder.record = {
            "versions": versions(),
            "inputs": input_hashes(project.inputs),
            "settings": settings,
            "warnings": warnings,
            "times": clock,
        }
