"""The divergence's part of the dual in one block: its value, gradient and Hessian.

With a multiplier for each cell, type t in zone z has ``u[t, z] = incidence[t] . multipliers of the zone's cells``.
The value is the sum of the conjugates ``D*(u)``, the weights are their derivatives, and so the gradient is the totals.

The multipliers of the bounds are not variables. Each type that would break a bound gets the shift of its ``u``
that puts it exactly on the bound, which is the best value of that multiplier.

`by_types` takes any divergence. `by_classes` gives the same for entropy, with less work.
"""

from __future__ import annotations

from popopt.compile.arrays import Block
from popopt.model.divergences import Divergence, Entropy
from popopt.solvers.dual.by_classes import ClassDual
from popopt.solvers.dual.by_types import TypeDual

BlockDual = ClassDual | TypeDual


def dual_of(block: Block, divergence: Divergence) -> BlockDual:
    if factors(block, divergence):
        return ClassDual(block)
    return TypeDual(block, divergence)


def factors(block: Block, divergence: Divergence | None) -> bool:
    """Whether each weight is a product of one factor for its type and one for each of its areas."""
    has_one_prior = block.shares.shape[1] == 1 and bool(block.shares.all())
    is_plain = block.stiffness is None and block.pinned is None and not block.ratios
    return type(divergence) is Entropy and has_one_prior and is_plain
