"""Combinatorial optimisation (Huang and Williamson, 2001; Ryan, Maoh and Kanaroglou, 2009), with a bound.

    minimise  sum over soft cells of importance * |total - target|,  with x whole, hard targets and bounds kept.

The prior plays no part, so of several best answers any may come back. It starts from a rounded entropy fit,
and HiGHS improves that where it still misses. The fit's details have the bound and the gap. ``max_iterations`` limits
the nodes.
"""

import popopt as po
from popopt.model.losses import as_absolute


@po.formulation(supports="all targets, levels and bounds; losses become absolute")
def integer(problem: po.Problem) -> po.Problem:
    """Whole weights with the least weighted absolute miss."""
    soft = problem.soft_targets
    targets = [own.replace(loss=as_absolute(own.loss)) if own in soft else own for own in problem.targets]
    return problem.replace(targets=targets, divergence=None, integer=True)
