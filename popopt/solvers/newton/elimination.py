"""Solve a block's Newton system, leaving its shared multipliers open."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Block
from popopt.solvers.block_dual import Evaluation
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


def jitter(block: Block, evaluation: Evaluation) -> np.ndarray:
    return JITTER * block.gather(np.einsum("kkz->zk", evaluation.hessian))


def eliminate(
    block: Block, evaluation: Evaluation, gradient: np.ndarray, curvature: np.ndarray, free: np.ndarray
) -> Reduced:
    """Solve ``(Hessian + curvature) step = -gradient`` for the block's own cells, given a step of the shared ones.

    ``gradient`` and ``curvature`` cover the block's own cells, and ``free`` all of its cells.
    """
    shared = block.shared_cells
    diagonal = jitter(block, evaluation) + np.append(np.zeros(shared), curvature)
    diagonal[shared:] = np.where(free[shared:], np.maximum(diagonal[shared:], _LEAST_PIVOT), _PINNED)
    gradient = np.vstack([np.zeros((shared, gradient.shape[1])), gradient])
    if len(evaluation.held) > len(gradient) / 2:
        return _dense(block, evaluation, gradient, diagonal)
    return _by_tree(block, evaluation, gradient, diagonal)


def _coupling(block: Block, evaluation: Evaluation) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian between zones and active bounds, (K, m, Z), and that of the bounds, (m,)."""
    coupling = block.incidence[evaluation.held].T[:, :, None] * evaluation.held_slope
    return coupling, evaluation.held_slope.sum(axis=1) * (1 + JITTER) + _LEAST_PIVOT


def _assemble(lower: np.ndarray, slots: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """One symmetric matrix over cells from (k, k, n) lower triangles and their (k, n) cells."""
    cells = len(diagonal)
    rows, columns = np.tril_indices(len(lower))
    pairs = slots[rows].astype(np.int64) * cells + slots[columns]
    matrix = np.bincount(pairs.ravel(), lower[rows, columns].ravel(), cells**2).reshape(cells, cells)
    return matrix + np.tril(matrix, -1).T + np.diag(diagonal)


def _dense(block: Block, evaluation: Evaluation, gradient: np.ndarray, diagonal: np.ndarray) -> Reduced:
    """With many active bounds, eliminate those first. That couples all cells."""
    shared = block.shared_cells
    coupling, of_bounds = _coupling(block, evaluation)
    border = np.zeros((len(gradient), len(of_bounds)))
    for cells, rows in zip(block.slots, coupling.transpose(2, 0, 1) / np.sqrt(of_bounds), strict=True):
        border[cells] += rows
    matrix = _assemble(evaluation.hessian, block.slots.T, diagonal) - border @ border.T
    across = matrix[shared:, :shared]
    solved = -np.linalg.solve(matrix[shared:, shared:], np.column_stack([gradient[shared:], across]))
    step, response = np.hsplit(solved, [gradient.shape[1]])
    return Reduced(step, response, across.T @ step, matrix[:shared, :shared] + across.T @ response)


class _Level(NamedTuple):
    """The systems of one level's n areas, over their k controls and those of all levels above."""

    start: int  # the level's own controls are those from here on
    slots: np.ndarray  # (k, n)
    matrix: np.ndarray  # (k, k, n) lower triangles
    border: np.ndarray  # (k, G + m, n) a column for each gradient, and then one for each active bound


def _by_tree(block: Block, evaluation: Evaluation, gradient: np.ndarray, diagonal: np.ndarray) -> Reduced:
    """Eliminate level by level from the zones up, by Schur complements, and the active bounds last."""
    gradients, shared = gradient.shape[1], block.shared_cells
    eliminated, rest, corner = _eliminate_levels(block, evaluation, gradient, diagonal)
    shared_border = np.zeros((shared, len(corner)))
    np.add.at(shared_border, rest.slots, rest.border.transpose(0, 2, 1))
    schur = _assemble(rest.matrix, rest.slots, diagonal[:shared])

    # From here on, each answer has one column for each gradient and one for each shared cell.
    right_side = np.column_stack([corner[gradients:, :gradients], shared_border[:, gradients:].T])
    of_bounds = -np.linalg.solve(corner[gradients:, gradients:], right_side)
    of_border = np.vstack([np.eye(gradients, gradients + shared), of_bounds])
    answer = np.zeros((len(gradient), gradients + shared))
    answer[:shared, gradients:] = np.eye(shared)
    for start, slots, matrix, border in reversed(eliminated):
        above = answer[slots[:start]].transpose(0, 2, 1)
        local = np.ascontiguousarray(np.concatenate([above, of_border.T @ border[start:]]))
        kernels.substitute(matrix, local, start)
        answer[slots[start:]] = local[start:].transpose(0, 2, 1)
    reduced = shared_border @ of_border
    return Reduced(
        step=answer[shared:, :gradients],
        response=answer[shared:, gradients:],
        correction=reduced[:, :gradients],
        schur=schur + reduced[:, gradients:],
    )


def _eliminate_levels(
    block: Block, evaluation: Evaluation, gradient: np.ndarray, diagonal: np.ndarray
) -> tuple[list[_Level], _Level, np.ndarray]:
    """The block's own levels from the zones up, what is left for the shared ones, and the border's own system."""
    gradients = gradient.shape[1]
    coupling, of_bounds = _coupling(block, evaluation)
    matrix = evaluation.hessian.copy()
    slots = np.ascontiguousarray(block.slots.T)
    border = np.concatenate([np.zeros((len(slots), gradients, slots.shape[1])), coupling], axis=1)
    corner = np.diag(np.append(np.zeros(gradients), of_bounds))
    eliminated = []
    for start, end in reversed(block.level_spans):
        if end <= block.shared_controls:
            break
        first_of_area = np.flatnonzero(np.diff(slots[start], prepend=-1))
        if len(first_of_area) < slots.shape[1]:
            matrix = np.add.reduceat(matrix, first_of_area, 2)
            border = np.add.reduceat(border, first_of_area, 2)
            slots = slots[:, first_of_area]
        own = np.arange(start, end)
        matrix[own, own] += diagonal[slots[start:]]
        border[start:, :gradients] += gradient[slots[start:]].transpose(0, 2, 1)
        matrix, border = np.ascontiguousarray(matrix), np.ascontiguousarray(border)
        kernels.eliminate(matrix, border, diagonal[slots[start:]])
        scaled = border[start:] / np.sqrt(matrix[own, own])[:, None]
        corner -= np.tensordot(scaled, scaled, ((0, 2), (0, 2)))
        eliminated.append(_Level(start, slots, matrix, border))
        matrix, border, slots = matrix[:start, :start], border[:start], slots[:start]
    return eliminated, _Level(0, slots, matrix, border), corner
