"""A project: a problem, how to solve it, and what to write."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from popopt import labels
from popopt.compile.compiler import compiled_of
from popopt.errors import with_warnings
from popopt.formats.contents import Contents, Source
from popopt.output.options import Output
from popopt.project.checking import plan_run
from popopt.project.job import Job, Warn
from popopt.project.result import Result
from popopt.project.run import run_project
from popopt.runner import Progress
from popopt.synthesis.checks.thin_samples import pooling_advice
from popopt.synthesis.problem import Problem
from popopt.synthesis.settings import Settings

# The fields that are settings of the same name and form.
_SETTINGS = ("method", "options", "rounding", "rounding_options", "seed", "prepare", "output")


@dataclass(frozen=True, eq=False, repr=False)
class Project:
    """What `load_project` returns."""

    problem: Problem
    method: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    solver: Mapping[str, Any] = field(default_factory=dict)  # keyword arguments of `Problem.solve`
    rounding: str | None = None
    rounding_options: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    prepare: tuple[tuple[str, Mapping[str, Any]], ...] = ()  # steps that change the targets before solving
    output: Output = field(default_factory=Output)
    warnings: tuple[str, ...] = ()
    inputs: tuple[Path, ...] = ()
    _as_read: Contents | None = None
    _source: Source = field(default_factory=Source)

    def __repr__(self) -> str:
        return f"Project {self._source.name!r}: {self.describe()}"

    @property
    def settings(self) -> Settings:
        """All that says how to solve, round and write, as one value to hand to `compare` and the other studies.

        ``settings.replace(...)`` takes the overrides of `run`.
        """
        return Settings(**{name: getattr(self, name) for name in _SETTINGS}, **self.solver)

    @property
    def notes(self) -> tuple[str, ...]:
        """Of the settings that only steer another tool's own solvers, and so have no effect here."""
        return self._source.notes

    def describe(self) -> str:
        """Its size, in words."""
        compiled = compiled_of(self.problem)
        parts = {"sample record": compiled.sample, "zone": compiled.zones, "control": compiled.controls}
        listed = ", ".join(labels.counted(len(part), noun) for noun, part in parts.items())
        return f"{listed} and {labels.counted(len(compiled.listed), 'target cell')}"

    def prepared(self) -> Problem:
        """The problem after the ``prepare`` steps."""
        return self.settings.prepared(self.problem)

    def check(self, **overrides: Any) -> tuple[str, ...]:
        """All warnings about the files, the problem and the settings. Raises on all that `run` would refuse."""
        job = self._job(overrides)
        with with_warnings(job.warnings):
            plan_run(self._contents(), job)
        return (*job.warnings, *pooling_advice(job.settings.lending(self.problem)))

    def run(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        progress: Progress | None = None,
        warn: Warn | None = None,
        **overrides: Any,
    ) -> Result:
        """Do all that `popopt run` does, and return the result. Files are written only if ``out`` names a folder.

        Parameters
        ----------
        progress, warn
            Called with ``(stage, done, total)`` as the work goes on, and with each list of new warnings.
        overrides
            The flags of the command: ``method``, ``options``, ``solver``, ``tolerance``, ``max_iterations``,
            ``time_limit``, ``solver_options``, ``start``
            (a fit or its file), ``borrow``, ``pool``, ``harmonise``, ``rounding``, ``rounding_options``, ``seed``,
            ``replicates``, ``format``, ``populationsim_names``, ``save_fit``, ``workers`` and ``client`` (a Dask
            client or its address). Also the file's ``prepare``, and the keys of its ``output``.
        """
        job = self._job(overrides, progress, warn)
        is_as_read = self._as_read is not None and self._as_read.problem is self.problem
        with with_warnings(job.warnings):
            return run_project(self._contents(), job, None if out is None else Path(out), may_resume=is_as_read)

    def _contents(self) -> Contents:
        if self._as_read is None:
            return Contents(self.problem, self.settings)
        return replace(self._as_read, problem=self.problem, settings=self.settings)

    def _job(self, overrides: Mapping[str, Any], progress: Progress | None = None, warn: Warn | None = None) -> Job:
        source = replace(self._source, inputs=self.inputs, warnings=self.warnings)
        return Job(source, self.settings.replace(**overrides), progress, warn)


def project_of(contents: Contents, source: Source) -> Project:
    return Project(
        contents.problem,
        **{name: getattr(contents.settings, name) for name in _SETTINGS},
        solver=contents.settings.solver_arguments,
        warnings=source.warnings,
        inputs=source.inputs,
        _as_read=contents,
        _source=source,
    )
