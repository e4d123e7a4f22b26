"""Each subject's offset from the population's line, and own slope, with the parameters of a fit held fixed."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mixedimg._types import Array
from mixedimg.aging._subjects import Lines, Subjects, known_levels
from mixedimg.lmm._estimator import Estimator
from mixedimg.lmm._solution import Chunk, Solution
from mixedimg.lmm._wald import Precision


class Scores(NamedTuple):
    """For some voxels. NaN marks a subject with no scan there, or a line that the fit cannot estimate."""

    offset: Array  # (voxels, subjects)
    slope: Array  # (voxels, subjects)
    departure: Array  # (voxels, rows) of each scan from the population's line

    def delta(self) -> Array:
        """Delta age, or NaN where the slope is as good as zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self.offset / self.slope
        return np.where(np.isfinite(ratio), ratio, np.nan)


class Scorer:
    """Scores a fit's own subjects, or new ones. For its own, the result equals the fit's BLUPs.

    New subjects at a site that the fit knows get that site's BLUP. A new site's effect is predicted from them.
    """

    def __init__(self, solution: Solution, subjects: Subjects, lines: Lines) -> None:
        self.solution, self.subjects, self.lines = solution, subjects, lines
        design, self.is_new = subjects.design, subjects.design is not subjects.reference
        others = [k for k in range(len(design.groupings)) if self.is_new and k != subjects.position]
        self.known = {k: known_levels(subjects.reference, design, k) for k in others}
        groupings = tuple(
            replace(g, U=g.U * (self.known[k][g.codes] < 0)[:, None]) if k in self.known else g
            for k, g in enumerate(design.groupings)
        )
        self.estimator = Estimator(replace(design.with_columns(0), groupings=groupings), solution.covariance.scaling)

    def _effects(
        self, departure: Array, present: Array, theta: Array, *, errors: bool = False
    ) -> list[tuple[Array, Array]]:
        return self.estimator.effects(self.estimator.common_basis, departure, present, theta, errors=errors)

    def score(self, chunk: Chunk, Y: Array) -> Scores:
        """Score (voxels, rows) responses."""
        design, lines, estimates = self.subjects.design, self.lines, chunk.estimates
        X = design.fixed.X[None] if self.is_new else chunk.X
        departure = Y - (X @ estimates.beta[..., None])[..., 0] - design.offset
        slope = estimates.beta @ lines.dX.T + lines.d_offset
        if not self.is_new:
            departure[~chunk.present] = np.nan
        if not estimates.kept.all():
            precision = Precision(chunk, "satterthwaite")
            departure[~precision.whiten(X)[1]] = np.nan
            slope[~precision.whiten(lines.dX[None])[1]] = np.nan
        inherited = dict.fromkeys(range(len(design.groupings)), np.zeros(1))
        if self.known:
            fitted = self.solution.estimator.effects(chunk.basis, chunk.responses(), chunk.present, estimates.theta)
            for k, codes in self.known.items():
                inherited[k] = fitted[k][0][:, codes] * (codes >= 0)[:, None]
                departure -= np.sum(inherited[k][:, design.groupings[k].codes] * design.groupings[k].U, axis=2)
        present = np.isfinite(departure)
        effects = [
            mean + inherited[k] for k, (mean, _) in enumerate(self._effects(departure, present, estimates.theta))
        ]
        for effect, dU, level in zip(effects, lines.dU, lines.level, strict=True):
            slope += np.sum(effect[:, level] * dU, axis=2)
        seen = replace(chunk, present=present).level_counts(self.subjects.codes) > 0
        offset = np.sum(effects[self.subjects.position] * lines.U, axis=2)
        return Scores(np.where(seen, offset, np.nan), np.where(seen, slope, np.nan), departure)

    def errors(self, chunk: Chunk, scores: Scores) -> Array:
        """For one response, the (subjects, 2, 2) covariance of the errors of offset and slope.

        A BLUP's error is that at known beta plus, independently, what the error of beta passes into it.
        """
        lines, position, estimates = self.lines, self.subjects.position, chunk.estimates
        present, X = np.isfinite(scores.departure), np.nan_to_num(self.subjects.design.fixed.X)
        given_beta = self._effects(scores.departure, present, estimates.theta, errors=True)[position][1][0]
        p = X.shape[1]
        passed = self._effects(X.T, np.repeat(present, p, axis=0), np.repeat(estimates.theta, p, axis=0))[position][0]
        rows = np.stack([lines.U, lines.dU[position]], axis=1)
        on_beta = np.stack([np.zeros_like(lines.dX), lines.dX], axis=1) - np.einsum("iaq,piq->iap", rows, passed)
        white = Precision(chunk, "satterthwaite").whiten(on_beta.reshape(1, -1, p))[0].reshape(on_beta.shape)
        relative = rows @ given_beta @ np.swapaxes(rows, 1, 2) + white @ np.swapaxes(white, 1, 2)
        return np.asarray(relative * estimates.sigma[0] ** 2)


def ratio_error(offset: Array, slope: Array, covariance: Array, level: float) -> tuple[Array, Array, Array]:
    """The first-order standard error of ``offset / slope``, and Fieller's limits.

    The limits are NaN where the slope's own interval includes zero, for then no finite interval holds.
    """
    z2, (oo, os, ss) = special.ndtri(0.5 + 0.5 * level) ** 2, covariance[:, [0, 0, 1], [0, 1, 1]].T
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = offset / slope
        se = np.sqrt(np.maximum(oo - 2.0 * ratio * os + ratio**2 * ss, 0.0)) / np.abs(slope)
        a, b, c = slope**2 - z2 * ss, offset * slope - z2 * os, offset**2 - z2 * oo
        a = np.where(a > 0, a, np.nan)
        half = np.sqrt(np.maximum(b * b - a * c, 0.0))
        return np.where(np.isfinite(se), se, np.nan), (b - half) / a, (b + half) / a
