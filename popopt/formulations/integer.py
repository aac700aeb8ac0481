"""Combinatorial optimisation (Huang and Williamson, 2001; Ryan, Maoh and Kanaroglou, 2009), solved exactly.

    minimise  sum over soft cells of importance * |total - target|,  with x whole, hard targets and bounds kept.

The prior plays no part, so of several best answers any may come back. HiGHS starts from a rounded entropy fit,
and reports its bound and gap in the fit's details. ``max_iterations`` limits its nodes.
"""

import popopt as po


@po.formulation(supports="all targets, levels and bounds, for small problems; losses become absolute")
def integer(problem: po.Problem) -> po.Problem:
    """Whole weights with the least weighted absolute miss."""
    soft = problem.soft_targets

    def absolute(target: po.Target) -> po.Target:
        loss = (
            po.Interval(target.loss.margin, target.loss.share)
            if isinstance(target.loss, po.Interval)
            else po.Absolute()
        )
        return target.replace(loss=loss)

    targets = [absolute(target) if target in soft else target for target in problem.targets]
    return problem.replace(targets=targets, divergence=None, integer=True)
