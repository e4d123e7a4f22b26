"""Adjusts the p-values and limits of a family of contrasts for its size. The family lies along the last axis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mixedimg._distributions import log_f_tail, log_fdr, log_holm, log_tukey_tail, t_quantile
from mixedimg._types import Array

ADJUSTMENTS = {
    "tukey": "Tukey",
    "dunnett": "Dunnett",
    "mvt": "multivariate-t",
    "sidak": "Sidak",
    "bonferroni": "Bonferroni",
    "holm": "Holm",
    "fdr": "FDR",
    "none": "",
}
STEPWISE = ("holm", "fdr")  # a test's adjusted p depends on the others' p
_POINTS = 200_000  # of the integration over a multivariate t


def _log_sidak(log_p: Array, count: Array) -> Array:
    with np.errstate(divide="ignore"):
        exact = np.log(-np.expm1(count * np.log1p(-np.exp(log_p))))
    return np.where(log_p < -40.0, log_p + np.log(count), exact)


def _log_dunnett(t: Array, df: Array, log_p: Array, count: Array) -> Array:
    """The mixture of Tukey's and Sidak's p that emmeans calls dunnettx."""
    adjusted = log_p.copy()
    for k in np.unique(count[count > 1]):
        own = count == k
        tukey = log_tukey_tail(t[own], 0.5 + np.sqrt(0.25 + 2.0 * k), df[own])
        with np.errstate(invalid="ignore"):
            adjusted[own] = np.logaddexp(tukey + np.log(k - 1.0), _log_sidak(log_p[own], k)) - np.log(k)
    return adjusted


class Adjustment(NamedTuple):
    """One family's. Only the contrasts that can be estimated count, but Tukey's method counts all the means."""

    name: str
    n_means: int
    correlation: Array | None = None  # of one response's estimable contrasts, for "mvt"

    @property
    def suffix(self) -> str:
        """For the name of a test's method."""
        return f", {ADJUSTMENTS[self.name]}-adjusted" if self.name != "none" else ""

    def log_p(self, t: Array, df: Array, count: Array | None = None) -> Array:
        """If ``t`` is only part of the family, ``count`` is the number of its members that have a test."""
        count = np.sum(~np.isnan(t), axis=-1, keepdims=True) if count is None else count
        count = np.broadcast_to(np.maximum(count, 1), t.shape)
        log_p = log_f_tail(t**2, 1, df)
        match self.name:
            case "tukey":
                return log_tukey_tail(t, self.n_means, df)
            case "dunnett":
                return _log_dunnett(t, df, log_p, count)
            case "mvt":  # the integral is good to 1e-4, and these bounds are tight where p is smaller than that
                found = np.reshape([self._log_mvt(*one) for one in zip(t.flat, df.flat, strict=True)], t.shape)
                sidak = _log_sidak(log_p, count)
                return np.where(sidak < np.log(1e-3), sidak, np.clip(found, log_p, sidak))
            case "sidak":
                return _log_sidak(log_p, count)
            case "bonferroni":
                return np.asarray(np.minimum(log_p + np.log(count), 0.0))
            case "holm":
                return log_holm(log_p)
            case "fdr":
                return log_fdr(log_p)
        return log_p

    def _log_mvt(self, t: float, df: float) -> float:
        from scipy.stats import multivariate_t

        assert self.correlation is not None
        if np.isnan(t + df) or len(self.correlation) < 2:
            return -np.inf
        bound = np.full(len(self.correlation), abs(t))
        inside = multivariate_t.cdf(
            bound,
            shape=self.correlation,
            df=df,
            allow_singular=True,
            lower_limit=-bound,
            maxpts=_POINTS,
            random_state=0,
        )
        return float(np.log(max(1.0 - inside, 1e-300)))

    def margins(self, level: float, df: Array) -> Array:
        """For one response, the half-widths in standard errors. A stepwise method has none, and takes Bonferroni's."""
        from scipy.optimize import brentq

        count = max(int(np.isfinite(df).sum()), 1)
        if self.name in ("none", "bonferroni", *STEPWISE):
            return t_quantile(1.0 - (1.0 - level) / (1 if self.name == "none" else count), df)

        def margin(own: float) -> float:
            def excess(t: float) -> float:
                return float(self.log_p(np.array([t]), np.array([own]), np.array(count))[0] - np.log1p(-level))

            widest = t_quantile(1.0 - (1.0 - level) / max(count, self.n_means**2), np.array(own))
            return float(brentq(excess, 0.99 * t_quantile(level, np.array(own)), widest, xtol=1e-9))

        rounded = np.round(df, 8)
        found = {own: margin(own) for own in np.unique(rounded[np.isfinite(df)])}
        return np.array([found.get(own, np.nan) for own in rounded])
