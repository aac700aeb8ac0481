"""Iterative proportional updating (Ye, Konduri, Pendyala, Sana and Waddell, 2009; the PopGen slides of 2010).

For each control in turn, every household that adds to it is scaled by target over total, however much it adds.
The limit meets the targets where it exists, but is not the entropy optimum.
"""

from __future__ import annotations

from popopt.compile.compiler import compiled_of
from popopt.registry import classic
from popopt.solvers.classic.margins import Margins
from popopt.solvers.classic.sweeps import Sweeps
from popopt.synthesis.problem import Problem


@classic(supports="counts and positive sums on households and persons, at any levels; ignores importances and losses")
def ipu(problem: Problem) -> Sweeps:
    """Iterative proportional updating, with the delta measure."""
    compiled = compiled_of(problem)
    return Sweeps("ipu", compiled, Margins.of(compiled, range(len(compiled.controls))))
