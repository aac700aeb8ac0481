"""How the losses that come before the divergence are weighed against each other, and against the rest."""

from __future__ import annotations

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.compile.programme import Programme
from popopt.model.divergences import ChiSquare, SquaredShares
from popopt.solvers.divergence_values import multiplier_unit

# Beyond this ratio the weaker of two neighbours changes no answer in practice, and would only cost precision.
WIDEST_GAP = 1e4


def narrowed(priority: np.ndarray) -> np.ndarray:
    """Positive weights over the least of them, with no gap between neighbours wider than `WIDEST_GAP`."""
    result = np.zeros(len(priority))
    positive = priority > 0
    if positive.any():
        distinct, position = np.unique(priority[positive], return_inverse=True)
        gaps = np.minimum(distinct[1:] / distinct[:-1], WIDEST_GAP)
        result[positive] = np.cumprod(np.append(1, gaps))[position]
    return result


def steepest_priced_loss(compiled: Compiled) -> float:
    """The slope, by the record, of the steepest loss that has a weight, at a miss as large as its target."""
    cells = compiled.cells
    slopes = cells.linear + 2 * cells.quadratic * compiled.cell_sizes + cells.relative
    return float(np.max(slopes * compiled.cell_scales, initial=0))


def problem_unit(programme: Programme) -> float:
    """The multiplier, by the record, that about doubles the weights near the answer: 1 for entropy."""
    compiled, divergence = programme.compiled, programme.divergence
    unit = max(multiplier_unit(divergence, block) for block in compiled.blocks)
    if isinstance(divergence, ChiSquare | SquaredShares):
        return unit * growth_of_prior(compiled)  # their weights grow only linearly
    return unit


def growth_of_prior(compiled: Compiled) -> float:
    """How many times the prior's total a typical target is, if that is more than once."""
    by_block = []
    for block in compiled.blocks:
        by_base = block.shares.T @ np.abs(block.incidence)
        by_block.append(block.gather(by_base[block.base_of_zone] * block.size[:, None]))
    prior, value = compiled.gather(by_block), np.abs(compiled.cells.value)
    known = (prior > 0) & (value > 0)
    return max(1.0, float(np.median(value[known] / prior[known]))) if known.any() else 1.0
