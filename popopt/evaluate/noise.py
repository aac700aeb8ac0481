"""How much a result depends on the seed (Rich, 2018, tables 12 and 13)."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from popopt.errors import InputError
from popopt.model.expression import Expression
from popopt.model.sample import scope_of
from popopt.output.layout import zone_columns
from popopt.output.listing import Listing
from popopt.synthesis.fit import Fit
from popopt.synthesis.presentation import outcome_of
from popopt.synthesis.settings import Settings, settings_or_default

_EDGES = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 15, 20, np.inf]
_BANDS = ["below 1%", *(f"{low}-{high}%" for low, high in itertools.pairwise(_EDGES[1:-1])), "over 20%"]


@dataclass(frozen=True, eq=False)
class Noise:
    """``zones`` has each quantity's mean and standard deviation by zone.

    ``bands`` has the share of zones and replicates whose deviation from the zone's mean lies in each band, plain
    and weighted by that mean.
    """

    zones: pd.DataFrame
    bands: pd.DataFrame


def sampling_noise(
    fit: Fit,
    quantities: Mapping[str, str],
    *,
    of: str = "households",
    replicates: int = 20,
    rounding: str | None = None,
    seed: int = 0,
    settings: Settings | None = None,
) -> Noise:
    """Round a fit with successive seeds, and sum expressions over the households or the persons of each zone.

    ``settings`` are a project's, and give the rounder with its options unless ``rounding`` names another.
    """
    settings = settings_or_default(settings).made_whole().replace(rounding=rounding, seed=seed)
    if not settings.is_whole:
        raise InputError("sampling noise is that of whole households. Choose a rounder, and not none.")
    compiled = outcome_of(fit).compiled
    sample = compiled.sample
    require_quantities(quantities, of, replicates)
    owner = sample.owner if of == "persons" else np.arange(len(sample))
    amounts = [
        np.bincount(owner, np.nan_to_num(Expression(text).values(scope_of(sample, of))), len(sample))
        for text in quantities.values()
    ]
    sums = np.zeros((len(amounts), replicates, len(compiled.zones)))
    for replicate in range(replicates):
        for zone, record in Listing(outcome_of(settings.round(fit, replicate))).households():
            sums[:, replicate] += [np.bincount(zone, amount[record], len(compiled.zones)) for amount in amounts]
    return noise_of(dict(zip(quantities, sums, strict=True)), zone_columns(compiled))


def require_quantities(quantities: Mapping[str, str], of: str, replicates: int) -> None:
    if not isinstance(quantities, Mapping):
        raise InputError("`quantities` must map names to expressions, as in {'cars': 'cars'}.")
    if replicates < 2 or not quantities or of not in ("households", "persons"):
        raise InputError("sampling noise needs two or more replicates, and a quantity of households or persons.")


def noise_of(sums: Mapping[str, np.ndarray], places: pd.DataFrame) -> Noise:
    """From each quantity's (replicates, zones) sums."""
    zones, bands = [], {}
    for name, values in sums.items():
        mean = values.mean(axis=0)
        zones.append(places.assign(quantity=name, mean=mean, sd=values.std(axis=0, ddof=1)))
        percent = 100 * np.abs(values[:, mean != 0] / mean[mean != 0] - 1)
        for suffix, weight in (("", 1.0), (" (weighted)", np.abs(mean[mean != 0]))):
            counts = np.histogram(percent, _EDGES, weights=np.broadcast_to(weight, percent.shape))[0]
            bands[name + suffix] = counts / max(counts.sum(), 1e-300)
    return Noise(
        pd.concat(zones, ignore_index=True), pd.DataFrame(bands, pd.Index(_BANDS, name="deviation")).reset_index()
    )
