"""Arithmetic rounding (PopGen slides, 2010). In a small zone it keeps the commonest households only."""

import numpy as np

from popopt.registry import rounder
from popopt.rounding import frequencies
from popopt.rounding.area import Area


@rounder()
def arithmetic(area: Area) -> np.ndarray:
    """Round each weight to the nearest whole number, then adjust the nearest cases to the zone's total."""
    return area.zone_by_zone(frequencies.arithmetic)
