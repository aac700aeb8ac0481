"""Fitness-based selection (Srinivasan and Ma, 2009).

With R what the zone still lacks of each fitted total T, and a household's incidence a, its fitness is

    sum over controls of (R**2 - (R - a)**2) / max(T, 1).

The fittest household is added until the zone is full, where the source also stops when no fitness is positive.
As that takes large households first, each is then put back and replaced by the fittest, for up to three passes.
The weights only break ties, so the result can be far from them.
"""

import numpy as np

from popopt.compiled_code import kernel
from popopt.registry import rounder
from popopt.rounding.area import Area


@rounder(merged=True)
def fitness(area: Area) -> np.ndarray:
    """Add the household that best fills what the zone still lacks, one at a time."""
    columns = np.ascontiguousarray(area.incidence.T)

    def one_zone(weights: np.ndarray, total: int, random: np.random.Generator) -> np.ndarray:
        lack = columns @ weights
        scale = 1 / np.maximum(np.abs(lack), 1)
        with np.errstate(divide="ignore"):
            ties = 1e-9 * (np.log(weights) + random.gumbel(size=len(weights)))
        own = scale @ columns**2
        return _select(2 * (lack * scale) @ columns - own + ties, own, columns, scale, total)

    return area.zone_by_zone(one_zone)


@kernel
def _select(fitness: np.ndarray, own: np.ndarray, columns: np.ndarray, scale: np.ndarray, total: int) -> np.ndarray:
    counts = np.zeros(len(fitness), np.int64)
    for _ in range(total):
        _change(int(np.argmax(fitness)), 1, counts, fitness, columns, scale)
    for _ in range(3):
        before = counts.copy()
        for old in np.flatnonzero(counts)[np.argsort((fitness + 2 * own)[counts > 0])]:
            while counts[old]:
                _change(old, -1, counts, fitness, columns, scale)
                new = np.argmax(fitness)
                _change(int(new), 1, counts, fitness, columns, scale)
                if new == old:
                    break
        if (counts == before).all():
            break
    return counts


@kernel
def _change(
    kind: int, step: int, counts: np.ndarray, fitness: np.ndarray, columns: np.ndarray, scale: np.ndarray
) -> None:
    counts[kind] += step
    for k in np.flatnonzero(columns[:, kind]):
        change, column = 2 * step * scale[k] * columns[k, kind], columns[k]
        for other in range(len(fitness)):
            fitness[other] -= change * column[other]
