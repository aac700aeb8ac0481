"""Sums of controls that are equal in any population, and the places where their targets are not."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled, Level


@dataclass(frozen=True)
class Column:
    """A control and its values."""

    name: str
    level: int
    values: np.ndarray  # by area; NaN where unspecified
    margin: np.ndarray | float
    hard: bool


def columns_of(compiled: Compiled) -> list[Column]:
    cells, order = compiled.cells, np.argsort(compiled.cells.control, kind="stable")
    ids = np.split(order, np.cumsum(np.bincount(cells.control))[:-1])
    return [
        Column(control.name, control.level, cells.value[own], cells.margin[own], bool(cells.hard[own].any()))
        for control, own in zip(compiled.controls, ids, strict=True)
    ]


def gram_of(compiled: Compiled) -> np.ndarray:
    """Products of the incidence columns over the usable types. Zero for limits and ratios, which settle no sum."""
    gram = np.zeros((len(compiled.controls),) * 2)
    for block in compiled.blocks:
        incidence = block.incidence.astype(float) * compiled.is_total
        gram += incidence.T @ incidence
    return gram


def identities(gram: np.ndarray, columns: Sequence[Column]) -> Iterator[np.ndarray]:
    """Coefficients c with ``incidence @ c = 0``: one for each control that those before it determine.

    Finer levels come first, and then hard controls, so each identity is as local and as short as it can be.
    """
    length = np.sqrt(np.diag(gram))
    basis: list[int] = []
    inverse = np.zeros((0, 0))  # of the Cholesky factor of the basis
    for k in sorted(np.flatnonzero(length).tolist(), key=lambda k: (-columns[k].level, not columns[k].hard)):
        along = inverse @ (gram[basis, k] / length[basis] / length[k])
        rest, weights = 1 - along @ along, inverse.T @ along
        if rest > 1e-11:
            inverse = np.block([[inverse, np.zeros((len(basis), 1))], [np.append(-weights, 1) / np.sqrt(rest)]])
            basis.append(k)
            continue
        coefficients = np.zeros(len(length))
        coefficients[basis], coefficients[k] = -weights * length[k] / length[basis], 1
        near = np.abs(coefficients - np.round(coefficients)) < 1e-6
        yield np.where(near, np.round(coefficients), coefficients)


def conflicts(gram: np.ndarray, columns: Sequence[Column], levels: Sequence[Level]) -> Iterator[str]:
    """A message for each identity that the targets break."""
    for coefficients in identities(gram, columns):
        terms = [(coefficients[k], columns[k]) for k in np.flatnonzero(coefficients).tolist()]
        top = min(column.level for _, column in terms)
        sides, slack = np.zeros((2, len(levels[top].areas))), 0.0
        names: tuple[list[str], list[str]] = [], []
        for factor, column in terms:
            side, own = int(factor < 0), levels[column.level]
            sides[side] += abs(factor) * own.summed(column.values, levels[top])
            slack = slack + abs(factor) * own.summed(np.broadcast_to(column.margin, len(own.areas)), levels[top])
            name = column.name if column.level == top else f"{column.name} (by {own.name})"
            names[side].append(name if abs(factor) == 1 else f"{abs(factor):.4g} {name}")
        gap = np.nan_to_num(np.abs(sides[0] - sides[1]))
        broken = np.flatnonzero(gap > slack + 1e-6 + 1e-12 * np.nan_to_num(sides[0]))
        if len(broken):
            worst = broken[np.argsort(-gap[broken], kind="stable")]
            cases = [f"{levels[top].place(a)} ({' against '.join(labels.told_apart(*sides[:, a]))})" for a in worst[:3]]
            more = f" and {len(worst) - 3:,} more" if len(worst) > 3 else ""
            yield (
                f"conflict: {_sum_of(names[0])} should equal {_sum_of(names[1])}, but they differ by "
                f"{labels.amount(gap[broken].sum())} in all: in {', '.join(cases)}{more}."
            )


def _sum_of(names: list[str]) -> str:
    return " + ".join(names if len(names) <= 6 else [*names[:2], "...", names[-1]]) or "0"
