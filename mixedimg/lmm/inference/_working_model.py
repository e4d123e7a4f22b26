"""One covariance for all voxels of a map, and the whitening of scans by it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mixedimg._linalg import orthonormalise, transposed
from mixedimg._types import Array
from mixedimg.lmm.estimation._solution import Solution
from mixedimg.lmm.inference._blocks import Blocks, rows_by_size
from mixedimg.lmm.inference.kernel._blocks import remove_gaps


def pooled_theta(solution: Solution, given: tuple[str, ...], shrinkage: float) -> Array:
    """The median covariance parameters over the map, made a valid covariance, with none for the ``given`` factors.

    That share of each factor's random slopes is moved to its intercept, where it cannot single out any subject.
    """
    covariance, fitted = solution.covariance, solution.has_fit
    theta = np.array([np.median(parameter[fitted]) for parameter in solution.estimates.theta.T])
    Psi, first = covariance.matrix(theta), 0
    for grouping in solution.design.groupings:
        columns = slice(first, first + len(grouping.names))
        variances, axes = np.linalg.eigh(Psi[columns, columns])
        variances = np.maximum(variances, 0.0) * (grouping.name not in given)
        moved = shrinkage * (np.ptp(grouping.U[:, 0]) == 0)
        Psi[columns, columns] = (1.0 - moved) * (axes * variances) @ axes.T
        Psi[first, first] += moved * variances.sum()
        first = columns.stop
    theta[: len(covariance.pairs)] = Psi[tuple(covariance.pairs.T)]
    return np.asarray(theta)


@dataclass(frozen=True)
class WorkingModel:
    """Whitened arrays have their rows last, sorted by block."""

    order: Array  # (rows,) the design's row at each place
    codes: Array  # (rows,) the block at each place
    starts: Array  # where each block begins, and where the last ends
    W: sparse.csc_array  # whitens the sorted rows; every entry of its blocks is stored

    @classmethod
    def pooled(cls, solution: Solution, blocks: Blocks, shrinkage: float) -> WorkingModel:
        """With the median covariance of a solution."""
        theta = pooled_theta(solution, blocks.given, shrinkage)
        stacks = rows_by_size(blocks.codes)
        roots = (np.linalg.cholesky(solution.covariance.dense(theta[None], rows)[0]) for rows in stacks)
        entries = np.concatenate([transposed(np.linalg.inv(root)).ravel() for root in roots])
        order = np.concatenate([rows.ravel() for rows in stacks])
        sizes = np.concatenate([np.full(*rows.shape) for rows in stacks])
        starts = np.append(0, np.cumsum(sizes))
        lengths = np.repeat(sizes, sizes)
        ends = np.append(0, np.cumsum(lengths))
        places = np.arange(len(entries)) + np.repeat(np.repeat(starts[:-1], sizes) - ends[:-1], lengths)
        return cls(order=order, codes=blocks.codes[order], starts=starts, W=sparse.csc_array((entries, places, ends)))

    def _whiten(self, values: Array) -> Array:
        """Of (any, rows) values in the design's order."""
        return np.asarray(self.W @ values.T[self.order]).T

    def acting_on_scans(self, weights: Array) -> Array:
        """The (any, rows) weights that do to the scans what these do to the whitened scans."""
        return np.asarray(weights @ self.W).take(np.argsort(self.order), axis=1)

    def orthonormal(self, X: Array) -> tuple[Array, Array]:
        """A stack of (rows, p) matrices, whitened and made orthonormal, and the matrices that did the latter."""
        columns = transposed(X)
        Qt, R, _ = orthonormalise(transposed(self._whiten(columns.reshape(-1, X.shape[1])).reshape(columns.shape)))
        return Qt, np.linalg.inv(R)

    def without_gaps(self, columns: Array, Y: Array, present: Array) -> tuple[Array, Array]:
        """Whitened (1 or voxels, p, rows) columns, and the responses whitened, for the rows ``present`` alone."""
        columns = np.array(np.broadcast_to(columns, (len(Y), *columns.shape[1:])), order="C")
        y = np.ascontiguousarray(self._whiten(np.where(present, Y, 0.0)))
        scratch = np.empty((np.diff(self.starts).max(),) * 2)
        remove_gaps(self.W.data, self.starts, present.take(self.order, axis=1), columns, y, scratch)
        return columns, y
