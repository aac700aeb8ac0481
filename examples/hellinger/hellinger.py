"""A divergence of your own: the Hellinger distance, 2 * sum of (sqrt(x) - sqrt(prior))**2."""

import numpy as np

import popopt as po


class Hellinger(po.Divergence):
    mergeable = True  # it is a sum of prior * f(x / prior)

    def expression(self, x, prior, size):  # the definition, for cvxpy
        import cvxpy as cp

        return 2 * cp.sum(x - 2 * cp.multiply(np.sqrt(prior), cp.sqrt(x)) + prior)

    def conjugate(self, u, prior, size):  # optional: with it, the Newton solver applies
        root = np.where(u < 2, 1 / (1 - u / 2), np.inf)
        return po.Conjugate(value=prior * u * root, weights=prior * root**2, slope=prior * root**3)


@po.formulation(supports="all targets, losses, levels and bounds")
def hellinger(problem):
    """Calibration by the Hellinger distance."""
    return problem.replace(divergence=Hellinger())
