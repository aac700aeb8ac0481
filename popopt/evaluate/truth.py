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
from popopt.compile.compiler import compiled_of
from popopt.compile.plain import require_totals
from popopt.errors import InputError
from popopt.evaluate import metrics
from popopt.model.bounds import Bounds
from popopt.model.sample import Sample, scope_of
from popopt.model.target import columns_named
from popopt.output.layout import with_sample_names
from popopt.row_keys import distinct_rows
from popopt.synthesis.prepare.corrections import with_values
from popopt.synthesis.problem import Problem
from popopt.synthesis.totals import AnyResult, weights_of

_MOST_CLASSES, _MOST_ATTRIBUTES = 20, 12

_AS_IN_THE_SAMPLE = ("seed_area", "group_quarters", "absent_labels")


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
        households.attrs = {"source": "the table of true households"} | households.attrs
        if sample.weight is not None and labels.find_column(households, sample.weight) is None:
            households = households.assign(**{sample.weight: 1.0})
        everyone = Sample(households, persons, id=key, **{name: getattr(sample, name) for name in _AS_IN_THE_SAMPLE})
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
        compiled = compiled_of(self.template.replace(sample=self.everyone, bounds=Bounds(), base=None, pool=None))
        by_zone = scipy.sparse.csr_array(
            (np.ones(len(self.zone)), (self.zone, np.arange(len(self.zone)))), (len(compiled.zones), len(self.zone))
        )
        totals = np.bincount(compiled.slots.ravel(), (by_zone @ compiled.incidence.astype(float)).ravel())
        return np.where(compiled.cells.specified, totals, np.nan)

    def with_true_targets(self, noise: float, random: np.random.Generator) -> Problem:
        """The template with its targets counted from everyone, and the soft ones perturbed."""
        if not noise >= 0:
            raise InputError(f"the noise must be zero or more, not {noise}.")
        values = self._counted
        if noise:
            noisy = np.round(values * np.maximum(1 + noise * random.standard_normal(len(values)), 0))
            values = np.where(compiled_of(self.template).cells.hard, values, noisy)
        return with_values(self.template, values)

    def draw(self, sample_rate: float, noise: float, seed: int) -> Problem:
        """`with_true_targets`, and a simple random sample of everyone."""
        if not 0 < sample_rate <= 1:
            raise InputError(f"the sample rate must be above 0 and at most 1, not {sample_rate}.")
        random, everyone = np.random.default_rng(seed), self.everyone
        chosen = random.random(len(everyone)) < sample_rate
        persons = None if everyone.persons is None else everyone.persons[chosen[everyone.owner]]
        named = {key: getattr(everyone, key) for key in ("id", *_AS_IN_THE_SAMPLE)}
        # The weight changes no prior, which is scaled to the targets. It tells `pool` how much the sample holds.
        weight = labels.free_name("expansion", everyone.records.columns)
        records = everyone.records[chosen].assign(**{weight: 1 / sample_rate})
        return self.with_true_targets(noise, random).replace(sample=Sample(records, persons, weight=weight, **named))


class Tables:
    """All three-way tables of persons (or of households, if there are none) in each area of a level."""

    def __init__(
        self, truth: Truth, attributes: Sequence[str] | None, level: str | None, other: Sample | None = None
    ) -> None:
        """``other`` is the sample that results are made of, if it is not drawn from the truth."""
        template, everyone = truth.template, truth.everyone
        self.level = compiled_of(template).levels[-1] if level is None else compiled_of(template).level_named(level)
        self.names = list(attributes or self._usual(truth, other))
        if len(self.names) < 3:
            raise InputError(
                f"three-way tables need three attributes with few classes, "
                f"not {labels.some(self.names) or 'none'}. Name them."
            )
        of = "households" if everyone.persons is None else "persons"
        for own, whose in ((everyone, "the true population"), (other, "the project's sample")):
            known = [] if own is None else [*own.records, *(() if own.persons is None else own.persons)]
            for name in (name for name in self.names if known and labels.find_column(known, name) is None):
                raise InputError(f"{whose} has no attribute {name!r}. {labels.suggest(name, known)}")
        scopes = [scope_of(sample, of) for sample in (everyone, other) if sample is not None]
        codes = [_common_codes(*(scope.lookup(None, name) for scope in scopes)) for name in self.names]
        first, kind = distinct_rows(*codes)
        self.codes = [code[first] for code in codes]

        def owners(sample: Sample) -> np.ndarray:
            return np.arange(len(sample)) if of == "households" else sample.owner

        self.true = np.zeros((len(first), len(self.level.areas)))
        np.add.at(self.true, (kind[: scopes[0].rows], self.level.area_of_zone[truth.zone[owners(everyone)]]), 1)
        source = everyone if other is None else other
        rows = (owners(source), kind[len(kind) - scopes[-1].rows :])
        self.ids = source.ids
        self.members = scipy.sparse.csr_array((np.ones(scopes[-1].rows), rows), (len(source), len(first)))
        self.controlled = {labels.fold(name) for target in template.targets for name in columns_named(target)}

    @staticmethod
    def _usual(truth: Truth, other: Sample | None) -> list[str]:
        everyone = truth.everyone
        skipped = {*compiled_of(truth.template).zones, everyone.id, everyone.seed_area, truth.template.sample.weight}
        tables = [table for table in (everyone.records, everyone.persons) if table is not None]
        names = list(
            dict.fromkeys(
                n for table in tables for n in table if n not in skipped and 1 < table[n].nunique() <= _MOST_CLASSES
            )
        )
        if other is not None:
            shared = [name for table in (other.records, other.persons) if table is not None for name in table]
            names = [name for name in names if labels.find_column(shared, name) is not None]
        if len(names) > _MOST_ATTRIBUTES:
            raise InputError(f"{len(names)} attributes make too many three-way tables. Name those to score.")
        return names

    def _made(self, problem: Problem, result: AnyResult) -> np.ndarray:
        made = np.zeros_like(self.true)
        position = self.ids.get_indexer(problem.sample.ids)
        for zones, records, x in weights_of(problem, result):
            np.add.at(made.T, self.level.area_of_zone[zones], (self.members[position[records]].T @ x).T)
        return made

    def deviation(self, problem: Problem, result: AnyResult) -> float:
        """The per cent by which areas miss their true numbers, weighted by those numbers (Rich, 2018)."""
        true = self.true.sum(axis=0)
        return float(100 * np.abs(self._made(problem, result).sum(axis=0) - true).sum() / true.sum())

    def score(self, problem: Problem, result: AnyResult) -> pd.DataFrame:
        """Table, how many of its attributes are controlled, SRMSE and G2."""
        made, rows = self._made(problem, result), []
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


def _common_codes(true: pd.Series, other: pd.Series | None = None) -> np.ndarray:
    """The classes of the true rows and then of the others. A label is one class, however each file has typed it."""
    codes, distinct = pd.factorize(true)
    if other is not None:
        found, own = labels.match(other, distinct), pd.factorize(other)[0]
        codes = np.append(codes, np.where((found < 0) & (own >= 0), len(distinct) + own, found))
    return np.unique(codes, return_inverse=True)[1]
