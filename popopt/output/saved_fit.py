"""Saved fits, version 4.

The fields of `_CLASSES` are stored by name. A change to them is a change of the format, and needs a migration here.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from popopt.compile.arrays import Block, Compiled, Control, Level
from popopt.compile.cells import Cells
from popopt.compile.ratio import Ratio
from popopt.errors import InputError
from popopt.files import archive
from popopt.model.divergences import ChiSquare, Entropy, Logit, SquaredShares
from popopt.model.sample import Sample
from popopt.output.outcome import Outcome
from popopt.solvers.solution import Solution, Weights

VERSION = 4
_DIVERGENCES = (Entropy, ChiSquare, Logit, SquaredShares)
_CLASSES = (Level, Control, Cells, Block, Compiled, Ratio, Solution, Weights, *_DIVERGENCES)
_SAMPLE_ARGUMENTS = ("id", "weight", "seed_area", "group_quarters", "person_link", "person_number")


class SavedFit(NamedTuple):
    outcome: Outcome
    times: Mapping[str, float]
    rounding: str | None  # the method's own rounder


def _cells_of_version_3(**stored: np.ndarray) -> Cells:
    """They did not keep their standard errors."""
    return Cells(**stored, error=np.zeros(len(stored["value"])))


def _cells_of_version_2(**stored: np.ndarray) -> Cells:
    """They had no ratio."""
    zero = np.zeros(len(stored["value"]))
    return _cells_of_version_3(**stored, asked=zero + np.nan, extent=zero)


def _control_of_version_2(**stored: Any) -> Control:
    return Control(**stored, is_total=True)


def _cells_of_version_1(**stored: np.ndarray) -> Cells:
    """They had no relative loss, and no one-sided target."""
    zero = np.zeros(len(stored["value"]))
    return _cells_of_version_2(**stored, relative=zero, relative_priority=zero, aim=zero + 1, side=zero.astype(np.int8))


def _control_of_version_1(**stored: Any) -> Control:
    """Which targets made one table was not kept, so each is a table of its own."""
    return _control_of_version_2(**stored, table=stored["target"], is_sum=stored["scale"] != 1)


def _solution_of_version_1(**stored: Any) -> Solution:
    """Its prices were the multipliers themselves."""
    return Solution(**stored, multipliers=stored["prices"])


_SINCE_VERSION_1 = {"Cells": _cells_of_version_1, "Control": _control_of_version_1, "Solution": _solution_of_version_1}
_SINCE_VERSION_2 = {"Cells": _cells_of_version_2, "Control": _control_of_version_2}
_NOW = archive.makers_of(_CLASSES)
# Blocks before version 4 have no `pool_share`, and take its default.
_MAKERS = {1: _NOW | _SINCE_VERSION_1, 2: _NOW | _SINCE_VERSION_2, 3: _NOW | {"Cells": _cells_of_version_3}, 4: _NOW}


def write_fit(path: str | os.PathLike[str], saved: SavedFit) -> None:
    compiled, solution = saved.outcome.compiled, saved.outcome.solution
    sample = compiled.sample
    if not all(own.divergence is None or type(own.divergence) in _DIVERGENCES for own in solution.weights):
        # A user's own divergence is code, which a file never holds. Its weights are stored whole.
        solution = replace(solution, weights=tuple(Weights(matrix) for _, matrix in saved.outcome.matrices()))
    tables = {"households": None if sample.persons_only else sample.records, "persons": sample.persons}
    content = {
        "format": "popopt-fit",
        "version": VERSION,
        "sample": tables | {name: getattr(sample, name) for name in _SAMPLE_ARGUMENTS},
        "ids": sample.ids,
        "compiled": replace(compiled, sample=None),  # type: ignore[arg-type]
        "solution": solution,
        "method": saved.outcome.method,
        "times": dict(saved.times),
        "rounding": saved.rounding,
    }
    try:
        archive.write(Path(path), content, _CLASSES)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}). Choose another path.") from None


def read_fit(path: str | os.PathLike[str]) -> SavedFit:
    try:
        version = archive.read(Path(path), {}, "version")
        if version not in _MAKERS:
            raise InputError(f"{path} is a fit of version {version}, and this popopt reads {VERSION}. Upgrade popopt.")
        content = archive.read(Path(path), _MAKERS[version])
        arguments = content["sample"]
        if arguments["id"] is None:
            records = "persons" if arguments["households"] is None else "households"
            arguments[records].index = content["ids"]
        compiled = replace(content["compiled"], sample=Sample(**arguments))
        outcome = Outcome(compiled, content["solution"], content["method"])
        return SavedFit(outcome, content["times"], content["rounding"])
    except archive.FAULTS as error:
        raise InputError(f"{path} is not a saved fit ({error}). Check the path, or save the fit again.") from None
