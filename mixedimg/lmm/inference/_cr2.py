"""The bias-reduced sandwich CR2 under each voxel's own fitted covariance, as R's clubSandwich has it.

The adjustment is that of Bell and McCaffrey (2002), with the generalised inverse of Pustejovsky and Tipton (2018). The
clusters are the independent blocks. Blocks of one size are handled together, as stacks of dense matrices.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mixedimg._errors import ModelError, listing
from mixedimg._linalg import transposed
from mixedimg._types import Array
from mixedimg.formula._design import Design
from mixedimg.lmm.estimation._solution import Chunk
from mixedimg.lmm.inference._block_covariance import ScoreCovariance
from mixedimg.lmm.inference._blocks import independent_blocks, rows_by_size


def require_clusters(design: Design) -> None:
    """Refuse a design whose rows are all linked."""
    if independent_blocks(design).count < 2:
        raise ModelError(
            f"A sandwich needs independent clusters, but {listing(g.name for g in design.groupings)} link all rows. "
            "Make a crossed factor with few levels a fixed effect, or use ddf='kenward-roger'."
        )


def sandwich_load(design: Design) -> int:
    """The numbers in one voxel's largest arrays."""
    sizes = np.bincount(independent_blocks(design).codes)
    return int(4 * np.sum(sizes**2) + design.fixed.X.size * design.fixed.X.shape[1])


class _Stack(NamedTuple):
    """The blocks of one size, whitened: each array starts with (voxels, blocks, rows)."""

    Q: Array  # the fixed columns, orthonormal over all blocks
    adjusted: Array  # the same times CR2's adjustment
    residuals: Array


def _adjustment(root: Array, Q: Array) -> Array:
    """What turns whitened columns into the weights of whitened residuals, for blocks with the covariance root root'."""
    F = transposed(root) @ root
    hat = Q @ transposed(Q)
    size = root.shape[-1]
    values, vectors = np.linalg.eigh(F @ (np.eye(size) - hat) @ F)
    # Where a block alone decides a coefficient, it has no residual in that direction. Those directions are counted on
    # the hat matrix, whose scale is known.
    decided = np.zeros(hat.shape[:2], int)
    suspect = np.einsum("vbii->vb", hat) > 0.999
    decided[suspect] = np.sum(np.linalg.eigvalsh(hat[suspect]) > 1.0 - 1e-9, axis=1)
    values = np.where((np.arange(size) >= decided[..., None]) & (values > 0), values, np.inf)
    return np.asarray(F @ (vectors * values[..., None, :] ** -0.5) @ transposed(vectors))


class MixedSandwich:
    """The sandwich of a chunk's voxels. ``whitener`` makes the chunk's basis orthonormal under the fitted covariance.

    Methods take combinations ``M`` (voxels, rows, p) of the coefficients of those orthonormal columns.
    """

    def __init__(self, chunk: Chunk, whitener: Array) -> None:
        solution = chunk.solution
        present = chunk.present
        estimates = chunk.estimates
        columns = np.concatenate([chunk.X @ chunk.basis.inverse @ whitener, chunk.departures()[..., None]], axis=2)
        columns[~present] = 0.0
        self._stacks = []
        for rows in rows_by_size(independent_blocks(solution.design).codes):
            seen = present[:, rows, None] & present[:, rows[:, None]]
            dense = np.where(seen, solution.covariance.dense(estimates.theta, rows), np.eye(rows.shape[1]))
            root = np.linalg.cholesky(dense)
            whitened = np.linalg.solve(root, columns[:, rows])
            Q = whitened[..., :-1]
            self._stacks.append(_Stack(Q=Q, adjusted=_adjustment(root, Q) @ Q, residuals=whitened[..., -1]))

    def _block_sums(self, M: Array, others: list[Array]) -> Array:
        """Each block's products of the weights of ``M`` with other columns: (voxels, rows of M, columns, blocks)."""
        sums = [
            M[:, None] @ transposed(stack.adjusted) @ other for stack, other in zip(self._stacks, others, strict=True)
        ]
        return np.moveaxis(np.concatenate(sums, axis=1), 1, -1)

    def covariance(self, M: Array) -> Array:
        """Of the combinations: (voxels, rows, rows)."""
        scores = self._block_sums(M, [stack.residuals[..., None] for stack in self._stacks])[:, :, 0]
        return np.asarray(scores @ transposed(scores))

    def df(self, M: Array) -> Array:
        """The degrees of freedom of that covariance, for orthonormal rows ``M``."""
        D = self._block_sums(M, [stack.adjusted @ transposed(M)[:, None] for stack in self._stacks])
        H = self._block_sums(M, [stack.Q for stack in self._stacks])
        return ScoreCovariance(D, H).moments(np.ones((1, D.shape[-1]))).wishart_df()
