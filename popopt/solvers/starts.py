"""The weights of an earlier fit, in the types and zones of the problem that it is to start."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy

from popopt.compile.arrays import Block, Compiled
from popopt.solvers.matrices import Matrices
from popopt.solvers.solution import Start

_PRIORS_PART = 0.5


def start_weights(start: Start, compiled: Compiled) -> Iterator[np.ndarray]:
    """Each block's (T, Z) weights. Where the earlier fit lacks a zone or a whole seed area, they are the prior."""
    parts = zip(start.compiled.blocks, start.solution.weights, strict=True)
    by_label = {earlier.label: (earlier, weights) for earlier, weights in parts}
    for block in compiled.blocks:
        result = block.usable_prior()
        if block.label in by_label:
            earlier, weights = by_label[block.label]
            zone = pd.Index(earlier.zones).get_indexer(block.zones)
            result[:, zone >= 0] = _in_types_of(block, earlier, weights.matrix(earlier))[:, zone[zone >= 0]]
        yield result


def likely_weights(start: Start, compiled: Compiled, matrices: Matrices) -> np.ndarray:
    """For `highs.sift`. The prior has a part, since the start may be a corner, with too few weights above zero."""
    weights = matrices.pack(list(start_weights(start, compiled)))
    return weights + _PRIORS_PART * matrices.prior * (weights.sum() / max(matrices.prior.sum(), 1e-300))


def _in_types_of(block: Block, earlier: Block, weights: np.ndarray) -> np.ndarray:
    if np.array_equal(block.members, earlier.members) and np.array_equal(block.member_type, earlier.member_type):
        return weights
    member = pd.Index(earlier.members).get_indexer(block.members)
    known = member[member >= 0]
    places = block.member_type[member >= 0], earlier.member_type[known]
    shares = scipy.sparse.csr_array((earlier.member_share[known], places), (block.shape[0], earlier.shape[0]))
    return shares @ weights
