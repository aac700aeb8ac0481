"""Least absolute change: the L1 case of Deville and Särndal's (1992) calibration by a distance.

    minimise  sum of |x - prior|,  with x >= 0 and each target as declared.

It is a linear programme, solved by HiGHS. Its answer is seldom unique, and moves few weights far.
"""

import popopt as po


@po.formulation(supports="all targets, levels and bounds, up to the size of the cvxpy path")
def least_absolute(problem: po.Problem) -> po.Problem:
    """Calibration by the least absolute change in the weights."""
    return problem.replace(divergence=po.AbsoluteChange())
