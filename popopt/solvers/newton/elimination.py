"""Solve a block's Newton system, leaving its shared multipliers open."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Areas, Block
from popopt.solvers.dual.evaluation import Evaluation
from popopt.solvers.newton import kernels

# Redundant controls make the Hessian singular. This share of its diagonal outweighs the rounding errors.
JITTER = 1e-12
_LEAST_PIVOT = 1e-100  # for a cell that no weight adds to
_PINNED = 1e150  # a huge diagonal pins a multiplier, and keeps every zone's system the same shape


class Reduced(NamedTuple):
    """With S shared and N own cells, and G gradients: the own step is ``step + response @ shared_step``."""

    step: np.ndarray  # (N, G)
    response: np.ndarray  # (N, S)
    correction: np.ndarray  # (S, G) what the own step adds to the shared totals
    schur: np.ndarray  # (S, S)

    def at_rest(self) -> Reduced:
        """The same system with the first gradient at zero."""
        others = np.arange(self.step.shape[1]) > 0
        return self._replace(step=self.step * others, correction=self.correction * others)


def jitter(block: Block, evaluation: Evaluation) -> np.ndarray:
    diagonal = np.empty(len(block.cells))
    for areas, rows in zip(block.levels, evaluation.hessian, strict=True):
        diagonal[areas.cells[areas.start :]] = np.einsum("kkn->kn", rows[:, areas.start :])
    return JITTER * diagonal


def eliminate(
    block: Block, evaluation: Evaluation, gradient: np.ndarray, curvature: np.ndarray, free: np.ndarray
) -> Reduced:
    """Solve ``(Hessian + curvature) step = -gradient`` for the block's own cells, given a step of the shared ones.

    ``gradient`` covers the block's own cells. ``curvature``, which includes the `jitter`, and ``free`` cover all.
    """
    shared = block.shared_cells
    diagonal = np.where(free, np.maximum(curvature, _LEAST_PIVOT), _PINNED)
    diagonal[:shared] = curvature[:shared]
    gradient = np.vstack([np.zeros((shared, gradient.shape[1])), gradient])
    solve = _dense if len(evaluation.held.types) > len(gradient) / 2 else _by_tree
    # In one layout, wherever they are sent or stored, products with these have the same last digits.
    return Reduced(*map(np.ascontiguousarray, solve(block, evaluation, gradient, diagonal)))


def _coupling(block: Block, areas: Areas, evaluation: Evaluation) -> np.ndarray:
    """(k, m, n) the Hessian between a level's cells and the active bounds."""
    incidence = block.incidence[evaluation.held.types, areas.start : areas.end]
    slope = areas.summed(evaluation.held.slope)
    coupling = incidence.T[:, :, None] * slope
    for control, entries in block.varying(evaluation.held.types, areas.first_zone):
        if areas.start <= control < areas.end:
            coupling[control - areas.start] = entries * slope
    return coupling


def _of_bounds(evaluation: Evaluation) -> np.ndarray:
    """(m,) the Hessian of the active bounds, which is diagonal."""
    return evaluation.held.slope.sum(axis=1) * (1 + JITTER) + _LEAST_PIVOT


def _assemble(levels: Iterable[tuple[Areas, np.ndarray]], diagonal: np.ndarray) -> np.ndarray:
    """One symmetric matrix over cells from the rows of levels, which are zero beyond the diagonal."""
    matrix = np.zeros((len(diagonal), len(diagonal)))
    for areas, rows in levels:
        matrix[areas.cells[areas.start :, None], areas.cells] = rows
    return matrix + np.tril(matrix, -1).T + np.diag(diagonal)


def _dense(block: Block, evaluation: Evaluation, gradient: np.ndarray, diagonal: np.ndarray) -> Reduced:
    """With many active bounds, eliminate those first. That couples all cells."""
    shared = block.shared_cells
    border = np.empty((len(gradient), len(evaluation.held.types)))
    for areas in block.levels:
        border[areas.cells[areas.start :]] = _coupling(block, areas, evaluation).transpose(0, 2, 1)
    border /= np.sqrt(_of_bounds(evaluation))
    matrix = _assemble(zip(block.levels, evaluation.hessian, strict=True), diagonal) - border @ border.T
    across = matrix[shared:, :shared]
    solved = -np.linalg.solve(matrix[shared:, shared:], np.column_stack([gradient[shared:], across]))
    step, response = np.hsplit(solved, [gradient.shape[1]])
    return Reduced(step, response, across.T @ step, matrix[:shared, :shared] + across.T @ response)


def _by_tree(block: Block, evaluation: Evaluation, gradient: np.ndarray, diagonal: np.ndarray) -> Reduced:
    """Eliminate level by level from the zones up, by Schur complements, and the active bounds last."""
    gradients, shared = gradient.shape[1], block.shared_cells
    systems, corner = _eliminate_levels(block, evaluation, gradient, diagonal)
    width = len(corner)
    own = [
        (areas, rows) for areas, rows in zip(block.levels, systems, strict=True) if areas.end > block.shared_controls
    ]
    above = list(zip(block.levels, systems, strict=True))[: len(systems) - len(own)]
    shared_border = np.empty((shared, width))
    for areas, rows in above:
        shared_border[areas.cells[areas.start :]] = rows[:, :width].transpose(0, 2, 1)
    schur = _assemble([(areas, rows[:, width:]) for areas, rows in above], diagonal[:shared])

    # From here on, each answer has one column for each gradient and one for each shared cell.
    right_side = np.column_stack([corner[gradients:, :gradients], shared_border[:, gradients:].T])
    of_bounds = -np.linalg.solve(corner[gradients:, gradients:], right_side)
    of_border = np.vstack([np.eye(gradients, gradients + shared), of_bounds])
    answer = np.zeros((gradients + shared, len(gradient)))
    answer[gradients:, :shared] = np.eye(shared)
    for areas, rows in own:
        kernels.substitute(rows, of_border.T @ rows[:, :width], areas.cells, answer, np.empty(rows.shape[2]))
    reduced = shared_border @ of_border
    return Reduced(
        step=answer[:gradients, shared:].T,
        response=answer[gradients:, shared:].T,
        correction=reduced[:, :gradients],
        schur=schur + reduced[:, gradients:],
    )


def _eliminate_levels(
    block: Block, evaluation: Evaluation, gradient: np.ndarray, diagonal: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The rows of each level, with the block's own levels eliminated; and the border's own system.

    Rows are (k, G + m + controls above + k, n). The *border* comes first: the gradients, and the active bounds.
    """
    gradients = gradient.shape[1]
    corner = np.diag(np.append(np.zeros(gradients), _of_bounds(evaluation)))
    width = len(corner)
    systems = []
    from_below = None  # what the elimination of the finer levels adds to the rows of this one and of those above
    for areas, hessian in reversed(list(zip(block.levels, evaluation.hessian, strict=True))):
        start, cells = areas.start, areas.cells[areas.start :]
        rows = np.concatenate(
            [gradient[cells].transpose(0, 2, 1), _coupling(block, areas, evaluation), hessian], axis=1
        )
        rows = np.ascontiguousarray(rows)
        for_parents = np.zeros((len(areas.first_child) - 1, start, width + start))
        if from_below is not None:
            rows += from_below[:, start:].transpose(1, 2, 0)
            for_parents = np.add.reduceat(from_below[:, :start, : width + start], areas.first_child[:-1])
        if areas.end > block.shared_controls:
            kernels.eliminate(rows, diagonal[cells], for_parents, areas.parent)
            scaled = rows[:, :width] / np.sqrt(np.einsum("kkn->kn", rows[:, width + start :]))[:, None]
            corner -= np.tensordot(scaled, scaled, ((0, 2), (0, 2)))
        systems.append(rows)
        from_below = for_parents
    return systems[::-1], corner
