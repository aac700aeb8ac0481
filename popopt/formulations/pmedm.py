"""Penalised maximum entropy, P-MEDM (Nagle, Buttenfield, Leyk and Spielman, 2014).

    minimise  (n / N) sum of (x log(x / prior) - x + prior) + sum over cells of (total - target)**2 / (2 error**2)

for a sample of n records that stands for N households. It is the log-likelihood of the sample plus that of the
targets, so a target is met only as far as its standard error justifies. The sum of the weights is left free.
"""

import numpy as np

import popopt as po
from popopt.model.target import is_ratio


@po.formulation(
    supports="all targets, levels and bounds; losses become squared, in standard errors", ignores=["importance"]
)
def pmedm(problem: po.Problem, *, relative_error: float = 0.0, weight: float = 1.0) -> po.Problem:
    """Entropy, penalised by each miss over its standard error.

    A soft target without a standard error gets ``sqrt(max(value, 1) + (relative_error * value)**2)``: that of a
    Poisson count, and a share of the value. ``weight`` multiplies the penalty.
    """
    expansion = problem.zone_sizes["households"].sum() / np.count_nonzero(problem.sample.prior)
    soft = problem.soft_targets

    def penalised(target: po.Target) -> po.Target:
        error, value = target.standard_error, target.cells.abs()
        if error is None and is_ratio(target):
            raise po.UnsupportedError(f"pmedm cannot guess the error of {target.name!r}. Give it a `standard_error`.")
        if error is None:
            error = np.sqrt(value.clip(lower=1) + (relative_error * value) ** 2)
        return target.replace(loss=po.Squared(weight * expansion), standard_error=error, importance=1.0)

    targets = [penalised(target) if target in soft else target for target in problem.targets]
    return problem.replace(targets=targets, divergence=po.Entropy())
