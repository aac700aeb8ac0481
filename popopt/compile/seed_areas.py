"""Which seed area each zone and each record lies in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import Findings, InputError
from popopt.model.declaration import Declaration
from popopt.model.geography import Geography, PartOfGeography


class SeedAreas(NamedTuple):
    labels: pd.Index
    of_zone: np.ndarray
    of_record: np.ndarray  # -1 where the seed area has no zone


def seed_areas(problem: Declaration, geography: Geography | None, findings: Findings) -> SeedAreas:
    sample = problem.sample
    if geography is None or sample.seed_area is None:
        if geography is not None and geography.seed_level is not None:
            raise InputError("the geography has a seed level, but the sample names no `seed_area` column.")
        return SeedAreas(pd.Index(["all"]), np.zeros(len(geography or [0]), int), np.zeros(len(sample), int))
    area_of_zone, areas = labels.sorted_codes(geography.attribute(geography.seed_level or sample.seed_area))
    own = sample.records[sample.seed_area]
    area_of_record = labels.match(own, areas)
    outside = area_of_record < 0
    if outside.any():
        fault = (
            f"{sample.source}: {outside.sum():,} records name a {sample.seed_area} that {geography.source} lacks "
            f"({labels.some(labels.sorted_codes(own[outside])[1])})"
        )
        if outside.all():
            raise InputError(f"{fault}. Write the seed areas as the crosswalk does: {labels.some(areas)}.")
        if not isinstance(geography, PartOfGeography):
            findings.warn(f"{fault}, and are {'only lent' if problem.pool else 'not used'}.")
    return SeedAreas(areas, area_of_zone, area_of_record)


def groups(codes: np.ndarray) -> dict[int, np.ndarray]:
    """The positions of each code but -1."""
    return {code: rows for code, rows in sorted(pd.Series(codes).groupby(codes).indices.items()) if code >= 0}
