"""The spatial correlations of Table 1, and matrices that whiten them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from mixedimg._errors import DataError
from mixedimg._types import Array
from mixedimg.execution._workers import Workers

CORRELATIONS: dict[str, Callable[[Array], Array]] = {  # of the distance over rho
    "exponential": lambda x: np.exp(-x),
    "gaussian": lambda x: np.exp(-x * x),
    "rational-quadratic": lambda x: 1.0 / (1.0 + x * x),
    "spherical": lambda x: np.maximum(1.0 - x, 0.0) ** 2 * (1.0 + 0.5 * x),
}
NUGGET = 1e-8  # the share of independent noise that keeps the smooth correlations from being singular
EXACT_UP_TO = 2000  # voxels
_BLOCK = 512  # voxels whose conditional distributions are found together


def correlation_matrix(name: str, rho: float, distances: Array) -> Array:
    """Of one or more square matrices of distances."""
    C = CORRELATIONS[name](distances / rho) * (1.0 - NUGGET)
    C[..., range(C.shape[-1]), range(C.shape[-1])] = 1.0
    return np.asarray(C)


@dataclass(frozen=True)
class Whitener:
    """A matrix ``W`` with ``W'W = C^-1``: the inverse of a dense Cholesky factor, or sparse."""

    matrix: Any
    log_det: float  # of C

    def __call__(self, values: Array, *, transposed: bool = False) -> Array:
        """``W`` or its transpose times (voxels, any) values."""
        if isinstance(self.matrix, np.ndarray):
            return np.asarray(
                linalg.solve_triangular(self.matrix, values, int(transposed), lower=True, check_finite=False)
            )
        return np.asarray((self.matrix.T if transposed else self.matrix) @ values)

    def precision(self, voxels: Array) -> Any:
        """The rows and columns of ``C^-1`` for some voxels, dense or sparse as ``W`` is."""
        if isinstance(self.matrix, np.ndarray):
            columns = self(np.arange(len(self.matrix))[:, None] == voxels)
            return columns.T @ columns
        columns = self.matrix.tocsc()[:, voxels]
        return (columns.T @ columns).tocsr()


class Layout:
    """The voxels' positions, ready to be whitened at any range.

    With a number of ``neighbours`` the density is that of Vecchia (1988): the voxels come in a fixed random order, and
    each is conditioned on its nearest predecessors alone. Early voxels then carry the long range.
    """

    def __init__(self, points: Array, neighbours: int | None) -> None:
        self.points, self._neighbours = points, neighbours
        distance, nearest = KDTree(points).query(points, [2])
        if not distance.min() > 0:
            raise DataError(f"Two voxels lie at {points[distance.argmin()]}; each needs a place of its own.")
        self.spacing = float(np.median(distance))
        self.nearest = nearest[:, 0]
        self.extent = float(np.linalg.norm(np.ptp(points, axis=0)))
        if neighbours is not None:
            self._order = np.random.default_rng(0).permutation(len(points))
            self._earlier = _nearest_earlier(points[self._order], neighbours)

    def whitener(self, name: str, rho: float, workers: Workers) -> Whitener:
        """For one correlation and range."""
        if self._neighbours is None:
            C = correlation_matrix(name, rho, cdist(self.points, self.points))
            factor = linalg.cholesky(C.T, lower=True, overwrite_a=True, check_finite=False)
            return Whitener(factor, 2.0 * float(np.log(np.diagonal(factor)).sum()))
        points = self.points[self._order]
        m = self._neighbours
        count = len(self.points)

        def rows(part: slice) -> Array:
            own = self._earlier[part]
            # A missing predecessor is put so far away that it gets no weight.
            far = 1e9 * self.extent * np.arange(1, m + 2)[:, None]
            near = np.where(own[..., None] >= 0, points[own] - points[part, None], far)
            squares = sum((axis[:, None] - axis[:, :, None]) ** 2 for axis in np.moveaxis(near, -1, 0))
            C = correlation_matrix(name, rho, np.sqrt(squares))
            last = np.linalg.solve(C, np.broadcast_to(np.eye(m + 1)[:, -1:], (len(C), m + 1, 1)))[..., 0]
            return np.asarray(np.where(own >= 0, last, 0.0) / np.sqrt(last[:, -1:]))

        values = np.concatenate(list(Workers(workers.n_jobs, False).run(rows, count, _BLOCK, "", "")))
        back = np.argsort(self._order)  # rows in the voxels' own order read their neighbours from the cache
        columns = self._order[np.maximum(self._earlier, 0)][back]
        matrix = sparse.csr_array(
            (values[back].ravel(), columns.ravel(), np.arange(count + 1) * (m + 1)), (count, count)
        )
        return Whitener(matrix, -2.0 * float(np.log(values[:, -1]).sum()))


def _nearest_earlier(points: Array, m: int) -> Array:
    """For each point its ``m`` nearest predecessors, or -1, and then itself."""
    found = np.full((len(points), m + 1), -1)
    found[:, -1], start = np.arange(len(points)), 1
    while start < len(points):
        end = min(max(start + start // 4, start + 1), len(points))
        tree = KDTree(points[:end])
        rows = np.arange(start, end)
        k = 2 * m
        while len(rows):
            near = tree.query(points[rows], list(range(1, min(k, end) + 1)))[1]
            earlier = near < rows[:, None]
            chosen = np.take_along_axis(np.where(earlier, near, -1), np.argsort(~earlier, 1, kind="stable")[:, :m], 1)
            found[rows, : chosen.shape[1]] = chosen
            rows = rows[earlier.sum(axis=1) < np.minimum(m, rows)]
            k = 2 * k
        start = end
    return found


def semivariogram(points: Array, residuals: Array, spacing: float) -> tuple[Array, Array, Array]:
    """Distance, semivariance and number of pairs, up to six spacings, from (voxels, scans) standardised residuals.

    The estimator is the robust one of Cressie and Hawkins (1980), on a fixed sample of the pairs.
    """
    rng = np.random.default_rng(0)
    tree = KDTree(points)
    centres = KDTree(points[chosen := rng.permutation(len(points))[:1000]])
    pairs = centres.sparse_distance_matrix(tree, 6.01 * spacing, output_type="ndarray")
    pairs = rng.permutation(pairs[pairs["v"] > 0])
    bins = np.rint(3.0 * pairs["v"] / spacing)
    rows = []
    for number in np.unique(bins):
        own = pairs[bins == number][:2000]
        roots = np.sqrt(np.abs(residuals[chosen[own["i"]]] - residuals[own["j"]]))
        if count := np.isfinite(roots).sum():
            rows.append([own["v"].mean(), 0.5 * np.nanmean(roots) ** 4 / (0.457 + 0.494 / count), len(own)])
    distance, semivariance, counts = np.array(rows).T
    return distance, semivariance, counts.astype(int)
