"""Scans that lack some voxels, under noise that correlates between voxels.

Put in each gap the value that the scan's other voxels predict. Whitening the filled scan then gives exactly the
quadratic form of the voxels that it has, and their determinant needs only the precision among the gaps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from mixedimg._types import Array
from mixedimg.progression._spatial import Whitener


class _Pattern(NamedTuple):
    """Scans that lack the same voxels."""

    cells: tuple[Array, Array]  # of a (voxels, scans) array
    solve: Callable[[Array], Array]  # by the precision among those voxels
    log_det: float  # of that precision, times the number of scans


def _pattern(precision: Any, voxels: Array, scans: Array) -> _Pattern:
    if isinstance(precision, np.ndarray):
        solve = np.linalg.inv(precision).dot
        log_det = np.linalg.slogdet(precision)[1]
    else:
        factor = splu(precision.tocsc())
        solve = factor.solve
        log_det = np.log(np.abs(factor.U.diagonal())).sum()
    return _Pattern(cells=(voxels[:, None], scans), solve=solve, log_det=len(scans) * float(log_det))


class Gaps:
    """``present`` and all values are (voxels, scans)."""

    def __init__(self, whitener: Whitener, present: Array) -> None:
        self.whitener, self.present = whitener, present
        self._patterns: list[_Pattern] = []
        if not len(incomplete := np.flatnonzero(~present.all(axis=1))):
            return
        precision = whitener.precision(incomplete)
        alike = dict[bytes, list[int]]()
        for scan in np.flatnonzero(~present.all(axis=0)).tolist():
            alike.setdefault(present[incomplete, scan].tobytes(), []).append(scan)
        for scans in alike.values():
            own = np.flatnonzero(~present[incomplete, scans[0]])
            self._patterns.append(_pattern(precision[own][:, own], incomplete[own], np.array(scans)))

    @property
    def log_det(self) -> float:
        """The sum over the scans of that of the correlation among the voxels that they have."""
        return float(self.present.shape[1] * self.whitener.log_det + sum(one.log_det for one in self._patterns))

    def fill(self, noise: Array) -> Array:
        """With the expected noise in the gaps."""
        filled = np.where(self.present, noise, 0.0)
        if self._patterns:
            pull = self.whitener(self.whitener(filled), transposed=True)
            for pattern in self._patterns:
                filled[pattern.cells] = -pattern.solve(pull[pattern.cells])
        return filled

    def whiten(self, values: Array) -> Array:
        """One column of values counts for every scan, and stays one column if there are no gaps."""
        return self.whitener(self.fill(values) if self._patterns else values)

    def loglik(self, squares: float, variance: float) -> float:
        """Of noise with this variance, whose whitened values have this sum of squares."""
        return float(-0.5 * (squares / variance + self.present.sum() * np.log(2.0 * np.pi * variance) + self.log_det))
