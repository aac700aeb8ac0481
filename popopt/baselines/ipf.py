"""Iterative proportional fitting in its list form (Deming and Stephan, 1940; Pritchard and Miller, 2009).

For each category in turn, its records are scaled by target over total. With targets for the smallest zones alone
that is IPF zone by zone. With targets for larger areas too it is multi-zone IPF. `popopt.fit_table` is the form
for tables.
"""

from __future__ import annotations

from popopt.compile.compiler import compiled_of
from popopt.registry import classic
from popopt.solvers.classic.ipf import ipf_sweeps
from popopt.solvers.classic.sweeps import Sweeps
from popopt.synthesis.problem import Problem


@classic(supports="counts of one kind of record, at any levels; ignores importances and losses")
def ipf(problem: Problem, *, convert_persons: bool = False) -> Sweeps:
    """Iterative proportional fitting of households, or of persons alone."""
    return ipf_sweeps(compiled_of(problem), convert_persons)
