"""Where pooling would bring a population closer to the truth."""

from __future__ import annotations

import numpy as np

from popopt import labels
from popopt.compile.compiler import compiled_of
from popopt.model.declaration import Declaration

_THIN = 1_000  # records of a seed area. With more, pooling gains little (docs/study.md).
_LEAST_COPIES = 3  # of a record: a sample that holds most of its area is not thin
_FEWEST_HOUSEHOLDS = 100  # in a smaller area, chance matters more than the sample does


def pooling_advice(problem: Declaration) -> tuple[str, ...]:
    """For a problem that says nothing of `pool`. This is advice, and so only a check gives it, and no run."""
    if problem.pool is not None:
        return ()
    compiled = compiled_of(problem)
    is_usable = compiled.sample.prior > 0
    households = np.bincount(compiled.area_of_zone, compiled.size)
    records = np.bincount(compiled.area_of_record + 1, is_usable, len(households) + 1)[1:].astype(int)
    could_borrow = np.count_nonzero(is_usable) - records >= records / 2
    is_thin = (records < _THIN) & could_borrow & (households >= np.maximum(_LEAST_COPIES * records, _FEWEST_HOUSEHOLDS))
    thin = [(records[area], block.label) for block in compiled.blocks if is_thin[area := compiled.area_of(block)]]
    if not thin:
        return ()
    listed = labels.some(f"{label} ({labels.counted(int(size), 'record')})" for size, label in sorted(thin))
    return (
        f"the sample is thin in {labels.counted(len(thin), 'seed area')}: {listed}. Pooling it with the other areas' "
        "is likely to come closer to the true population. Try `--pool auto`, or set `pool` to 0 to keep areas apart.",
    )
