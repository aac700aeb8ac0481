"""Bucket rounding (PopGen slides, 2010). The result depends on the order of the households."""

import numpy as np

from popopt.registry import rounder
from popopt.rounding import frequencies
from popopt.rounding.area import Area


@rounder()
def bucket(area: Area) -> np.ndarray:
    """Carry each rounding error into the next weight."""
    return area.zone_by_zone(frequencies.bucket)
