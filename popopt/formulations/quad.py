"""QUAD: quadratic optimisation of the shares of household categories (Daly, 1998, equation 3).

In each area, with all terms per household,

    minimise  sum over targets of w (z - sum over c of phi[c] x[t, c])**2 + sum over c of (phi[c] - f[c])**2
    with      phi >= max(phi_min, phi_min_share * f).

phi is a category's share of the area's households, f its share in the base sample, z a target per household, and
x[t, c] the category's mean incidence. Targets of larger areas add terms of their own. Hard targets stay hard.
"""

import numpy as np
import pandas as pd

import popopt as po
from popopt.compile.compiler import compiled_of
from popopt.model.target import is_ratio, quantile_of

_TINY = 1e-12  # a category with no base frequency may still grow, which a prior of zero would forbid


@po.formulation(supports="all targets and levels; losses become squared; solvers newton, osqp and active-set")
def quad(
    problem: po.Problem,
    *,
    weight: float = 1.0,
    weights: dict[str, float] | None = None,
    categories: list[str] | None = None,
    phi_min: float = 0.0,
    phi_min_share: float = 0.0,
    area_type: str | None = None,
    first_stage: str | None = None,
) -> po.Problem:
    """Daly's QUAD: squared misses against squared changes in the shares of household categories.

    A target's w is ``weights[name]``, or else ``weight`` times its importance over the median one. ``area_type``
    names a column of both sample and crosswalk: a zone's base distribution is then that of its type's households.
    ``first_stage`` names a level at which all targets are fitted first, to give the base for the zones within it,
    as in Stockholm (section 4.3).
    """
    soft, weights = problem.soft_targets, weights or {}
    for name in set(weights) - {target.name for target in soft}:
        raise po.InputError(f"quad: `weights` names {name!r}, which is no soft target.")
    typical = np.median([target.mean_importance for target in soft] or [1]) or 1
    w = {target: weights.get(target.name, weight * target.mean_importance / typical) for target in soft}
    divergence = po.SquaredShares(phi_min, phi_min_share)
    problem = problem.replace(divergence=divergence, categories=categories or problem.categories)
    if area_type is not None:
        problem = problem.replace(base=_base_by_type(problem, area_type))
    if first_stage is not None:
        problem = problem.replace(base=_first_stage(problem, first_stage, w))
        w = {target: value * _is_below(problem, target, first_stage) for target, value in w.items()}
    return _per_household(problem, w)


def _per_household(problem: po.Problem, w: dict[po.Target, float]) -> po.Problem:
    sizes = problem.zone_sizes

    def squared(target: po.Target) -> po.Target:
        if quantile_of(target):
            raise po.UnsupportedError(
                f"quad has no term for the soft quantile {target.name!r}. Use the method entropy."
            )
        if is_ratio(target):
            households = 100 if target.percent else 1  # it is per household, or per person, already
        elif target.level is None:
            households = max(sizes["households"].sum(), 1)
        else:
            zones = target.cells.index.get_level_values(0)
            households = pd.Series(problem.households_in(target.level, zones), target.cells.index).clip(lower=1)
        # The loss is weight * (miss / standard_error)**2 / 2.
        return target.replace(loss=po.Squared(2 * w[target]), standard_error=households, importance=1.0)

    return problem.replace(targets=[squared(target) if target in w else target for target in problem.targets])


def _base_by_type(problem: po.Problem, column: str) -> pd.DataFrame:
    sample = problem.sample
    if column not in sample.records:
        raise po.InputError(f"quad: the sample has no column {column!r} for `area_type`.")
    own = pd.get_dummies(sample.records[column], dtype=float).set_index(sample.ids).rename_axis(columns=column)
    return own.clip(lower=_TINY).mul(sample.prior, axis=0)


def _is_below(problem: po.Problem, target: po.Target, level: str) -> bool:
    levels = problem.geography.levels if problem.geography else ()
    if level not in levels[:-1]:
        raise po.InputError(
            f"quad: `first_stage` must be a level above the smallest: {', '.join(levels[:-1]) or 'none'}."
        )
    return target.level in levels[levels.index(level) + 1 :]


def _first_stage(problem: po.Problem, level: str, w: dict[po.Target, float]) -> pd.DataFrame:
    lifted = {t: problem.summed_to(level, t) if _is_below(problem, t, level) else t for t in problem.targets}
    assert problem.geography is not None
    coarse = problem.replace(geography=problem.geography.down_to(level), targets=list(lifted.values()))
    fitted = _per_household(coarse, {lifted[target]: value for target, value in w.items()}).solve().weights
    base = fitted.pivot(index="seed_household_id", columns=level, values="weight")
    base = base.reindex(index=problem.sample.ids, columns=coarse.zone_sizes[level]).fillna(0)
    if problem.pool or problem.borrow:
        base /= _lent_over_own(coarse)
    return base.clip(lower=_TINY * problem.sample.prior, axis=0)


def _lent_over_own(coarse: po.Problem) -> np.ndarray:
    """What lending does to each record's prior in each zone. A base must not hold it, as it is applied to any base."""
    compiled = compiled_of(coarse.replace(base=None))
    factor = np.ones((len(compiled.sample), len(compiled.zones)))
    for block in compiled.blocks:
        own = block.member_prior / compiled.sample.prior[block.members]
        factor[np.ix_(block.members, block.zones)] = own[:, None]
    return factor
