"""Stochastic rounding (PopGen slides, 2010). The adjustment to the total favours large fractions."""

import numpy as np

from popopt.registry import rounder
from popopt.rounding import frequencies
from popopt.rounding.area import Area


@rounder()
def stochastic(area: Area) -> np.ndarray:
    """Round each weight up with the chance of its fraction, then adjust to the zone's total."""
    return area.zone_by_zone(frequencies.stochastic)
