"""Fits the model with independent noise, and then with each spatial correlation at its best range.

For a given range, EM needs only the inner products of the whitened scans. So the voxels are touched once for each
range that is tried, and not once for each step of EM. Gaps are filled with what the fit expects there, in turns
with EM.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from mixedimg._types import Array
from mixedimg.execution._workers import Workers
from mixedimg.progression._em import Data, Posterior, ScoreModel, Visits, posterior, score_moments
from mixedimg.progression._gaps import Gaps
from mixedimg.progression._spatial import CORRELATIONS, Layout, Whitener
from mixedimg.progression._state import ProgressionState, Standardised, anchor

_STEP = 0.35  # in the log of the range
_FILLINGS = 50
_SETTLED = 1e-4  # in units of the noise's SD for a filled value, and of the scores' SD for a score


class Solved(NamedTuple):
    """One fit, before its scores are standardised."""

    correlation: str
    rho: float
    m: Array  # (1, 2)
    L: Array  # (1, 2, 2)
    e: Posterior
    log_variance: Array  # of each voxel's noise
    history: Array  # of the log-likelihood
    converged: bool
    # Each voxel's line, if gaps make it differ from that of least squares.
    slope: Array | None = None
    intercept: Array | None = None

    def scores(self, visits: Visits) -> Array:
        """(1, scans)."""
        return score_moments(visits, self.m, self.L, self.e)[0]


def _guesses(Z: Array, visits: Visits) -> Array:
    """Scores to start from: the first two principal components, and the pattern that changes within subjects."""
    leading = np.random.default_rng(0).standard_normal((len(Z), 2))
    for _ in range(8):
        leading = np.linalg.qr(Z @ (Z.T @ leading))[0]
    t = visits.q[:, 0]
    within = t - (visits.sums(t) / visits.sums(np.ones(len(t))))[visits.subject]
    return np.vstack([leading.T, Z @ (Z.T @ (within if np.abs(within).max() > 1e-9 else t))])


def _best(data: Data, visits: Visits, guesses: Array) -> Solved:
    model = ScoreModel(data, visits, np.ones((len(guesses), len(visits.baseline))))
    found = model.fit(model.start(guesses))
    k = int(np.nanargmax(found.history[-1]))
    p = model.unpack(found.x)
    e = Posterior(*(part[k : k + 1] for part in model.expect(p)[0]))
    return Solved(
        correlation="none",
        rho=np.nan,
        m=p.m[[k]],
        L=p.L[[k]],
        e=e,
        log_variance=p.log_variance[k],
        history=found.history[:, k],
        converged=bool(found.converged[k]),
    )


def fit_independent(data: Data, visits: Visits) -> Solved:
    """With a variance for each voxel."""
    return _best(data, visits, _guesses(data.Z, visits))


def whitened(Z: Array, log_variance: Array, whitener: Whitener, present: Array | None = None) -> Data:
    """The scans after whitening, turned so that they have no more columns than there are scans.

    Values that are not ``present`` must have been filled in, and do not count towards the noise's variance.
    """
    white = whitener(np.ascontiguousarray(Z.T * np.exp(-0.5 * log_variance)[:, None]))
    dimension = len(white) if present is None else float(present.sum()) / len(Z)
    if len(white) <= len(Z):
        return Data(Z=np.ascontiguousarray(white.T), present=None, dimension=dimension)
    values, vectors = np.linalg.eigh(white.T @ white)
    return Data(Z=vectors * np.sqrt(np.maximum(values, 0.0)), present=None, dimension=dimension)


def _fit_white(white: Data, visits: Visits, start: Solved, *, near: bool) -> Solved:
    """Unless the start is ``near``, it is one of several."""
    others = [] if near else [_guesses(white.Z, visits)]
    return _best(white, visits, np.vstack([start.scores(visits), *others]))


def _fill(data: Data, visits: Visits, fit: Solved, gaps: Gaps, sd: Array, filled: Array) -> tuple[Array, Array, Array]:
    """Fill the gaps and regress on the fit's scores in turns. Returns the values, the slopes and the intercepts."""
    scores, variance = score_moments(visits, fit.m, fit.L, fit.e)
    for _ in range(_FILLINGS):
        a, b, _ = ScoreModel(Data(filled), visits, np.ones((1, len(visits.baseline)))).regress(scores, variance)
        expected, before = scores.T * a + b, filled
        filled = expected + sd * gaps.fill(((data.Z - expected) / sd).T).T
        if np.abs((filled - before) / sd).max() < _SETTLED:
            break
    return filled, a[0], b[0]


def _fit_with_gaps(data: Data, visits: Visits, log_variance: Array, whitener: Whitener, start: Solved) -> Solved:
    """EM takes filled values as seen, so the last scores and the likelihood come from the values that really were."""
    assert data.present is not None
    gaps = Gaps(whitener, data.present.T > 0)
    sd = np.exp(0.5 * log_variance)
    fit = start
    filled, a, b = _fill(data, visits, start, gaps, sd, data.Z)
    for turn in range(_FILLINGS):
        before = fit.scores(visits)
        near = turn > 0 or start.correlation != "none"
        fit = _fit_white(whitened(filled, log_variance, whitener, data.present), visits, fit, near=near)
        filled, a, b = _fill(data, visits, fit, gaps, sd, filled)
        if settled := 1.0 - np.corrcoef(before, fit.scores(visits))[0, 1] ** 2 < (10.0 * _SETTLED) ** 2:
            break
    white = gaps.whiten(((data.Z - b) / sd).T)
    pattern = gaps.whiten((a / sd)[:, None])
    variance = float(np.exp(fit.log_variance[0]))
    t = np.sum(pattern * white, axis=0) / variance
    c = np.sum(pattern**2, axis=0) / variance
    e = posterior(visits, fit.m, fit.L, t[None], c[None])
    loglik = e.gain.sum() + gaps.loglik(float(np.sum(white**2)), variance) - gaps.present.sum(axis=1) @ np.log(sd)
    history = fit.history - fit.history[-1] + loglik
    return fit._replace(e=e, history=history, converged=bool(fit.converged and settled), slope=a, intercept=b)


def fit_correlated(
    name: str, data: Data, visits: Visits, independent: Solved, layout: Layout, workers: Workers, rho: float | None
) -> Solved:
    """With the variances of the ``independent`` fit, times one factor (section 2.5). ``rho`` may be fixed."""
    tried: dict[float, Solved] = {}
    Z, log_variance = data.Z, independent.log_variance

    def loglik(log_rho: float) -> float:
        if log_rho not in tried:
            whitener = layout.whitener(name, np.exp(log_rho), workers)
            start = max(tried.values(), key=lambda one: one.history[-1], default=independent)
            if data.present is None:
                found = _fit_white(whitened(Z, log_variance, whitener), visits, start, near=bool(tried))
                found = found._replace(history=found.history - 0.5 * len(Z) * (whitener.log_det + log_variance.sum()))
            else:
                found = _fit_with_gaps(data, visits, log_variance, whitener, start)
            tried[log_rho] = found._replace(
                correlation=name, rho=float(np.exp(log_rho)), log_variance=found.log_variance + log_variance
            )
        return float(tried[log_rho].history[-1])

    if rho is None:
        _maximise(loglik, _first_range(name, Z, independent.scores(visits)[0], layout), *np.log(range_limits(layout)))
    else:
        loglik(float(np.log(rho)))
    return max(tried.values(), key=lambda one: one.history[-1])


def candidate_scores(state: ProgressionState, visits: Visits, workers: Workers) -> pd.DataFrame:
    """The standardised scores under each candidate of a finished fit, at the range that it found."""
    assert state.points is not None
    data = Standardised.of(state.responses).data(state.used)
    layout = Layout(state.points[state.used], state.neighbours)
    independent = fit_independent(data, visits)
    ranges = state.candidates["rho"].dropna()

    def work(part: slice) -> Solved:
        return fit_correlated(
            ranges.index[part.start], data, visits, independent, layout, workers, ranges.iloc[part.start]
        )

    found = {}
    for fit in [independent, *Workers(1, workers.progress).run(work, len(ranges), 1, "Fitting", "correlations")]:
        scores = fit.scores(visits)
        direction = scores @ (state.scores - state.scores.mean())
        shift, scale = anchor(visits, scores, np.ones((1, len(visits.baseline))), direction)
        found[fit.correlation] = ((scores - shift) * scale)[0]
    return pd.DataFrame(found)


def range_limits(layout: Layout) -> tuple[float, float]:
    """From as good as no correlation to one that spans the mask many times."""
    return 0.05 * layout.spacing, 20.0 * layout.extent


def _first_range(name: str, Z: Array, scores: Array, layout: Layout) -> float:
    """The log of the range that gives the residuals of neighbours their correlation."""
    centred = scores - scores.mean()
    residuals = Z - np.outer(centred, centred @ Z / max(centred @ centred, 1e-300))
    r = np.clip(np.mean(residuals * residuals[:, layout.nearest]) / np.mean(residuals**2), 0.05, 0.98)
    return float(np.log(layout.spacing / optimize.brentq(lambda x: CORRELATIONS[name](x) - r, 1e-6, 1e3)))


def _maximise(f: Callable[[float], float], start: float, low: float, high: float) -> None:
    """Walk uphill in growing steps, and then close in by Brent's method."""
    a, b, c = (float(np.clip(x, low, high)) for x in (start - _STEP, start, start + _STEP))
    if f(b) < f(a):
        a, c = c, a
    while f(c) > f(b):
        a, b, c = b, c, float(np.clip(c + 1.6 * (c - b), low, high))
    if f(a) < f(b) > f(c):
        optimize.minimize_scalar(lambda x: -f(x), bounds=sorted([a, c]), method="bounded", options={"xatol": 2e-4})
