"""PopulationSim's limits on the weights."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.formats.populationsim.configuration import LIMITS
from popopt.model.bounds import Bounds
from popopt.model.geography import Geography
from popopt.model.sample import Sample
from popopt.model.target import Target


def bounds_of(settings: dict[str, Any], sample: Sample, geography: Geography, total: Target) -> tuple[Sample, Bounds]:
    """PopulationSim's limits. Like `Bounds`, it scales the expansion factors by each seed area's growth."""
    low, high, *absolute = (settings.get(key) or None for key in LIMITS)
    least, most = absolute[0] or absolute[2], absolute[1] or absolute[3]
    area, areas = labels.sorted_codes(geography.zones[settings["seed_geography"]])
    zone = labels.match(total.values.index, geography.zones[total.level].unique())
    level = pd.factorize(geography.zones[total.level])[0]
    households = np.bincount(zone + 1, total.values, level.max() + 2)[1:][level] / np.bincount(level)[level]
    own = labels.match(sample.records[sample.seed_area], areas)
    sampled = np.bincount(own + 1, sample.prior, len(areas) + 1)[1:]
    growth = (np.bincount(area, households) / np.maximum(sampled, 1e-300))[own]
    usable = (growth > 0) & (sample.prior > 0)
    limits: dict[str, Any] = {"min_ratio": low, "max_ratio": high}
    with np.errstate(divide="ignore", invalid="ignore"):
        if settings.get("USE_HARD_CONSTRAINTS"):
            limits = {
                "min_ratio": low and low * np.maximum(1, 1 / growth),
                "max_ratio": high and high * np.minimum(1, 1 / growth),
            }
        # Its upper bound is never below one household.
        if high and (limits["max_ratio"] * growth * sample.prior < 1)[usable].any():
            limits["max_ratio"] = np.maximum(limits["max_ratio"], 1 / (growth * sample.prior))
    for key, limit in limits.items():
        if isinstance(limit, np.ndarray):
            limits[key] = labels.free_name(key, sample.records.columns)
            sample = sample.assign(**{limits[key]: np.where(usable, limit, np.nan)})
    return sample, Bounds(**limits, min_weight=least, max_weight=most)
