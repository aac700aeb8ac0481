"""Iterative proportional updating (Ye, Konduri, Pendyala, Sana and Waddell, 2009; the PopGen slides of 2010).

For each control in turn, every household that adds to it is scaled by target over total, however much it adds.
The limit meets the targets where it exists, but is not the entropy optimum.
"""

from __future__ import annotations

from popopt.compile.arrays import Compiled
from popopt.model.problem import Problem
from popopt.registry import classic
from popopt.solvers.classic._sweeps import Margins, begin, iterate
from popopt.solvers.solution import Settings, Solution


@classic(supports="counts and positive sums on households and persons, at any levels; ignores importances and losses")
def ipu(problem: Problem, settings: Settings) -> tuple[Compiled, Solution]:
    """Iterative proportional updating, with the delta measure."""
    compiled = begin("ipu", problem, settings)
    return iterate("ipu", compiled, Margins.of(compiled, range(len(compiled.controls))), settings)
