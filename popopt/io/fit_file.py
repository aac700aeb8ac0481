"""Saved fits, version 1."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from popopt.errors import InputError
from popopt.io import archive
from popopt.model.fit import Fit
from popopt.model.sample import Sample
from popopt.solvers.solution import Weights

VERSION = 1


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    compiled, solution, sample = fit._compiled, fit._solution, fit._compiled.sample
    if not all(w.divergence is None or archive.is_known(w.divergence) for w in solution.weights):
        # A user's own divergence is code, which a file never holds. Its weights are stored whole.
        solution = replace(solution, weights=tuple(Weights(matrix) for _, matrix in fit._matrices()))
    arguments = {name: getattr(sample, name) for name in ("id", "weight", "seed_area", "group_quarters", "person_link")}
    tables = {"households": None if sample.persons_only else sample.records, "persons": sample.persons}
    content = {
        "format": "popopt-fit", "version": VERSION, "sample": tables | arguments, "ids": sample.ids,
        "compiled": replace(compiled, sample=None), "solution": solution,  # type: ignore[arg-type]
        "method": fit.method, "times": dict(fit.times), "rounding": fit._rounding,
    }  # fmt: skip
    try:
        archive.write(Path(path), content)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}). Choose another path.") from None


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read what `Fit.save` wrote. The fit can be inspected, rounded and used as a start; its ``problem`` is None."""
    try:
        if (version := archive.read(Path(path), "version")) != VERSION:
            raise InputError(f"{path} is a fit of version {version}, and this popopt reads {VERSION}. Upgrade popopt.")
        content = archive.read(Path(path))
        if content["sample"]["id"] is None:
            table = "persons" if content["sample"]["households"] is None else "households"
            content["sample"][table].index = content["ids"]
        compiled = replace(content["compiled"], sample=Sample(**content["sample"]))
        return Fit(compiled, content["solution"], content["method"], content["times"], None, content["rounding"])
    except archive.FAULTS as error:
        raise InputError(f"{path} is not a saved fit ({error}). Check the path, or save the fit again.") from None
