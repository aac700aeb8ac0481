"""What a fit and a population both do: sum themselves up, write their files, and show in a notebook."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from popopt.compile.programme import Programme
from popopt.errors import InputError
from popopt.files.output_folder import OutputFolder
from popopt.files.record import run_record
from popopt.files.writers import write_frame
from popopt.model.declaration import Declaration
from popopt.output.options import Output
from popopt.output.outcome import Outcome
from popopt.output.saved_fit import SavedFit, write_fit
from popopt.output.summary import figures, summary_lines
from popopt.output.tables import Place, file_names, write_tables
from popopt.report.notebook import notebook_html
from popopt.report.run_page import run_page
from popopt.runner import Runner
from popopt.solvers.whole_problem import WholeProblem


class Papers(NamedTuple):
    """What is written of a result besides its tables."""

    saved: SavedFit
    warnings: tuple[str, ...]
    changes: pd.DataFrame | None  # to the targets, by the steps of preparation
    output: Output  # as the project that made it asks
    declared: Declaration | None  # None for weights that were loaded or given


class Presented(ABC):
    @property
    @abstractmethod
    def _outcome(self) -> Outcome: ...

    @property
    @abstractmethod
    def _papers(self) -> Papers: ...

    def summary(self) -> str:
        """The lines that `popopt run` prints: what was made, and which targets gave way."""
        return "\n".join(summary_lines(self._outcome))

    @property
    def lending(self) -> pd.DataFrame:
        """By ``seed_area``: its ``own_records`` and ``lent_records``, its ``pool`` share and its ``households``.

        ``lent_prior`` and ``lent`` are the shares of its prior and of the result that are records of other areas.
        """
        return self._outcome.lending.copy()

    def write_report(self, path: str | os.PathLike[str], title: str = "Population synthesis") -> None:
        """Write the report: one HTML page that needs no other file."""
        papers = self._papers
        page = run_page(title, self._outcome, papers.warnings, changes=papers.changes, outlines=papers.output.outlines)
        try:
            page.write(Path(path))
        except OSError as error:
            raise InputError(f"cannot write {path} ({error.strerror}). Choose another path.") from None

    def write(
        self,
        folder: str | os.PathLike[str],
        *,
        format: str | None = None,
        household_columns: Sequence[str] | None = None,
        person_columns: Sequence[str] | None = None,
        populationsim_names: bool | None = None,
        save_fit: bool | None = None,
    ) -> None:
        """Write the output folder as `popopt run` does: the tables, fit.csv, report.html and run.json.

        An option that is None is that of the project which made this, if one did. The default is CSV with all
        columns. An option that cannot apply is refused.
        """
        outcome, papers = self._outcome, self._papers
        options: dict[str, Any] = {
            "format": format,
            "household_columns": household_columns,
            "person_columns": person_columns,
            "populationsim_names": populationsim_names,
            "save_fit": save_fit,
        }
        given = {name: value for name, value in options.items() if value is not None}
        whole = outcome.rounded is not None
        if unused := Output(**given).check(outcome.compiled, whole):
            raise InputError(f"{unused[0]} Leave it out.")
        output = replace(papers.output, **given)
        with OutputFolder(Path(folder), "run", file_names(output, whole)) as staged:
            write_tables(outcome, output, staged.file, Runner())
            write_papers(self, output, staged.file)
            self.write_report(staged.file("report.html"))
            settings: dict[str, Any] = {"method": outcome.method, "rounding": "none", "format": output.format}
            if outcome.rounded is not None:
                settings |= {"rounding": outcome.rounded.rounder, "seed": outcome.rounded.seed}
            staged.record = run_record({}, settings, figures(outcome), papers.warnings, papers.saved.times)

    def _repr_html_(self) -> str:
        return notebook_html(self._outcome, self._papers.warnings)


def outcome_of(result: Presented) -> Outcome:
    """The arrays behind a fit or a population. This is no attribute, so that their layout is not promised to users."""
    return result._outcome


def changes_of(result: Presented) -> pd.DataFrame | None:
    return result._papers.changes


def write_papers(result: Presented, output: Output, place: Place) -> None:
    """The changes to the targets, if there was a step that could make any; and the fit and the model if asked for."""
    papers = result._papers
    if papers.changes is not None:
        write_frame(place("changes.csv"), papers.changes)
    if output.save_fit:
        write_fit(place("fit.popopt"), papers.saved)
    if output.model is not None and papers.declared is not None:
        WholeProblem(Programme.of(papers.declared), in_households=True).write(place(f"model.{output.model}"))
