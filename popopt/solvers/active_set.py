"""Daly's own iteration for QUAD (1998, section 3.2).

Take Newton's step with the constrained shares held at their minimum. Constrain the shares that fall below it,
free those whose derivative is negative, and repeat until neither happens. The step is computed through the
targets' multipliers, of which there are far fewer than shares.
"""

from __future__ import annotations

import numpy as np
import scipy

from popopt.compile.programme import Programme
from popopt.errors import SolverError, UnsupportedError
from popopt.model.divergences import SquaredShares, share_floor
from popopt.solvers.matrices import Matrices
from popopt.solvers.solution import OutOfTime, Solution, SolverOptions


def solve(programme: Programme, options: SolverOptions) -> Solution:
    compiled, cells, divergence = programme.compiled, programme.compiled.cells, programme.divergence
    assert isinstance(divergence, SquaredShares)
    matrices = Matrices.of(compiled.blocks, len(cells))
    ids = np.flatnonzero((cells.hard & compiled.supported) | (cells.quadratic > 0))
    totals, own, prior = matrices.totals[ids], cells[ids], matrices.prior
    slope = matrices.size**2 / 2  # of a weight, by its multiplier
    floor = share_floor(divergence, prior, matrices.size)
    ridge = np.divide(0.5, own.quadratic, out=1e-13 * (totals.power(2) @ slope), where=~own.hard)
    free, seen = np.ones(len(prior), bool), set()
    changes: list[int] = []
    prices = np.zeros(len(cells))
    for _ in range(options.max_iterations or 500):
        if not options.seconds_left:
            raise OutOfTime(programme, prices, len(changes))
        system = (totals * (slope * free)) @ totals.T + scipy.sparse.diags_array(ridge)
        multiplier = scipy.sparse.linalg.splu(scipy.sparse.csc_array(system)).solve(
            own.value - totals @ np.where(free, prior, floor)
        )
        prices[ids] = multiplier
        # Where a share would be if it were free. Below the floor, its derivative at the floor is positive.
        unheld = prior + slope * (totals.T @ multiplier)
        wrong = np.flatnonzero(np.where(free, unheld < floor - 1e-10, unheld > floor + 1e-10))
        changes.append(len(wrong))
        if not len(wrong):
            break
        # Changing all at once can cycle. Changing one at a time cannot (Murty's rule).
        state = hash(free.tobytes())
        free[wrong[:1] if state in seen else wrong] ^= True
        seen.add(state)
    else:
        raise SolverError(f"the active set still changed after {len(changes)} steps. Use the solver newton.")
    x = np.maximum(np.where(free, unheld, floor), floor)
    summed = matrices.sums @ x
    if ((summed > matrices.upper + 1e-6) | (summed < matrices.lower - 1e-6)).any():
        raise UnsupportedError(
            "the solver active-set knows no bounds but phi_min, and here they bind. Use the solver newton."
        )
    return Solution.of(
        compiled,
        matrices.unpack(x),
        "active-set",
        "optimal",
        iterations=len(changes),
        prices=prices,
        history={"iteration": np.arange(1, len(changes) + 1), "error": np.array(changes, float)},
    )
