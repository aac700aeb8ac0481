"""A programme as one cvxpy problem in the user's units, to be changed, solved elsewhere, or written to a file."""

from __future__ import annotations

import re
from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from popopt import highs, labels
from popopt.compile.programme import Programme
from popopt.errors import InputError, UnsupportedError
from popopt.runner import Runner
from popopt.solvers.conic import least_of, with_slack
from popopt.solvers.conic_model import ConicModel
from popopt.solvers.solution import SolverOptions

FILE_FORMATS = ("mps", "lp")


class WholeProblem:
    def __init__(self, programme: Programme, in_households: bool = False) -> None:
        import cvxpy as cp

        if programme.compiled.cells.relative_priority.any():
            raise UnsupportedError(
                "a Relative loss without a weight takes several solves, and is no one problem. Give it a weight, as "
                "the option `weight` of reconciled does."
            )
        if not programme.compiled.blocks:
            raise UnsupportedError("the problem has no households, and so no variables. Check its totals.")
        self.programme = programme
        self.model = model = ConicModel(programme, in_households=in_households)
        self.first = np.flatnonzero(model.cells.priority)
        self.objective = model.cost_unit * sum(model.terms, cp.Constant(0))
        self.miss = cp.Constant(0)
        if len(self.first):
            self.miss = (model.cells.importance * model.cell_unit)[self.first] @ model.miss(self.first)

    @cached_property
    def problem(self) -> Any:
        """Where misses come first, their least is found now, and kept by one more constraint."""
        import cvxpy as cp

        model = self.model
        if not len(self.first) or self.objective.is_constant():
            return cp.Problem(cp.Minimize(self.objective + self.miss), model.constraints)
        miss = model.first_miss()
        least = least_of(model, miss, SolverOptions(Runner())).value
        model.own.value = None  # so that only the user's own solve leaves weights
        return cp.Problem(cp.Minimize(self.objective), [*model.constraints, miss <= with_slack(least)])

    def require_linear(self) -> None:
        import cvxpy as cp

        if not (self.objective.is_pwl() and cp.Problem(cp.Minimize(0), self.model.constraints).is_qp()):
            raise UnsupportedError(
                "MPS and LP files hold linear and integer problems, and this one is curved. Use the method integer or "
                "least_absolute, or no divergence, with absolute losses."
            )

    def write(self, path: Path) -> None:
        import cvxpy as cp

        if path.suffix[1:] not in FILE_FORMATS:
            raise InputError(f"{path.name} must end in .mps or .lp, which says its format.")
        self.require_linear()
        data, _, inverse = self.problem.get_problem_data(cp.SCIPY)
        columns = len(data["c"])
        rows = [(data[matrix], data[side], matrix) for matrix, side in ("Ab", "Gh") if data[matrix] is not None]
        high = np.concatenate([side for _, side, _ in rows])
        low = np.concatenate([side if name == "A" else np.full(len(side), -np.inf) for _, side, name in rows])
        least, most = (
            np.full(columns, end) if data.get(key) is None else data[key].copy()
            for key, end in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
        )
        least[data["bool_vars_idx"]], most[data["bool_vars_idx"]] = 0, 1
        matrix = scipy.sparse.vstack([matrix for matrix, _, _ in rows])
        model = highs.miss_model(matrix, low, high, np.full(len(low), np.inf), least, most, cost=data["c"])
        model.changeObjectiveOffset(float(inverse[-1]["offset"]))
        names = self._names(data["param_prob"].var_id_to_col, columns)
        highs.write(model, path, names, [*data["int_vars_idx"], *data["bool_vars_idx"]])

    def _names(self, first_column: dict[int, int], columns: int) -> list[str]:
        """``w_ZONE_ID`` is the weight of a type in a zone, by its first record; ``r_CONTROL_AREA`` a residual."""
        model, compiled = self.model, self.programme.compiled
        weights = []
        for block, mask in zip(compiled.blocks, model.matrices.masks, strict=True):
            ids = compiled.sample.ids[block.members[np.flatnonzero(np.diff(block.member_type, prepend=-1))]]
            weights += [f"w_{block.zone_labels[zone]}_{labels.text(ids[kind])}" for kind, zone in np.argwhere(mask)]
        names = [f"other_{column}" for column in range(columns)]
        start = first_column[model.own.id]
        names[start : start + len(weights)] = weights
        if len(model.ids):
            start = first_column[model.residual.id]
            names[start : start + len(model.ids)] = [f"r_{compiled.describe(cell)}" for cell in model.ids.tolist()]
        plain = [re.sub(r"\W+", "_", name, flags=re.ASCII)[:200] for name in names]
        times = Counter(plain)
        return [name if times[name] == 1 else f"{name}.{column}" for column, name in enumerate(plain)]
