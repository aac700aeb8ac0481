"""The whole problem as sparse matrices, for the general solvers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from popopt.compile.arrays import Block
from popopt.model.divergences import Divergence
from popopt.solvers.divergence_values import weight_limits_of


@dataclass(frozen=True)
class Matrices:
    """One variable for each type in each zone where it may occur."""

    blocks: Sequence[Block]
    masks: list[np.ndarray]  # (T, Z) which pairs are variables
    totals: scipy.sparse.csr_array  # (cells, variables)
    sums: scipy.sparse.csr_array  # (types, variables) sums over zones
    lower: np.ndarray  # (types,)
    upper: np.ndarray
    prior: np.ndarray  # (variables,)
    size: np.ndarray
    stiffness: np.ndarray

    @classmethod
    def of(cls, blocks: Sequence[Block], cells: int) -> Matrices:
        masks, totals, sums, prior, size, stiffness = [], [], [], [], [], []
        for block in blocks:
            usable = block.usable_prior()
            kind, zone = np.nonzero(usable)
            entries = scipy.sparse.csr_array(block.incidence.astype(float))[kind].tocoo()
            rows = block.cell_ids[block.slots[zone[entries.row], entries.col]]
            totals.append(scipy.sparse.csr_array((entries.data, (rows, entries.row)), (cells, len(kind))))
            for control, own in block.varying():
                places = block.cell_ids[block.slots[zone, control]], np.arange(len(kind))
                totals[-1] += scipy.sparse.csr_array((own[kind, zone], places), (cells, len(kind)))
            sums.append(
                scipy.sparse.csr_array((np.ones(len(kind)), (kind, np.arange(len(kind)))), (len(usable), len(kind)))
            )
            masks.append(usable > 0)
            prior.append(usable[kind, zone])
            size.append(block.size[zone])
            stiffness.append(np.ones(len(kind)) if block.stiffness is None else block.stiffness[kind])
        vectors = [block.lower for block in blocks], [block.upper for block in blocks], prior, size, stiffness
        return cls(
            blocks,
            masks,
            scipy.sparse.hstack(totals, "csr"),
            scipy.sparse.block_diag(sums, "csr"),
            *map(np.concatenate, vectors),
        )

    def whole_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest whole number of copies of each type."""
        lower, upper = zip(*(map(block.by_type, block.whole_bounds()) for block in self.blocks), strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def limits(self, divergence: Divergence | None) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest value of each variable that the divergence allows."""
        by_block = [limits for block in self.blocks if (limits := weight_limits_of(divergence, block)) is not None]
        if not by_block:
            return np.zeros(len(self.prior)), np.full(len(self.prior), np.inf)
        return self.pack([least for least, _ in by_block]), self.pack([most for _, most in by_block])

    @property
    def pinned(self) -> np.ndarray:
        """The value of each variable that is settled already, and NaN for the others."""
        return self.pack([np.full(b.shape, np.nan) if b.pinned is None else b.pinned for b in self.blocks])

    def unpack(self, x: np.ndarray) -> list[np.ndarray]:
        """Each block's (T, Z) weights."""
        result = [np.zeros(mask.shape) for mask in self.masks]
        for matrix, mask, values in zip(result, self.masks, np.split(x, self._starts()[1:-1]), strict=True):
            matrix[mask] = np.maximum(values, 0)
        return result

    def pack(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([matrix[mask] for matrix, mask in zip(matrices, self.masks, strict=True)])

    def by_household(self, zones: int, records: int) -> scipy.sparse.csr_array:
        """The map from the variables to the (zones, records) weights, flattened by rows."""
        parts = []
        for block, mask, start in zip(self.blocks, self.masks, self._starts(), strict=False):
            variable = (start + np.cumsum(mask) - 1).reshape(mask.shape)[block.member_type]
            member, zone = np.nonzero(mask[block.member_type])
            rows = block.zones[zone] * records + block.members[member]
            parts.append((block.member_share[member], rows, variable[member, zone]))
        shares, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.csr_array((shares, (rows, columns)), (zones * records, len(self.prior)))

    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *(mask.sum() for mask in self.masks)])
