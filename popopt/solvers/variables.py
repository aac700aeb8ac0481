"""What a user's own cvxpy terms and constraints are written in."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.errors import InputError
from popopt.solvers.matrices import Matrices


class Variables:
    """The weights and totals of a problem as cvxpy expressions, and its prior and targets as arrays.

    A *control* is named as in `Fit.residuals`, and has one entry for each area of its level, in the order in which
    `zones` lists them. The name of a table gives (areas, categories), with the categories in the same order as there.
    """

    def __init__(self, compiled: Compiled, matrices: Matrices, x: Any) -> None:
        self._compiled, self._matrices, self._x = compiled, matrices, x
        self.zones = compiled.zones.copy()
        self.records = compiled.sample.records

    @cached_property
    def weights(self) -> Any:
        """The (zones, records) weights, in the order of the frames `zones` and `records`."""
        shape = len(self.zones), len(self.records)
        return (self._matrices.by_household(*shape) @ self._x).reshape(shape, order="C")

    @property
    def prior(self) -> np.ndarray:
        """The (zones, records) prior weights, that the divergence is measured from."""
        prior = np.zeros((len(self.zones), len(self.records)))
        for block in self._compiled.blocks:
            prior[np.ix_(block.zones, block.members)] = block.by_member(block.prior()).T
        return prior

    def total(self, control: str) -> Any:
        """What the weights add up to. For a ratio whose denominator is free, that is its `residual`."""
        cells = self._cells(control)
        return (self._matrices.totals[cells.ravel()] @ self._x).reshape(cells.shape, order="C")

    def target(self, control: str) -> np.ndarray:
        """The values as they were given, with NaN where they are unspecified."""
        return self._compiled.cells.stated[self._cells(control)]

    def residual(self, control: str) -> Any:
        """The total less the target, and 0 where that is unspecified. For a ratio r of N to D it is ``N - r D``."""
        import cvxpy as cp

        value = self._compiled.cells.value[self._cells(control)]
        return cp.multiply(1.0 * ~np.isnan(value), self.total(control) - np.nan_to_num(value))

    def _cells(self, name: str) -> np.ndarray:
        controls, cells = self._compiled.controls, self._compiled.cells
        own = [k for k, control in enumerate(controls) if control.name == name]
        if len(own) == 1:
            return np.flatnonzero(cells.control == own[0])
        table = [k for k, control in enumerate(controls) if control.categories and control.name.startswith(f"{name}[")]
        if own or len({controls[k].level for k in table}) > 1:
            raise InputError(f"controls of several levels are called {name!r}. Give each its own name.")
        if not table:
            raise InputError(f"no control is called {name!r}. {labels.suggest(name, [own.name for own in controls])}")
        return np.column_stack([np.flatnonzero(cells.control == k) for k in table])
