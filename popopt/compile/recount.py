"""Count a compiled problem's controls again: in another sample, or person by person."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from popopt.compile.arrays import Control
from popopt.compile.compiler import compiled_of
from popopt.compile.incidence import count, named_strings
from popopt.compile.plain import require_totals
from popopt.errors import Findings
from popopt.model.declaration import Declaration
from popopt.model.sample import Sample, scope_of
from popopt.model.target import context_of


def incidence_in(problem: Declaration, sample: Sample) -> np.ndarray:
    """(records, K) the incidence of the problem's controls in any sample with the same columns."""
    require_totals(problem, "adjusting a population")
    return _count_controls(problem, compiled_of(problem).controls, sample, by_row=False)


def person_incidence(problem: Declaration) -> np.ndarray:
    """(persons, controls on persons) what each person of the sample adds."""
    compiled = compiled_of(problem)
    controls = [compiled.controls[k] for k in np.flatnonzero(compiled.counts_persons)]
    return _count_controls(problem, controls, problem.sample, by_row=True)


def _count_controls(problem: Declaration, controls: Sequence[Control], sample: Sample, by_row: bool) -> np.ndarray:
    named = named_strings(problem.targets)
    scopes = {of: scope_of(sample, of, named) for of in {control.of for control in controls}}
    findings = Findings()
    rows = len(sample.owner) if by_row else len(sample)
    columns = [np.zeros((rows, 0), np.int8)]
    for position, own in groupby(controls, lambda control: control.target):
        target = problem.targets[position]
        categories = [control.categories for control in own]
        with findings.collect(context_of(target)):
            columns.append(count(target, categories, sample, scopes[target.of], findings, by_row))
    findings.raise_errors()
    return np.hstack(columns)
