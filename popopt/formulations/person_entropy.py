"""Entropy in which a larger household is harder to move.

    minimise  sum of size**power * (x log(x / prior) - x + prior),  with each target as declared.

Plain entropy moves large households furthest, as each member adds a multiplier (Müller and Axhausen, 2011, section
2.5). Here ``x = prior * exp(incidence . multipliers / size**power)``. A power of 1 is the entropy of the persons,
and 0 is plain entropy. Of 0, 0.5 and 1, the default came closest to the truth of generated regions.
"""

import numpy as np
import pandas as pd

import popopt as po


@po.formulation(supports="all targets, losses, levels and bounds")
def person_entropy(problem: po.Problem, *, power: float = 0.5) -> po.Problem:
    """Entropy with each household's term weighted by a power of its size."""
    weights = pd.Series(np.maximum(problem.sample.sizes, 1) ** float(power), problem.sample.ids)
    return problem.replace(divergence=po.Entropy(), divergence_weights=weights)
