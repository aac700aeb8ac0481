"""How good a fit is, by the size of its misses."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import REGION, Compiled
from popopt.output.outcome import Outcome
from popopt.report.page import FAIR, GOOD, POOR, shown

_CLOSE, _FAR = 1.0, 10.0  # per cent of a control's targets
_MARGINS_OF_A_SUM = 2  # by chance, one sum in a thousand lies further off
SCALE = (
    f"The fit is called close if no control is off by more than {_CLOSE:g}%, and poor if one is off by over {_FAR:g}%. "
    "For that, each cell is allowed its interval and one record for rounding, and nine in ten must lie inside their "
    "margins of error, and their sum inside twice its own."
)


def by_control(outcome: Outcome) -> pd.DataFrame:
    compiled, miss = outcome.compiled, outcome.miss
    cells, specified = compiled.cells, compiled.cells.specified

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells.control, np.where(specified, values, 0))

    def overall(values: np.ndarray) -> np.ndarray:
        """The sum over the areas, or for a ratio the mean."""
        is_known = ~np.isnan(outcome.results)
        is_ratio = summed(~np.isnan(cells.asked)) > 0
        return summed(np.where(is_known, values, 0)) / np.where(is_ratio, np.maximum(summed(is_known), 1), 1)

    largest = np.zeros(len(compiled.controls))
    np.maximum.at(largest, cells.control, miss)
    size = np.maximum(summed(np.abs(cells.value) + cells.extent), compiled.control_scales)
    allowed = outcome.margins_of_error + (compiled.cell_scales if outcome.rounded is not None else 0)
    # One true value in ten lies outside its 90% margin, so as many results may.
    is_by_chance = (summed(outcome.margins_of_error) > 0) & (summed(miss > allowed) <= 0.1 * summed(specified))
    beyond = np.where(is_by_chance, 0, summed(np.maximum(miss - allowed, 0)))
    # Misses that all go one way can each lie inside a margin, and their sum far outside its own.
    signed = np.where(outcome.margins_of_error > 0, np.sign(np.nan_to_num(outcome.results - cells.stated)) * miss, 0)
    beyond = np.maximum(beyond, np.abs(summed(signed)) - _MARGINS_OF_A_SUM * np.sqrt(summed(allowed**2)))
    tolerances = _tolerances(*map(summed, (cells.margin, outcome.margins_of_error, specified, cells.side)))
    table = pd.DataFrame(
        {
            "Control": [control.name for control in compiled.controls],
            "Target": overall(cells.stated),
            "Result": overall(outcome.results).round(2),
            "Miss": summed(miss).round(2),
            "Miss, %": (100 * summed(miss) / size).round(2),
            "Largest miss": largest.round(2),
            "Beyond allowance, %": (100 * beyond / size).round(2),
            "Cells": summed(specified),
            "Cells missed": summed(miss > 0),
            "Level": [compiled.levels[control.level].name or REGION for control in compiled.controls],
            "Kind": np.where(summed(cells.hard) > 0, "hard", "soft"),
            "Tolerance": tolerances,
        }
    )
    return table.take(in_reading_order(compiled))


def in_reading_order(compiled: Compiled) -> list[int]:
    """The controls as declared, with a table's categories by the numbers in them: 5-9, 10-14, 20."""

    def place(k: int) -> tuple:
        control = compiled.controls[k]
        pieces = re.split(r"(\d{1,15})", " ".join(map(labels.text, control.categories)))
        is_named = any(isinstance(own, str) for own in control.categories)
        return control.target, [int(own) if i % 2 else own for i, own in enumerate(pieces) if is_named], control.order

    return sorted(range(len(compiled.controls)), key=place)


def _tolerances(intervals: np.ndarray, margins: np.ndarray, cells: np.ndarray, sides: np.ndarray) -> list[str]:
    """In words, from sums over each control's cells."""
    words = []
    for interval, margin, count, side in zip(intervals, margins, cells, sides, strict=True):
        own = ["at least" if side > 0 else "at most"] if side else []
        for total, name in ((interval, "interval"), (margin, "margin")):
            if total > 0:
                own.append(f"{name} ±{shown(float(f'{total / count:.3g}'))}")
        words.append(", ".join(own))
    return words


def graded(outcome: Outcome, controls: pd.DataFrame) -> tuple[str, str]:
    """The grade, and the sentence that gives it."""
    cells = int(outcome.compiled.cells.specified.sum())
    is_sound = outcome.converged and not outcome.miss[outcome.compiled.cells.hard].any()
    if not outcome.miss.any():
        return GOOD if is_sound else FAIR, f"All {cells:,} target cells are met."
    beyond = controls["Beyond allowance, %"]
    worst = controls.loc[beyond.idxmax()]
    if beyond.max() <= _CLOSE:
        allowance = "their margins of error" if outcome.margins_of_error.any() else "rounding"
        sentence = f"no control is more than {_CLOSE:g}% off, beyond {allowance}."
        return (GOOD, f"A close fit: {sentence}") if is_sound else (FAIR, f"A fit with reservations, though {sentence}")
    grade, limit = (POOR, _FAR) if beyond.max() > _FAR else (FAIR, _CLOSE)
    others = int((beyond > limit).sum()) - 1
    more = f", and {others:,} more of the {len(controls):,} controls over {limit:g}%" if others else ""
    return grade, f"A {grade} fit: {worst['Control']} is {worst['Miss, %']:,.1f}% off{more}."
