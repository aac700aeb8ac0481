"""Solve a block's Newton system, leaving its shared multipliers open."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Block
from popopt.solvers.newton import kernels
from popopt.solvers.newton.evaluate import Evaluation

# Redundant controls make the Hessian singular. This share of its diagonal outweighs the rounding errors.
JITTER = 1e-12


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
    """``gradient`` and ``curvature`` cover the block's own cells, and ``free`` all of its cells."""
    shared = block.shared_cells
    diagonal = jitter(block, evaluation) + np.append(np.zeros(shared), curvature)
    # A huge diagonal pins a multiplier, and keeps every zone's system the same shape.
    diagonal[shared:] = np.where(free[shared:], np.maximum(diagonal[shared:], 1e-100), 1e150)
    gradient = np.vstack([np.zeros((shared, gradient.shape[1])), gradient])
    dense = len(evaluation.held) > len(gradient) / 2
    return (_dense if dense else _by_tree)(block, evaluation, gradient, diagonal)


def _coupling(block: Block, evaluation: Evaluation) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian between zones and active bounds, (K, m, Z), and that of the bounds, (m,)."""
    coupling = block.incidence[evaluation.held].T[:, :, None] * evaluation.held_slope
    return coupling, evaluation.held_slope.sum(axis=1) * (1 + JITTER) + 1e-100


def _assemble(lower: np.ndarray, slots: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """One symmetric matrix over cells from (k, k, n) lower triangles and their (k, n) cells."""
    cells, (rows, columns) = len(diagonal), np.tril_indices(len(lower))
    pairs = slots[rows].astype(np.int64) * cells + slots[columns]
    matrix = np.bincount(pairs.ravel(), lower[rows, columns].ravel(), cells**2).reshape(cells, cells)
    return matrix + np.tril(matrix, -1).T + np.diag(diagonal)


def _dense(block: Block, evaluation: Evaluation, gradient: np.ndarray, diagonal: np.ndarray) -> Reduced:
    """With many active bounds, eliminate those first. That couples all cells."""
    shared, (coupling, own) = block.shared_cells, _coupling(block, evaluation)
    border = np.zeros((len(gradient), len(own)))
    for cells, rows in zip(block.slots, coupling.transpose(2, 0, 1) / np.sqrt(own), strict=True):
        border[cells] += rows
    matrix = _assemble(evaluation.hessian, block.slots.T, diagonal) - border @ border.T
    across = matrix[shared:, :shared]
    solved = -np.linalg.solve(matrix[shared:, shared:], np.column_stack([gradient[shared:], across]))
    step, response = np.hsplit(solved, [gradient.shape[1]])
    return Reduced(step, response, across.T @ step, matrix[:shared, :shared] + across.T @ response)


def _by_tree(block: Block, evaluation: Evaluation, gradient: np.ndarray, diagonal: np.ndarray) -> Reduced:
    """Eliminate level by level from the zones up, by Schur complements, and the active bounds last."""
    (coupling, own), g, shared = _coupling(block, evaluation), gradient.shape[1], block.shared_cells
    matrix, slots = evaluation.hessian.copy(), np.ascontiguousarray(block.slots.T)
    # The first g columns of `border` are the gradients. The others are the bounds.
    border = np.concatenate([np.zeros((len(slots), g, slots.shape[1])), coupling], axis=1)
    corner, eliminated = np.diag(np.append(np.zeros(g), own)), []
    for start, end in reversed(block.level_spans):
        if end <= block.shared_controls:
            break
        first = np.flatnonzero(np.diff(slots[start], prepend=-1))
        if len(first) < slots.shape[1]:
            matrix, border, slots = (
                np.add.reduceat(matrix, first, 2),
                np.add.reduceat(border, first, 2),
                slots[:, first],
            )
        own_rows = np.arange(start, end)
        matrix[own_rows, own_rows] += diagonal[slots[start:]]
        border[start:, :g] += gradient[slots[start:]].transpose(0, 2, 1)
        matrix, border = np.ascontiguousarray(matrix), np.ascontiguousarray(border)
        kernels.eliminate(matrix, border, diagonal[slots[start:]])
        scaled = border[start:] / np.sqrt(matrix[own_rows, own_rows])[:, None]
        corner -= np.tensordot(scaled, scaled, ((0, 2), (0, 2)))
        eliminated.append((start, slots, matrix, border))
        matrix, border, slots = matrix[:start, :start], border[:start], slots[:start]
    edge = np.zeros((shared, len(corner)))
    np.add.at(edge, slots, border.transpose(0, 2, 1))
    schur = _assemble(matrix, slots, diagonal[:shared])
    # Each answer has one column for each gradient and one for each shared cell.
    bounds = -np.linalg.solve(corner[g:, g:], np.column_stack([corner[g:, :g], edge[:, g:].T]))
    outer, answer = np.vstack([np.eye(g, g + shared), bounds]), np.zeros((len(gradient), g + shared))
    answer[:shared, g:] = np.eye(shared)
    for start, slots, matrix, border in reversed(eliminated):
        local = np.concatenate([answer[slots[:start]].transpose(0, 2, 1), outer.T @ border[start:]])
        kernels.substitute(matrix, local := np.ascontiguousarray(local), start)
        answer[slots[start:]] = local[start:].transpose(0, 2, 1)
    reduced = edge @ outer
    return Reduced(answer[shared:, :g], answer[shared:, g:], reduced[:, :g], schur + reduced[:, g:])
