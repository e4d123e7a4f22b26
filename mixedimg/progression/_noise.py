"""Scans as a finished fit sees them: whitened by its noise, and projected on its pattern of slopes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedimg._types import Array
from mixedimg.execution._workers import Workers
from mixedimg.progression._gaps import Gaps
from mixedimg.progression._spatial import Layout, Whitener
from mixedimg.progression._state import ProgressionState

_MEAN_PASSES = 10


class Projection(NamedTuple):
    """What each scan says by itself."""

    scores: Array  # by least squares
    precision: Array  # of those under the model: a'R^-1 a
    residuals: Array  # (scans, voxels) whitened
    df: Array  # of the residuals


@dataclass(frozen=True)
class Noise:
    """Values are (voxels that inform the scores, scans), and NaN in the gaps."""

    state: ProgressionState
    workers: Workers

    @cached_property
    def whitener(self) -> Whitener:
        """Of the chosen correlation."""
        state = self.state
        if state.correlation == "none" or state.points is None:
            return Whitener(sparse.eye_array(int(state.used.sum()), format="csr"), 0.0)
        return Layout(state.points[state.used], state.neighbours).whitener(state.correlation, state.rho, self.workers)

    @property
    def cohort(self) -> Array:
        """The values of the fit's own scans."""
        return np.asarray(self.state.responses[self.state.used], float)

    def _columns(self) -> list[Array]:
        return [part[self.state.used, None] for part in (self.state.slope, self.state.intercept, self.state.noise_sd)]

    def project(self, values: Array) -> Projection:
        """Of any scans."""
        slope, intercept, sd = self._columns()
        gaps = Gaps(self.whitener, np.isfinite(values))
        white = gaps.whiten((values - intercept) / sd)
        pattern = gaps.whiten(slope / sd)
        precision = np.broadcast_to(np.sum(pattern**2, axis=0), white.shape[1:])
        scores = np.sum(pattern * white, axis=0) / np.maximum(precision, 1e-300)
        white -= pattern * scores
        return Projection(
            scores=scores, precision=precision, residuals=white.T, df=np.maximum(gaps.present.sum(axis=0) - 1, 0)
        )

    def filled(self) -> Array:
        """The cohort's values, with what the fit expects in their gaps."""
        slope, intercept, sd = self._columns()
        values = self.cohort
        expected = intercept + slope * self.state.scores
        return np.asarray(expected + sd * Gaps(self.whitener, np.isfinite(values)).fill((values - expected) / sd))

    def without_scores(self, sd: Array) -> tuple[Array, Gaps]:
        """The cohort's values about each voxel's mean, over ``sd``, and whitened."""
        values = self.cohort / sd[:, None]
        values -= np.nanmean(values, axis=1, keepdims=True)
        gaps = Gaps(self.whitener, np.isfinite(values))
        for _ in range(0 if gaps.present.all() or self.state.correlation == "none" else _MEAN_PASSES):
            values -= gaps.fill(values).mean(axis=1, keepdims=True)
        return gaps.whiten(values), gaps
