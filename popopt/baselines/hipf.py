"""Hierarchical IPF (Müller and Axhausen, 2011, figure 4).

One iteration is five steps: fit the households; copy their weights to their persons; fit the persons; give each
household the mean of its persons' weights; and restore the number of persons per household by the least change
in entropy, which multiplies a household of p persons by c * d**p.
"""

from __future__ import annotations

from popopt.compile.compiler import compiled_of
from popopt.compile.recount import person_incidence
from popopt.registry import classic
from popopt.solvers.classic.hipf import hipf_sweeps
from popopt.solvers.classic.sweeps import Sweeps
from popopt.synthesis.problem import Problem


@classic(supports="counts of households and persons, at any levels; ignores importances and losses")
def hipf(problem: Problem) -> Sweeps:
    """Hierarchical IPF, which fits households and persons by turns."""
    return hipf_sweeps(compiled_of(problem), person_incidence(problem))
