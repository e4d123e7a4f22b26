"""Hotelling's test of the subjects' spatial shifts, and its scores for resampling."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np

from mixedimg._errors import ModelError
from mixedimg._linalg import orthonormalise, transposed
from mixedimg._types import Array
from mixedimg.correction._signs import SignFlips, gather_flips
from mixedimg.execution._chunks import run_chunks
from mixedimg.execution._workers import Workers
from mixedimg.io._tensors import AS_VECTOR
from mixedimg.riemannian.kernel._voxel import Estimates

_CHUNK = 2**16  # voxels times subjects


@dataclass(frozen=True)
class Hotelling:
    """The shifts of the subjects ``rows`` regressed on ``X``, whose last ``rank`` columns are tested."""

    estimates: Estimates
    rows: Array
    X: Array
    rank: int
    workers: Workers

    @property
    def dimension(self) -> int:
        """Five where the direction of change was taken out of the shifts."""
        return 6 - bool(self.estimates.acceleration.shape[1])

    def _bases(self, voxels: Array) -> tuple[Array, Array, Array, Array]:
        """Orthonormal rows over the subjects: of the design, and of the shifts less the null model. Then the
        degrees of freedom that the null model leaves, and whether the voxel can be tested.
        """  # noqa: D205
        U, k = self.estimates.shift[voxels][:, self.rows] * AS_VECTOR, self.X.shape[1] - self.rank
        present = np.isfinite(U[..., :1])
        if self.dimension == 5:
            # The reflection that sends the direction to the first axis; the other five span what the shifts lie in.
            v = np.nan_to_num(self.estimates.slopes[voxels, 0] * AS_VECTOR, nan=1.0)
            v[:, 0] += np.copysign(np.linalg.norm(v, axis=1), v[:, 0])
            U = (U - 2.0 * (U @ v[..., None]) * (v / np.sum(v * v, axis=1, keepdims=True))[:, None])[..., 1:]
        design, _, estimable = orthonormalise(present * self.X)
        shifts, _, spread = orthonormalise(np.concatenate([transposed(design[:, :k]), np.nan_to_num(U)], axis=2))
        df = present.sum(axis=(1, 2)) - estimable[:, :k].sum(axis=1)
        testable = estimable[:, k:].all(axis=1) & spread[:, k:].all(axis=1) & (df >= self.rank + self.dimension)
        return design, shifts[:, k:], df, testable

    def _statistics(self, voxels: Array) -> list[Array]:
        """Rao's F of Wilks' lambda. For one tested column it is Hotelling's T² on the scale of F, and exact for two."""
        (design, shifts, df, testable), d, r = self._bases(voxels), self.dimension, self.rank
        cosines = design[:, -r:] @ transposed(shifts)
        power = np.sqrt((d * d * r * r - 4.0) / (d * d + r * r - 5.0))
        den_df = np.where(testable, (df - 0.5 * (d + r + 1)) * power - 0.5 * (d * r - 2), np.nan)
        wilks = np.clip(np.linalg.det(np.eye(r) - cosines @ transposed(cosines)), 1e-16, 1.0)
        return [(wilks ** (-1.0 / power) - 1.0) * den_df / (d * r), den_df]

    def _gather(self, compute: Callable[[Array], list[Array]], voxels: Array, label: str) -> list[Array]:
        size = max(_CHUNK // (len(self.X) * self.X.shape[1]), 1)
        return run_chunks(self.workers, lambda part: compute(voxels[part]), len(voxels), size, label, "voxels")

    @cached_property
    def values(self) -> dict[str, Array]:
        """The fields of the test."""
        stat, df = self._gather(self._statistics, np.arange(len(self.estimates.status)), "Testing")
        return {"stat": stat, "df": df, "num_df": np.where(np.isnan(stat), np.nan, self.dimension * self.rank)}

    def _scores(self, voxels: Array) -> Array:
        """(voxels, 1 + overlaps, constraints, subjects), as `SignFlips` takes them."""
        (design, shifts, df, _), d, r = self._bases(voxels), self.dimension, self.rank
        tested, count, m = design[:, -r:], len(voxels), len(self.X)
        scores = (tested[:, :, None] * shifts[:, None] * np.sqrt(df)[:, None, None, None]).reshape(count, 1, r * d, m)
        overlaps = np.einsum("vki,vji,ab->vkajbi", design[:, :-r], tested, np.eye(d)).reshape(count, -1, r * d, m)
        return np.concatenate([scores, overlaps], axis=1)

    @cached_property
    def resampler(self) -> SignFlips:
        """The score test of the same hypothesis."""
        voxels = np.flatnonzero(np.isfinite(self.values["stat"]))
        return gather_flips(self._scores, self._gather, voxels, float(np.median(self.values["df"][voxels])), "subjects")

    @property
    def residuals(self) -> NoReturn:
        """Refuse."""
        raise ModelError(
            "A field of Hotelling's statistic is no F field. Use 'tfce', 'cluster', 'max', 'holm' or 'fdr'."
        )
