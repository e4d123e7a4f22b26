"""Reduces a region's values to a fine histogram for each scan, a piece at a time.

Each value is shared between the two nearest bins, which keeps its mean and adds a known variance. Values far from
the bulk keep their own places, so an outlier neither coarsens the grid nor is moved.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedimg._types import Array, Matrix
from mixedimg.execution._memory import release_pages

_REACH = 12.0  # scales to either side of the centre that are binned
_PIECE = 2**18  # values
_SHOWN_BINS = 50
_OUTLYING_RATIO, _OUTLYING_MADS = 2.5, 7.5  # the second is five SDs of a normal sample


class Histogram(NamedTuple):
    """Centres are in units of ``scale`` from ``centre``. Scan ``i`` has the entries ``starts[i]:starts[i + 1]``."""

    centres: Array
    starts: Array
    bins: Array
    counts: Array
    centre: float
    scale: float
    width: float  # of a bin, in those units
    added_variance: float  # by the binning, in those units
    values: Array  # of each scan
    means: Array  # of each scan, as it was measured
    voxels: int  # that had values
    skipped: int  # voxels that could not be normalised

    def pooled(self) -> Histogram:
        """As if all values came from one scan."""
        counts = np.bincount(self.bins, self.counts, len(self.centres))
        whole = {"starts": np.array([0, len(counts)], np.uint64), "bins": np.arange(len(counts), dtype=np.uint32)}
        return self._replace(counts=counts, values=self.values.sum(keepdims=True), **whole)  # type: ignore[arg-type]

    def outlying(self) -> Array:
        """Which scans' values lie much farther from the centre than a typical scan's, and than chance allows."""
        n, seen = len(self.values), self.values > 0
        scans = np.repeat(np.arange(n), np.diff(self.starts).astype(int))
        totals = np.bincount(scans, self.counts * np.minimum(np.abs(self.centres), _REACH)[self.bins], n)
        logs = np.log(np.maximum(totals / np.maximum(self.values, 1.0), 1e-300))
        excess = logs - np.median(logs[seen])
        return np.asarray(excess > max(np.log(_OUTLYING_RATIO), _OUTLYING_MADS * np.median(np.abs(excess[seen]))))

    def coarse(self, width: float) -> tuple[Array, Array]:
        """Edges in the values' own units, and (scans, bins) counts, for figures. Each holds equally many fine bins."""
        low, high = np.interp([0.001, 0.999], np.cumsum(self.pooled().counts) / self.values.sum(), self.centres)
        step = (high - low) / _SHOWN_BINS or 1.0
        if width:
            low = (np.floor(low / width) - 0.5) * width
            step = np.ceil(step / width) * width
        edges = low + step * np.arange((high - low) // step + 2)
        n = len(self.values)
        scans = np.repeat(np.arange(n), np.diff(self.starts).astype(int))
        counts = np.histogram2d(scans, self.centres[self.bins], [np.arange(n + 1), edges], weights=self.counts)[0]
        return self.centre + self.scale * edges, counts


def normalised(values: Array) -> Array:
    """Eq. 2, for (voxels, scans) values. A voxel that is constant, or has fewer than three values, becomes NaN."""
    known = np.isfinite(values)
    count = known.sum(axis=1, keepdims=True)
    varies = (np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1))[:, None] & (count > 2)
    centred = values - np.sum(values, axis=1, keepdims=True, where=known) / np.maximum(count, 1)
    variance = np.sum(centred * centred, axis=1, keepdims=True, where=known) / np.maximum(count - 1, 1)
    return np.asarray(centred / np.sqrt(np.where(varies, variance, np.nan)))


def normalised_by_subject(values: Array, subjects: Array) -> Array:
    """Eq. 2 for each scan in a cohort of itself and the other subjects, each of whom counts once.

    A subject's other scans would pull the mean towards it, and so narrow the values of those with many scans.
    """
    known, n = np.isfinite(values), len(subjects)
    membership = sparse.csr_array((np.ones(n), (np.arange(n), subjects)))
    values = normalised(values)  # which changes no result, and keeps the sums of squares precise
    counts = known.astype(float) @ membership
    size = np.count_nonzero(counts, axis=1)[:, None]

    def with_the_others(own: Array) -> Array:
        means = (np.nan_to_num(own) @ membership) / np.maximum(counts, 1.0)
        return np.asarray(means.sum(axis=1, keepdims=True) - means[:, subjects] + own)

    mean = with_the_others(values) / np.maximum(size, 1)
    variance = (with_the_others(values * values) - size * mean * mean) / np.maximum(size - 1, 1)
    return np.asarray((values - mean) / np.sqrt(np.where((size > 2) & (variance > 1e-12), variance, np.nan)))


def _pieces(matrix: Matrix, voxels: Array, normalise: bool, subjects: Array | None) -> Iterator[tuple[Array, Array]]:
    for start in range(0, len(voxels), step := max(_PIECE // matrix.shape[1], 1)):
        raw = np.asarray(matrix[voxels[start : start + step]], float)
        release_pages()
        if not normalise:
            yield raw, raw
        else:
            yield raw, normalised(raw) if subjects is None else normalised_by_subject(raw, subjects)


def _frame(matrix: Matrix, voxels: Array) -> tuple[float, float]:
    """The median, and a scale that outliers do not set, from evenly spread voxels."""
    sample = np.asarray(matrix[voxels[:: -(-len(voxels) * matrix.shape[1] // _PIECE)]], float)
    if not len(sample := sample[np.isfinite(sample)]):
        return 0.0, 1.0
    low, middle, high = np.quantile(sample, [0.05, 0.5, 0.95])
    return float(middle), float((high - low) / 3.29 or sample.std() or 1.0)


def histogram(matrix: Matrix, voxels: Array, normalise: bool, width: float, subjects: Array | None = None) -> Histogram:
    """Of some rows of a (voxels, scans) matrix. With a ``width`` of zero every value keeps its own place.

    ``subjects`` numbers each scan's subject, if some have several.
    """
    centre, scale = (0.0, 1.0) if normalise else _frame(matrix, voxels)
    n = matrix.shape[1]
    size = 2 * int(_REACH / width) + 1 if width else 0
    grid = np.zeros(n * size)
    exact = []
    spread = 0.0
    had = np.zeros(2, int)
    totals, measured = np.zeros(n), np.zeros(n)
    for raw, values in _pieces(matrix, voxels, normalise, subjects):
        known = np.isfinite(raw)
        z = (values - centre) / scale
        totals = totals + np.sum(raw, axis=0, where=known)
        measured = measured + known.sum(axis=0)
        had += [np.isfinite(z).any(axis=1).sum(), known.any(axis=1).sum()]
        near = np.abs(z) < (size // 2 - 1) * width
        if len((far := np.nonzero(~near & np.isfinite(z)))[0]):
            exact.append((far[1], z[far]))
        if width:
            position = (z / width + (size // 2 + size * np.arange(n)))[near]
            below = position.astype(np.intp)
            position -= below
            above = np.bincount(below, position, len(grid))
            grid += np.bincount(below, minlength=len(grid)) - above + np.roll(above, 1)
            spread += position.sum() - position @ position
    filled = np.flatnonzero(grid > 0)
    scans = np.concatenate([filled // max(size, 1), *(own for own, _ in exact)])
    places = np.concatenate([(filled % max(size, 1) - size // 2) * width, *(own for _, own in exact)])
    order = np.argsort(scans, kind="stable")
    centres, bins = np.unique(places, return_inverse=True)
    counts = np.concatenate([grid[filled], np.ones(len(scans) - len(filled))])
    values = np.rint(np.bincount(scans, counts, n))
    return Histogram(
        centres=centres,
        starts=np.searchsorted(scans[order], np.arange(n + 1)).astype(np.uint64),
        bins=bins[order].astype(np.uint32),
        counts=counts[order],
        centre=centre,
        scale=scale,
        width=width,
        added_variance=spread * width**2 / max(values.sum(), 1),
        values=values,
        means=totals / np.where(measured > 0, measured, np.nan),
        voxels=int(had[0]),
        skipped=int(had[1] - had[0]),
    )
