"""Linear calibration, the chi-square distance (Deville and Särndal, 1992).

    minimise  sum of (x - prior)**2 / (2 prior),  with x >= 0 and each target as declared.

Where no weight reaches zero, ``x = prior * (1 + incidence . multipliers)``: the weights of the generalised
regression estimator.
"""

import popopt as po


@po.formulation(supports="all targets, losses, levels and bounds")
def linear(problem: po.Problem) -> po.Problem:
    """Calibration by the chi-square distance, kept from going negative."""
    return problem.replace(divergence=po.ChiSquare())
