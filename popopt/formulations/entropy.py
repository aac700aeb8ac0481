"""Entropy weights under joint household and person targets.

    minimise  sum of x log(x / prior) - x + prior,  with each target hard or soft as declared.

The answer has the form ``x = prior * exp(incidence . multipliers)``. With household targets alone it is IPF's
limit. Source: Bar-Gera, Konduri, Sana, Ye and Pendyala (2009), as described by Müller and Axhausen (2011).
"""

import popopt as po


@po.formulation(supports="all targets, losses, levels and bounds")
def entropy(problem: po.Problem) -> po.Problem:
    """The weights closest to the prior in entropy, with the least miss. The default of a project file."""
    return problem if problem.divergence == po.Entropy() else problem.replace(divergence=po.Entropy())
