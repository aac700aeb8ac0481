"""The data behind the report's map and its look-up of zones. explorer.js shows them."""

from __future__ import annotations

import base64
import json
import zlib

import numpy as np

from popopt import labels
from popopt.compile.arrays import REGION, Compiled
from popopt.output.options import Outlines
from popopt.output.outcome import Outcome
from popopt.report.page import Section
from popopt.report.verdict import in_reading_order

_MOST_CELLS = 500_000  # which take up to 2.5 MB of the page


def explorer_section(outcome: Outcome, outlines: Outlines | None) -> Section:
    compiled = outcome.compiled
    depth = _deepest_that_fits(compiled)
    if outlines is not None and outlines.level not in compiled.zones.columns[:depth]:
        outlines = None
    text = "Type a zone's id, to see its targets against its results."
    if outlines is not None:
        text = "Choose what the map shows. Click a zone, or type its id, to see its targets against its results."
    if depth < len(compiled.zones.columns):
        text += f" There are too many of {labels.some(compiled.zones.columns[depth:])} for one page: fit.csv has each."
    levels = compiled.levels[: depth + 1]
    columns, controls = [], []
    for k in in_reading_order(compiled):
        control = compiled.controls[k]
        is_ratio = bool((~np.isnan(compiled.cells.asked[compiled.slots[:, k]])).any())
        controls.append(
            {"name": control.name, "level": min(control.level, depth), "ratio": is_ratio, "sum": control.is_sum}
        )
        columns.append(_values(outcome, int(k), min(control.level, depth), is_ratio))
    head = {
        "controls": controls,
        "levels": [
            {
                "name": level.name or REGION,
                "areas": [*map(labels.text, level.areas)],
                "parents": level.parents(above).tolist(),
            }
            for level, above in zip(levels, [levels[0], *levels], strict=False)
        ],
        "map": None,
    }
    if outlines is not None:
        level = compiled.level_named(outlines.level)
        paths = [outlines.paths.get(labels.text(area), "") for area in level.areas]
        head["map"] = {"level": list(compiled.zones).index(outlines.level) + 1, "paths": paths}  # type: ignore[assignment]
    # Numbers that are stored byte by byte, first bytes first, pack far better.
    planes = np.hstack(columns).astype("<f8").ravel().view(np.uint8).reshape(-1, 8).T
    packed = [base64.b64encode(zlib.compress(own, 3)).decode() for own in (json.dumps(head).encode(), planes.tobytes())]
    title = "Look up a zone" if outlines is None else "Map, and zone by zone"
    return Section(title, text, explorer={"head": packed[0], "numbers": packed[1], "has_map": outlines is not None})


def _deepest_that_fits(compiled: Compiled) -> int:
    for depth in range(len(compiled.levels) - 1, 0, -1):
        if sum(len(compiled.levels[min(control.level, depth)].areas) for control in compiled.controls) <= _MOST_CELLS:
            return depth
    return 0


def _values(outcome: Outcome, control: int, depth: int, is_ratio: bool) -> np.ndarray:
    """(4, areas) the target, the result less the target, the miss and the tolerance, summed to this depth."""
    compiled, cells = outcome.compiled, outcome.compiled.cells
    own = compiled.levels[compiled.controls[control].level]
    ids = np.zeros(len(own.areas), int)
    ids[own.area_of_zone] = compiled.slots[:, control]
    target = np.where(np.isnan(cells.asked[ids]), cells.value[ids], cells.asked[ids])
    gap = outcome.results[ids] - np.nan_to_num(target)
    tolerance = np.zeros(len(ids)) if is_ratio else cells.margin[ids] + outcome.margins_of_error[ids]
    values = np.array([target, gap, outcome.miss[ids], tolerance])
    if own is not compiled.levels[depth]:
        values[3] = 0
        count = own.summed(np.ones(len(ids)), compiled.levels[depth]) if is_ratio else 1
        values = np.array([own.summed(row, compiled.levels[depth]) for row in values]) / count
    return values if is_ratio else np.round(values * 16) / 16  # sixteenths have few bits
