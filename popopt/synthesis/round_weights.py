"""Round a vector of weights, with no problem around it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from popopt.column_names import SEED_ID
from popopt.model.sample import Sample
from popopt.model.target import Target
from popopt.synthesis.fit import Fit
from popopt.synthesis.problem import Problem
from popopt.table.controlled_rounding import in_form_of, values_to_round


def round_weights(
    weights: Any, rounding: str = "balanced", options: Mapping[str, Any] | None = None, *, seed: int = 0
) -> Any:
    """Round a vector by a named rounder, to the whole number nearest to its sum.

    To round to controls as well, use `Fit.from_weights`.
    """
    values = values_to_round(weights)
    if values.sum() == 0:
        return in_form_of(weights, np.zeros(values.shape, int))
    records = pd.DataFrame({SEED_ID: np.arange(values.size), "weight": values.ravel()})
    problem = Problem(Sample(records, id=SEED_ID, weight="weight"), targets=[Target(values.sum(), hard=False)])
    counts = Fit.from_weights(problem, records).round(rounding, options, seed=seed).household_weights
    return in_form_of(weights, counts.to_numpy().reshape(values.shape))
