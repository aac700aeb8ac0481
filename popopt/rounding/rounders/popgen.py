"""PopGen's drawing (slides of 2010).

Round the zone's total of each household type, draw that many households of the type by their weights, and repeat
until the persons fit: until the p-value of chi-square, on the fitted totals of the person controls, is high enough.
"""

from typing import Literal

import numpy as np
import scipy

from popopt.registry import rounder
from popopt.rounding import frequencies
from popopt.rounding.area import Area
from popopt.row_keys import distinct_rows


@rounder(merged=True)
def popgen(
    area: Area,
    *,
    procedure: Literal["arithmetic", "bucket", "stochastic"] = "arithmetic",
    draws: int = 25,
    p_value: float = 0.9999,
) -> np.ndarray:
    """Round the household types, and redraw within them until the persons fit by chi-square."""
    kind = distinct_rows(area.incidence[:, ~area.counts_persons & area.in_zones])[1]
    order = np.argsort(kind, kind="stable")
    ends, persons = np.cumsum(np.bincount(kind)), area.incidence[:, area.counts_persons]

    def one_zone(weights: np.ndarray, total: int, random: np.random.Generator) -> np.ndarray:
        by_kind = np.bincount(kind, weights)
        wanted = np.repeat(np.arange(len(ends)), getattr(frequencies, procedure)(by_kind, total, random))
        # Each type's shares sum to 1, so type k owns the stretch of the running sum from k to k + 1.
        running = np.cumsum((weights / np.where(by_kind > 0, by_kind, 1)[kind])[order])
        starts, expected = np.append(0, running[ends[:-1] - 1]), weights @ persons
        best, least, counted = wanted, np.inf, expected > 0.01
        for _ in range(max(draws, 1)):
            drawn = order[
                np.minimum(np.searchsorted(running, starts[wanted] + random.random(total), "right"), ends[wanted] - 1)
            ]
            chi_square = np.sum((persons[drawn].sum(axis=0) - expected)[counted] ** 2 / expected[counted])
            if chi_square < least:
                best, least = drawn, chi_square
            if scipy.special.chdtrc(max(counted.sum() - 1, 1), chi_square) >= p_value:
                break
        return np.bincount(best, minlength=len(weights))

    return area.zone_by_zone(one_zone)
