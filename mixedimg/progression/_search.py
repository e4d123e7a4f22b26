"""Fits the model with independent noise, and then with each spatial correlation at its best range.

For a given range, EM needs only the inner products of the whitened scans. So the voxels are touched once for each
range that is tried, and not once for each step of EM.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from mixedimg._types import Array
from mixedimg.execution._workers import Workers
from mixedimg.progression._em import Data, Model, Posterior, Visits, score_moments
from mixedimg.progression._spatial import CORRELATIONS, Layout, Whitener

_STEP = 0.35  # in the log of the range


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
    model = Model(data, visits, np.ones((len(guesses), len(visits.baseline))))
    found = model.fit(model.start(guesses))
    k = int(np.nanargmax(found.history[-1]))
    p = model.unpack(found.x)
    e = Posterior(*(part[k : k + 1] for part in model.expect(p)[0]))
    return Solved(
        "none", np.nan, p.m[[k]], p.L[[k]], e, p.log_variance[k], found.history[:, k], bool(found.converged[k])
    )


def fit_independent(data: Data, visits: Visits) -> Solved:
    """With a variance for each voxel."""
    return _best(data, visits, _guesses(data.Z, visits))


def whitened(Z: Array, log_variance: Array, whitener: Whitener) -> Data:
    """The scans after whitening, turned so that they have no more columns than there are scans."""
    white = whitener(np.ascontiguousarray(Z.T * np.exp(-0.5 * log_variance)[:, None]))
    if len(white) <= len(Z):
        return Data(np.ascontiguousarray(white.T), None, len(white))
    values, vectors = np.linalg.eigh(white.T @ white)
    return Data(vectors * np.sqrt(np.maximum(values, 0.0)), None, len(white))


def fit_correlated(
    name: str, Z: Array, visits: Visits, independent: Solved, layout: Layout, workers: Workers, rho: float | None
) -> Solved:
    """With the variances of the ``independent`` fit, times one factor (section 2.5). ``rho`` may be fixed."""
    tried: dict[float, Solved] = {}

    def loglik(log_rho: float) -> float:
        if log_rho not in tried:
            whitener = layout.whitener(name, np.exp(log_rho), workers)
            data = whitened(Z, independent.log_variance, whitener)
            if tried:
                guesses = max(tried.values(), key=lambda one: one.history[-1]).scores(visits)
            else:
                guesses = np.vstack([independent.scores(visits), _guesses(data.Z, visits)])
            found = _best(data, visits, guesses)
            tried[log_rho] = found._replace(
                correlation=name, rho=float(np.exp(log_rho)),
                log_variance=found.log_variance + independent.log_variance,
                history=found.history - 0.5 * len(Z) * (whitener.log_det + independent.log_variance.sum()),
            )  # fmt: skip
        return float(tried[log_rho].history[-1])

    if rho is None:
        _maximise(loglik, _first_range(name, Z, independent.scores(visits)[0], layout), *np.log(range_limits(layout)))
    else:
        loglik(float(np.log(rho)))
    return max(tried.values(), key=lambda one: one.history[-1])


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
