"""Pair persons by an entropic transport plan over their types."""

from __future__ import annotations

import numpy as np

from popopt.compiled_code import kernel

_SWEEPS, _SWAPS = 60, 30


def pair(affinities: np.ndarray, types: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(pairs, 2) positions in ``types``, which has each person's.

    The plan M minimises ``sum of M log(M / affinity) - M`` with the counts of the types as its margins, by Sinkhorn's
    scaling. Pairs are drawn from it without replacement. The last have little choice, so random exchanges of partners
    follow, accepted by Metropolis's rule on the affinities.
    """
    counts = np.bincount(types, minlength=len(affinities))
    floored, scale = np.maximum(affinities, 1e-12), np.ones(len(counts))
    for _ in range(_SWEEPS):
        scale = np.sqrt(scale * (counts / np.maximum(floored @ scale, 1e-300)))
    order = random.permutation(len(types))
    pool = order[np.argsort(types[order], kind="stable")]
    pairs = _draw(floored, scale / np.maximum(counts, 1), types, order, pool, counts, random.random(len(types)))
    _exchange(floored, types, pairs, random.random((_SWAPS * len(pairs), 3)))
    return pairs


@kernel
def _draw(
    affinities: np.ndarray, scale: np.ndarray, types: np.ndarray, turns: np.ndarray, pool: np.ndarray,
    counts: np.ndarray, uniforms: np.ndarray,
) -> np.ndarray:  # fmt: skip
    left_over, ends = counts.copy(), np.cumsum(counts)
    pairs, made = np.empty((len(types), 2), np.int64), 0
    taken, running = np.zeros(len(pool), np.bool_), np.empty(len(counts))
    for person in turns:
        if taken[person]:
            continue
        taken[person] = True
        left_over[types[person]] -= 1
        total, row = 0.0, affinities[types[person]]
        for kind in range(len(counts)):
            total += row[kind] * scale[kind] * left_over[kind]
            running[kind] = total
        if total > 0:
            kind = int(np.searchsorted(running, (1 - uniforms[person]) * total))
            ends[kind] -= 1
            while taken[pool[ends[kind]]]:
                ends[kind] -= 1
            pairs[made, 0], pairs[made, 1] = person, pool[ends[kind]]
            taken[pool[ends[kind]]], left_over[kind], made = True, left_over[kind] - 1, made + 1
    return pairs[:made]


@kernel
def _exchange(affinities: np.ndarray, types: np.ndarray, pairs: np.ndarray, uniforms: np.ndarray) -> None:
    for step in range(len(uniforms)):
        one, other = int(uniforms[step, 0] * len(pairs)), int(uniforms[step, 1] * len(pairs))
        if step % 2:
            pairs[one, 0], pairs[one, 1] = pairs[one, 1], pairs[one, 0]
        a, b, c, d = types[pairs[one, 0]], types[pairs[one, 1]], types[pairs[other, 0]], types[pairs[other, 1]]
        if uniforms[step, 2] * affinities[a, b] * affinities[c, d] < affinities[a, d] * affinities[c, b]:
            pairs[one, 1], pairs[other, 1] = pairs[other, 1], pairs[one, 1]
