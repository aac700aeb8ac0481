"""Truncate, replicate, sample (Lovelace and Ballas, 2013)."""

import numpy as np

from popopt.registry import rounder
from popopt.rounding.area import Area
from popopt.rounding.frequencies import adjusted


@rounder()
def trs(area: Area) -> np.ndarray:
    """Keep the whole part of each weight, and draw the rest without replacement by the fractions."""

    def one_zone(weights: np.ndarray, total: int, random: np.random.Generator) -> np.ndarray:
        counts, fractions = np.floor(weights), weights % 1
        if (rest := min(total - int(counts.sum()), int(np.count_nonzero(fractions)))) > 0:
            counts[random.choice(len(weights), rest, replace=False, p=fractions / fractions.sum())] += 1
        return adjusted(weights, counts, total)

    return area.zone_by_zone(one_zone)
