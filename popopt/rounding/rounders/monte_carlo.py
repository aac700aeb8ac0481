"""Monte Carlo drawing, as in Müller and Axhausen (2011): unbiased, and the noisiest of the rounders."""

import numpy as np

from popopt.registry import rounder
from popopt.rounding.area import Area


@rounder()
def monte_carlo(area: Area) -> np.ndarray:
    """Draw each zone's households with replacement, in proportion to their weights."""
    return area.zone_by_zone(lambda weights, total, random: random.multinomial(total, weights / weights.sum()))
