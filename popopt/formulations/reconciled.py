"""Entropy weights for totals that disagree: levels give way, and shares hold.

    minimise  sum of x log(x / prior) - x + prior  +  sum over soft cells of w (y log(y / b) - y + b)

for the totals y and the targets b, after `scale_tables` has brought the tables to one level. Where nothing shows the
tables to be noisy, the losses come first, and so totals that agree are met exactly. Where tables that should have the
same sum differ from area to area, w is finite, and the sample smooths their noise.
"""

import numpy as np

import popopt as po
from popopt.compile.compiler import compiled_of, revalued
from popopt.model.losses import require_positive
from popopt.synthesis.prepare.scaling import scaled
from popopt.synthesis.prepare.table_noise import dispersions

# A weight of 1 / dispersion would be the cells' own likelihood, if zones differed from the sample by chance alone.
# They differ by far more, so the targets count for more.
_ZONES_OVER_CHANCE = 16.0
_LEAST_WEIGHT = 32.0  # with less, shares go back to the sample's by more than a few per cent of the way
_LEAST_RATIO, _MOST_RATIO = 0.25, 100.0  # of an importance to the median: users' importances span far more


@po.formulation(supports="all targets, losses, levels and bounds", reconciles=True)
def reconciled(problem: po.Problem, *, weight: float | None = None) -> po.Problem:
    """Entropy for totals that disagree: tables are scaled to one level, and keep their shares.

    A target that is hard, or has a loss or standard errors of its own, stays as declared. ``weight`` sets w for a
    target of median importance, in place of the estimate.
    """
    if weight is not None:
        require_positive("the weight of reconciled", weight)
    if problem.divergence is None:
        problem = problem.replace(divergence=po.Entropy())
    positions = _left_to_the_method(problem)
    if not positions:
        return problem
    if weight is None:
        noisy = dispersions(compiled_of(problem))
        weights = {position: max(_ZONES_OVER_CHANCE / noisy[position], _LEAST_WEIGHT) for position in noisy}
    else:
        weights = dict.fromkeys(positions, weight)
    median = np.median([problem.targets[position].mean_importance for position in positions])

    targets = list(scaled(problem, set(positions)).targets)
    for position in positions:
        target = targets[position]
        loss = po.Relative()
        if position in weights:
            ratio = np.clip(target.mean_importance / median, _LEAST_RATIO, _MOST_RATIO)
            loss = po.Relative(float(weights[position] * ratio / target.mean_importance))
        targets[position] = target.replace(loss=loss)
    return revalued(problem, targets)


def _left_to_the_method(problem: po.Problem) -> list[int]:
    """The soft targets with no loss of their own, but for limits, ratios and amounts that can be negative."""
    compiled = compiled_of(problem)
    is_signed = compiled.incidence.min(axis=0, initial=0) < 0
    is_signed[compiled.cells.control[compiled.cells.value < 0]] = True
    signed = {compiled.controls[k].target for k in np.flatnonzero(is_signed | ~compiled.is_total)}
    positions = []
    for position in sorted(compiled.soft_positions - signed):
        target = problem.targets[position]
        if target.loss is None and target.standard_error is None and target.mean_importance > 0:
            positions.append(position)
    return positions
