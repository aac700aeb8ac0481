"""What a solver is given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from popopt.compile.arrays import Compiled
from popopt.compile.cells import Cells
from popopt.compile.compiler import compiled_of
from popopt.model.declaration import Declaration
from popopt.model.divergences import Divergence


@dataclass(frozen=True, eq=False)
class Programme:
    """A compiled problem, with the parts of its objective that are code and not arrays."""

    compiled: Compiled
    divergence: Divergence | None
    integer: bool = False
    terms: Sequence[Callable[[Any], Any]] = ()
    constraints: Sequence[Callable[[Any], Any]] = ()

    @classmethod
    def of(cls, problem: Declaration) -> Programme:
        return cls(compiled_of(problem), problem.divergence, problem.integer, problem.terms, problem.constraints)

    def with_cells(self, cells: Cells) -> Programme:
        return replace(self, compiled=replace(self.compiled, cells=cells))
