"""The whole PopGen procedure, as in its slides of 2010.

1. At each level, IPF turns the marginal targets into totals for joint household types and joint person types.
   A seed area borrows the household types that it lacks, and a zero marginal becomes a small number.
2. IPU finds weights for these type totals, ending on the household types where it reaches a corner.
3. The rounder of the same name rounds the type totals, and draws until the persons fit by chi-square.
"""

from __future__ import annotations

from popopt.compile.compiler import compile_problem, compiled_of
from popopt.compile.recount import person_incidence
from popopt.registry import classic
from popopt.solvers.classic.popgen import finest_household_types, popgen_sweeps
from popopt.solvers.classic.sweeps import Sweeps
from popopt.synthesis.prepare.corrections import correct_person_totals
from popopt.synthesis.problem import Problem


@classic(supports="counts of households and persons, at any levels; ignores importances and losses", rounding="popgen")
def popgen(
    problem: Problem, *, zero_cells: bool = True, zero_marginal: float = 0.001, person_totals: bool = False
) -> Sweeps:
    """PopGen: IPF for joint types, IPU, and drawing by chi-square.

    ``person_totals`` applies `correct_person_totals`, which changes household totals and so is not the default.
    """
    if person_totals:
        problem = correct_person_totals(problem)
    compiled = compiled_of(problem)
    if zero_cells and not compiled.counts_persons.all():
        compiled = compile_problem(problem, kinds=finest_household_types(compiled))
    return popgen_sweeps(compiled, person_incidence(problem), zero_marginal)
