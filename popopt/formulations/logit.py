"""Logit calibration (Deville and Särndal, 1992).

    x / prior = (L (U - 1) + U (1 - L) exp(A u)) / (U - 1 + (1 - L) exp(A u)),  A = (U - L) / ((1 - L) (U - 1)),

where u is the incidence times the multipliers. The ratio to the prior stays between L and U in every zone.
"""

import popopt as po


@po.formulation(supports="all targets, losses, levels and bounds")
def logit(problem: po.Problem, *, lower: float = 0.0, upper: float = 30.0) -> po.Problem:
    """Calibration that keeps each weight between two ratios to its prior."""
    return problem.replace(divergence=po.Logit(lower, upper))
