"""Maximum cross-entropy fitting of a table to its margins (Rich, 2018, equation 9).

    maximise  - sum of (T log(T / T0) - T + T0),  with each margin as declared.

Each record is one cell of the starting table T0, and its weight is the cell's value. Where the margins agree
this is IPF's limit. Where they conflict, the weighted absolute miss is least first. `popopt.fit_table` takes
an array or a data frame, and builds this problem.
"""

import popopt as po


@po.formulation(supports="all targets, losses, levels and bounds; tables through popopt.fit_table")
def cross_entropy(problem: po.Problem) -> po.Problem:
    """Entropy from a starting table at its own scale: one record a cell. With zones, it is scaled to each."""
    return problem.replace(divergence=po.Entropy(), scale_prior=problem.scale_prior and problem.geography is not None)
