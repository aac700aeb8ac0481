"""Solve a block's Newton system, leaving its shared multipliers open."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Block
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
    return JITTER * block.gather(np.einsum("zkk->zk", evaluation.hessian))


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
    """The Hessian between zones and active bounds, (Z, K, m), and that of the bounds, (m,)."""
    coupling = evaluation.held_slope.T[:, None, :] * block.incidence[evaluation.held].T
    return coupling, evaluation.held_slope.sum(axis=1) * (1 + JITTER) + 1e-100


def _dense(block: Block, evaluation: Evaluation, gradient: np.ndarray, diagonal: np.ndarray) -> Reduced:
    """With many active bounds, eliminate those first. That couples all cells."""
    cells, shared, slots = len(gradient), block.shared_cells, block.slots.astype(np.int64)
    pairs = (slots[:, :, None] * cells + slots[:, None, :]).ravel()
    matrix = np.bincount(pairs, evaluation.hessian.ravel(), cells**2).reshape(cells, cells) + np.diag(diagonal)
    coupling, own = _coupling(block, evaluation)
    border = np.zeros((cells, len(own)))
    for zone, rows in zip(slots, coupling / np.sqrt(own), strict=True):
        border[zone] += rows
    matrix -= border @ border.T
    across = matrix[shared:, :shared]
    solved = -np.linalg.solve(matrix[shared:, shared:], np.column_stack([gradient[shared:], across]))
    step, response = np.hsplit(solved, [gradient.shape[1]])
    return Reduced(step, response, across.T @ step, matrix[:shared, :shared] + across.T @ response)


def _by_tree(block: Block, evaluation: Evaluation, gradient: np.ndarray, diagonal: np.ndarray) -> Reduced:
    """Eliminate level by level from the zones up, by Schur complements, and the active bounds last."""
    coupling, own = _coupling(block, evaluation)
    matrix, slots, shared = evaluation.hessian, block.slots, block.shared_cells
    # The first g columns of `border` are the gradients. The others are the bounds.
    g = gradient.shape[1]
    border = np.concatenate([np.zeros((*slots.shape, g)), coupling], axis=2)
    corner = np.diag(np.append(np.zeros(g), own))
    eliminated = []
    for start, end in reversed(list(zip((0, *block.level_ends), block.level_ends, strict=False))):
        if end <= block.shared_controls:
            break
        first = np.flatnonzero(np.diff(slots[:, start], prepend=-1))
        if len(first) < len(slots):
            matrix, border, slots = np.add.reduceat(matrix, first), np.add.reduceat(border, first), slots[first]
        cells, across = slots[:, start:], matrix[:, start:, :start]
        inner, edge = matrix[:, start:, start:].copy(), border[:, start:].copy()
        np.einsum("zkk->zk", inner)[...] += diagonal[cells]
        edge[:, :, :g] += gradient[cells]
        solved = np.linalg.solve(inner, np.concatenate([across, edge], axis=2))
        update = across.transpose(0, 2, 1) @ solved
        corner -= edge.reshape(-1, len(corner)).T @ solved[:, :, start:].reshape(-1, len(corner))
        matrix, border = matrix[:, :start, :start] - update[:, :, :start], border[:, :start] - update[:, :, start:]
        slots = slots[:, :start]
        eliminated.append((cells, slots, solved))
    schur, edge = np.diag(diagonal[:shared]), np.zeros((shared, len(corner)))
    np.add.at(schur, (slots[:, :, None], slots[:, None, :]), matrix)
    np.add.at(edge, slots, border)
    # Each answer has one column for each gradient and one for each shared cell.
    bounds = -np.linalg.solve(corner[g:, g:], np.column_stack([corner[g:, :g], edge[:, g:].T]))
    outer = np.vstack([np.eye(g, g + shared), bounds])
    answer = np.zeros((len(gradient), g + shared))
    answer[:shared, g:] = np.eye(shared)
    for cells, above, solved in reversed(eliminated):
        width = above.shape[1]
        answer[cells] = -solved[:, :, :width] @ answer[above] - solved[:, :, width:] @ outer
    reduced = edge @ outer
    return Reduced(answer[shared:, :g], answer[shared:, g:], reduced[:, :g], schur + reduced[:, g:])
