"""Join the outlines that a project names to its zones."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import Findings, InputError
from popopt.files.outlines import NoMapLibraries, read_features, svg_paths
from popopt.formats.schema import OutlinesSpec
from popopt.model.expression import Expression, Scope
from popopt.model.geography import Geography
from popopt.output.options import Outlines


def read_outlines(
    paths: Sequence[Path], spec: OutlinesSpec, geography: Geography, findings: Findings
) -> Outlines | None:
    try:
        parts = [read_features(path, spec.layer) for path in paths]
    except NoMapLibraries as error:
        findings.warn(f"the report has no maps: {error}")
        return None
    source = labels.some(path.name for path in paths)
    fields = pd.concat([part.fields for part in parts], ignore_index=True)
    fields.attrs["source"] = source
    shapes = np.concatenate([part.shapes for part in parts])
    if spec.where is not None:
        is_kept = Expression(spec.where).mask(Scope.of(fields))
        if not is_kept.any():
            raise InputError(f"no feature of {source} meets the outlines' `where`, {spec.where}. Correct it.")
        fields, shapes = fields[is_kept], shapes[is_kept]
    level, key = _joining(fields, spec, geography, source)
    areas = geography.zones[level].unique()
    area = labels.match(fields[key], areas)
    drawn = [""] * len(areas)
    for own, path in zip(area[area >= 0], svg_paths(shapes[area >= 0], parts[0].is_in_degrees), strict=True):
        drawn[own] += path
    if not any(drawn):
        raise InputError(f"{source} has no polygon for any {level}. Give outlines, and not points or lines.")
    if lacking := [name for name, path in zip(areas, drawn, strict=True) if not path]:
        guess = f" The ids are taken from its field {key!r}; if that is wrong, give `id`." if spec.id is None else ""
        findings.warn(f"{source} has no outline of {level} {labels.some(lacking)}, so the maps leave them out.{guess}")
    if (several := np.bincount(area[area >= 0], minlength=len(areas)) > 1).any():
        findings.warn(
            f"{source} has several features for {level} {labels.some(areas[several])}, and all are drawn. "
            "If some are of another place, choose with `where`."
        )
    as_given = spec.given() | {"file": [str(path.absolute()) for path in paths]}
    return Outlines(level, dict(zip(map(labels.text, areas), drawn, strict=True)), as_given)


def _joining(fields: pd.DataFrame, spec: OutlinesSpec, geography: Geography, source: str) -> tuple[str, str]:
    """The level and the field, of those that the project allows, under which the largest share of areas is found."""
    zones = geography.zones
    zones.attrs = {"source": "the geography"}
    levels = list(zones) if spec.level is None else [labels.column_name(zones, spec.level)]
    keys = list(fields) if spec.id is None else [labels.column_name(fields, spec.id)]
    areas = {level: set(map(labels.fold, zones[level].unique().tolist())) for level in levels}
    merits = {}
    for key in keys:
        ids = fields[key].dropna().astype(str).value_counts().groupby(labels.fold).sum()
        for level, own in areas.items():
            found = ids[ids.index.isin(own)]
            # Small numbers are found in any column. An id is found about once, and may have the level's name.
            merits[level, key] = (len(found) ** 2 / max(found.sum(), 1), labels.fold(key) == labels.fold(level))
    best = max(merits, key=merits.__getitem__, default=None)
    if best is None or not merits[best][0]:
        raise InputError(
            f"no field of {source} ({labels.some(fields, 12)}) holds the ids of {labels.some(levels)}, such as "
            f"{labels.text(zones[levels[-1]].iloc[0])}. Add one, and name it as the outlines' `id`."
        )
    return best
