"""A known population: the problems that can be drawn from it, and its three-way tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
import scipy

from popopt import labels
from popopt.compile.blocks import distinct_rows
from popopt.compile.compiler import compiled_of
from popopt.compile.plain import require_totals
from popopt.errors import InputError
from popopt.evaluate import metrics
from popopt.model.bounds import Bounds
from popopt.model.sample import Sample, scope_of
from popopt.model.target import columns_named
from popopt.output.layout import with_sample_names
from popopt.synthesis.prepare.corrections import with_values
from popopt.synthesis.problem import Problem
from popopt.synthesis.totals import AnyResult, weights_of

_MOST_CLASSES, _MOST_ATTRIBUTES = 20, 12


@dataclass(frozen=True, eq=False)
class Truth:
    template: Problem
    everyone: Sample
    zone: np.ndarray  # of each household

    @classmethod
    def of(cls, template: Problem, households: pd.DataFrame, persons: pd.DataFrame | None) -> Truth:
        require_totals(template, "counting targets from a true population")
        sample, smallest = template.sample, compiled_of(template).levels[-1]
        key = "household_id" if labels.find_column(households, "seed_household_id") else sample.id
        households = with_sample_names(households, sample.records)
        if sample.weight is not None and labels.find_column(households, sample.weight) is None:
            households = households.assign(**{sample.weight: 1.0})
        everyone = Sample(households, persons, id=key, seed_area=sample.seed_area, group_quarters=sample.group_quarters)
        if smallest.name is None:
            return cls(template, everyone, np.zeros(len(everyone), int))
        zone = labels.match(
            own := labels.column(everyone.records, smallest.name, "the true households"), smallest.areas
        )
        if (zone < 0).any():
            raise InputError(
                f"the true households lie in {smallest.name} {labels.some(own[zone < 0].unique())}, "
                f"which the crosswalk lacks."
            )
        return cls(template, everyone, zone)

    @cached_property
    def _counted(self) -> np.ndarray:
        compiled = compiled_of(self.template.replace(sample=self.everyone, bounds=Bounds(), base=None))
        by_zone = scipy.sparse.csr_array(
            (np.ones(len(self.zone)), (self.zone, np.arange(len(self.zone)))), (len(compiled.zones), len(self.zone))
        )
        totals = np.bincount(compiled.slots.ravel(), (by_zone @ compiled.incidence.astype(float)).ravel())
        return np.where(compiled.cells.specified, totals, np.nan)

    def draw(self, sample_rate: float, noise: float, seed: int) -> Problem:
        """A simple random sample, with the template's targets counted from everyone and the soft ones perturbed."""
        if not 0 < sample_rate <= 1 or noise < 0:
            raise InputError("the sample rate must be above 0 and at most 1, and the noise zero or more.")
        random, everyone, values = np.random.default_rng(seed), self.everyone, self._counted
        chosen = random.random(len(everyone)) < sample_rate
        if noise:
            noisy = np.round(values * np.maximum(1 + noise * random.standard_normal(len(values)), 0))
            values = np.where(compiled_of(self.template).cells.hard, values, noisy)
        persons = None if everyone.persons is None else everyone.persons[chosen[everyone.owner]]
        named = {key: getattr(everyone, key) for key in ("id", "seed_area", "group_quarters")}
        return with_values(self.template, values).replace(sample=Sample(everyone.records[chosen], persons, **named))


class Tables:
    """All three-way tables of persons (or of households, if there are none) in each area of a level."""

    def __init__(self, truth: Truth, attributes: Sequence[str] | None, level: str | None) -> None:
        template, everyone = truth.template, truth.everyone
        self.level = compiled_of(template).levels[-1] if level is None else compiled_of(template).level_named(level)
        self.ids, scope = everyone.ids, scope_of(everyone, "households" if everyone.persons is None else "persons")
        self.names = list(attributes or self._usual(truth))
        if len(self.names) < 3:
            raise InputError(
                f"three-way tables need three attributes with few classes, "
                f"not {labels.some(self.names) or 'none'}. Name them."
            )
        codes = [pd.factorize(scope.lookup(None, name), use_na_sentinel=False)[0] for name in self.names]
        first, kind = distinct_rows(*codes)
        owner = np.arange(len(everyone)) if everyone.persons is None else everyone.owner
        self.codes, self.members = (
            [code[first] for code in codes],
            scipy.sparse.csr_array((np.ones(len(kind)), (owner, kind)), (len(everyone), len(first))),
        )
        self.true = np.zeros((len(first), len(self.level.areas)))
        np.add.at(self.true, (kind, self.level.area_of_zone[truth.zone[owner]]), 1)
        self.controlled = {labels.fold(name) for target in template.targets for name in columns_named(target)}

    @staticmethod
    def _usual(truth: Truth) -> list[str]:
        everyone = truth.everyone
        skipped = {*compiled_of(truth.template).zones, everyone.id, everyone.seed_area, truth.template.sample.weight}
        tables = [table for table in (everyone.records, everyone.persons) if table is not None]
        names = list(
            dict.fromkeys(
                n for table in tables for n in table if n not in skipped and 1 < table[n].nunique() <= _MOST_CLASSES
            )
        )
        if len(names) > _MOST_ATTRIBUTES:
            raise InputError(f"{len(names)} attributes make too many three-way tables. Name those to score.")
        return names

    def score(self, problem: Problem, result: AnyResult) -> pd.DataFrame:
        """Table, how many of its attributes are controlled, SRMSE and G2."""
        made, rows = np.zeros_like(self.true), []
        position = self.ids.get_indexer(problem.sample.ids)
        for zones, records, x in weights_of(problem, result):
            np.add.at(made.T, self.level.area_of_zone[zones], (self.members[position[records]].T @ x).T)
        for trio in combinations(range(len(self.names)), 3):
            shape = [self.codes[axis].max() + 1 for axis in trio]
            cell = np.ravel_multi_index([self.codes[axis] for axis in trio], shape)
            into = scipy.sparse.csr_array(
                (np.ones(len(cell)), (cell, np.arange(len(cell)))), (int(np.prod(shape)), len(cell))
            )
            names, pair = [self.names[axis] for axis in trio], (into @ made, into @ self.true)
            rows.append(
                (
                    " x ".join(names),
                    sum(labels.fold(name) in self.controlled for name in names),
                    metrics.srmse(*pair),
                    metrics.g2(*pair),
                )
            )
        return pd.DataFrame(rows, columns=["table", "controlled", "srmse", "g2"])
