"""The commands that study a project, from its files to theirs. Each returns the lines to print."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from popopt.errors import InputError, no_effect, with_warnings
from popopt.evaluate.comparison import compare
from popopt.evaluate.contenders import MethodName, MethodSpec
from popopt.evaluate.noise import Noise, sampling_noise
from popopt.evaluate.tradeoff import SOFTNESS, tradeoff
from popopt.evaluate.validation import validate
from popopt.files.output_folder import OutputFolder
from popopt.files.tables import read_table
from popopt.files.writers import write_frame
from popopt.formats.contents import Contents, Future, RegisterContents, Source
from popopt.formats.inputs import Places
from popopt.formats.load import read_project
from popopt.output.options import Output
from popopt.output.tables import Place
from popopt.project import register_stages
from popopt.project.job import Job, Warn
from popopt.project.loading import read_with_sample
from popopt.project.register import job_of
from popopt.report.study_pages import comparison_page, deviations, run_names, tradeoff_page, validation_page
from popopt.runner import Progress
from popopt.synthesis.problem import faults_of
from popopt.synthesis.settings import NO_ROUNDING

_COMPARED = ("entropy", "quad", "ipu", "hipf")
_VALIDATED = ("entropy", "ipu", "hipf")


class Study:
    """Where a list of methods, rounders or seeds is empty, or a seed is None, the project's own is used."""

    def __init__(
        self, contents: Contents, source: Source, out: Path, progress: Progress, warn: Warn, **overrides: Any
    ) -> None:
        self.contents = contents
        self.settings = self.contents.settings.replace(**overrides)
        self.problem = self.settings.lending(self.contents.problem)
        self.job = Job(source, self.settings, progress, warn)
        self.out = out
        self.progress = progress

    @staticmethod
    def at(path: Path, places: Places, out: Path, progress: Progress, warn: Warn, **overrides: Any) -> Study:
        return Study(*read_with_sample(path, places), out, progress, warn, **overrides)

    def compare(
        self,
        methods: Sequence[str],
        grid: Mapping[str, Mapping[str, list[Any]]],
        *,
        roundings: Sequence[str],
        seeds: Sequence[int],
        others: Sequence[Path],
        flags: Mapping[str, Any],
    ) -> list[str]:
        """``grid`` has the values to try of each method's options, and ``flags`` is what run.json says of the call."""
        with self._folder("compare", flags) as place:
            is_whole = set(roundings) != {NO_ROUNDING} if roundings else self.settings.is_whole
            if seeds and not is_whole:
                self.job.warn([no_effect(["seeds"], "weights involve no chance")])
            are_distinct = len({path.name for path in others}) == len(others)
            table = compare(
                self.problem,
                self._methods(methods, _COMPARED, grid),
                roundings=roundings or [None],
                seeds=seeds or [self.settings.seed],
                others={path.name if are_distinct else str(path): read_table(path) for path in others},
                progress=self.progress,
                settings=self.settings,
            )
            self._warn_of_notes(table)
            write_frame(place("comparison.csv"), table)
            page = comparison_page(f"Methods compared: {self.job.source.name}", table, self.job.warnings)
            page.write(place("report.html"))
        columns = ["status", "total_abs_error", "weighted_abs_error", "effective_sample_size", "fit_seconds"]
        shown = table.reindex(columns=columns).set_axis(run_names(table).rename(None))
        return [shown.round(1).to_string(na_rep="-")]

    def validate(
        self,
        households: Path,
        persons: Path | None,
        methods: Sequence[str],
        grid: Mapping[str, Mapping[str, list[Any]]],
        *,
        seeds: Sequence[int],
        flags: Mapping[str, Any],
        **design: Any,
    ) -> list[str]:
        """``design`` has the sample rate or the back-cast, the noise, the attributes and the level."""
        seeds = seeds or [self.settings.seed]
        with self._folder("validate", {**design, "seeds": seeds, **flags}) as place:
            result = validate(
                self.problem,
                read_table(households),
                None if persons is None else read_table(persons),
                self._methods(methods, _VALIDATED, grid),
                seeds=seeds,
                progress=self.progress,
                settings=self.settings,
                **design,
            )
            self._warn_of_notes(result.runs)
            for name, table in {"validation": result.scores, "wins": result.wins, "runs": result.runs}.items():
                write_frame(place(f"{name}.csv"), table)
            title = f"Validation against a known population: {self.job.source.name}"
            page = validation_page(title, result.summary, result.wins, result.scores, result.runs, self.job.warnings)
            page.write(place("report.html"))
        return [result.summary.round(4).to_string(index=False, na_rep="-"), *deviations(result.runs)]

    def tradeoff(
        self, softness: Sequence[float], targets: Sequence[str], folds: int, flags: Mapping[str, Any]
    ) -> list[str]:
        settings = self.settings
        with self._folder("tradeoff", {**flags, "seed": settings.seed}) as place:
            if settings.is_whole and settings.rounding is not None:
                self.job.warn([no_effect(["rounding"], "`popopt tradeoff` scores the fractional weights")])
            if settings.seed != 0 and not folds:
                self.job.warn([no_effect(["seed"], "there are no folds to draw")])
            result = tradeoff(
                self.problem,
                softness or SOFTNESS,
                targets,
                folds=folds,
                seed=settings.seed,
                progress=self.progress,
                settings=settings,
            )
            self.job.warn(result.warnings)
            write_frame(place("tradeoff.csv"), result.curve)
            write_frame(place("shadow_prices.csv"), result.prices)
            title = f"Targets against the sample: {self.job.source.name}"
            page = tradeoff_page(title, result.curve, result.prices, result.priced_at, result.best, self.job.warnings)
            page.write(place("report.html"))
        shown = result.curve.filter(["softness", "weighted_abs_error", "divergence", "holdout_error"])
        return [shown.round(3).to_string(index=False, na_rep="-"), page.verdict, *page.reasons[:-1]]

    def noise(self, quantities: Sequence[str], of: str, replicates: int, flags: Mapping[str, Any]) -> list[str]:
        settings = self.settings
        with self._folder("noise", flags) as place:
            if not settings.is_whole:
                reason = f"noise is that of whole households, so they are drawn by {settings.made_whole().rounder.name}"
                self.job.warn([no_effect(["rounding: none"], reason)])
            fit = settings.solve(self.problem)
            self.job.warn(fit.warnings)
            named = {text: text for text in quantities}
            result = sampling_noise(fit, named, of=of, replicates=replicates, seed=settings.seed, settings=settings)
            return _write_noise(result, place)

    @contextmanager
    def _folder(self, command: str, flags: Mapping[str, Any]) -> Iterator[Place]:
        job = self.job
        expected = [] if command == "noise" else ["report.html"]
        with with_warnings(job.warnings), OutputFolder(self.out, command, expected) as folder:
            with job.stage(command):
                job.warn([*job.source.warnings, *self.settings.validate()])
                job.warn(faults_of(self.problem))
                unused = self.contents.future.sections
                if replace(self.settings.output, helper_columns=(), outlines=None) != Output():
                    unused.insert(0, "output")
                if unused:
                    job.warn([no_effect(unused, f"`popopt {command}` studies the base, and writes no population")])
                yield folder.file
            folder.record = job.record({**flags, "project": self.settings.record()}, {}, self.contents.description)

    def _methods(
        self, names: Sequence[str], usual: Sequence[str], grid: Mapping[str, Mapping[str, list[Any]]]
    ) -> list[MethodSpec]:
        """Each method with every combination of the values given for its options."""
        own = self.settings.method
        chosen: list[MethodName] = list(names or usual)
        if not names and own not in chosen:
            chosen.insert(0, own)
        for name in grid:
            if name not in chosen:
                raise InputError(f"an option is given for {name!r}, which is not among the methods. Add it there.")
        specs: list[MethodSpec] = []
        for method in dict.fromkeys(chosen):
            options = grid.get(str(method), {})
            specs += [(method, dict(zip(options, values, strict=True))) for values in product(*options.values())]
        return specs

    def _warn_of_notes(self, runs: pd.DataFrame) -> None:
        self.job.warn(note for note in runs["notes"] if note)


def study_noise(path: Path, places: Places, out: Path, progress: Progress, warn: Warn, **flags: Any) -> list[str]:
    """For a project of either kind. The flags are ``quantities``, ``of``, ``replicates`` and ``rounding``."""
    contents, source = read_project(path, places)
    quantities, of, replicates = flags["quantities"], flags["of"], flags["replicates"]
    if not isinstance(contents, RegisterContents):
        study = Study(contents, source, out, progress, warn, rounding=flags["rounding"])
        return study.noise(quantities, of, replicates, flags)
    job = job_of(contents, source, {"rounding": flags["rounding"]}, progress, warn)
    with with_warnings(job.warnings), OutputFolder(out, "noise", []) as folder:
        if unused := contents.future.sections:
            job.warn([no_effect(unused, "`popopt noise` studies the base, and writes no population")])
        base = replace(contents, future=Future())
        result = register_stages.noise(base, job, {text: text for text in quantities}, of, replicates)
        folder.record = job.record({**flags, "project": contents.record}, {}, contents.description)
        return _write_noise(result, folder.file)


def _write_noise(noise: Noise, place: Place) -> list[str]:
    write_frame(place("noise_by_zone.csv"), noise.zones)
    write_frame(place("noise_bands.csv"), noise.bands)
    return [noise.bands.to_string(index=False, float_format="{:.1%}".format)]
