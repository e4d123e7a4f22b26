"""The functional linear model of one tract, and its statistics under the wild bootstrap.

Each node is fitted to the scans that have a curve there, in a basis that is orthonormal over them. A resample
multiplies each subject's residuals under the null hypothesis by a random sign. Their squares are then unchanged, so
one matrix product gives both the new coefficients and, by subtraction, the new covariance.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from mixedimg._linalg import orthonormalise, transposed, whitened_vectors
from mixedimg._types import Array


class Regression:
    """Arrays run over the ``fitted`` nodes: those whose scans determine the coefficients and the covariance."""

    def __init__(self, X: Array, curves: Array, subject: Array | None) -> None:
        present, (n, p), m = np.isfinite(curves[..., 0]).T, X.shape, curves.shape[2]
        self.adding = None if subject is None else sparse.csr_array((np.ones(n), (subject, np.arange(n))))
        patterns, which = np.unique(present, axis=0, return_inverse=True)
        Qt, R, kept = (part[which.ravel()] for part in orthonormalise(patterns[..., None] * X))
        self.scans = present.sum(axis=1)
        units = self.scans if self.adding is None else np.count_nonzero(self.adding @ present.T, axis=0)
        F = np.nan_to_num(np.swapaxes(curves, 0, 1))
        projected = Qt @ F
        residuals = F - transposed(Qt) @ projected
        spread = np.linalg.norm(residuals, axis=1)
        enough = kept.all(axis=1) & (self.scans - p > m) & (units > m + 1)
        varies = enough & (spread > 1e-10 * np.linalg.norm(F, axis=1)).all(axis=1)
        standard = residuals[varies] / spread[varies, None]
        self.collinear = np.zeros(len(F), bool)
        self.collinear[varies] = np.linalg.eigvalsh(transposed(standard) @ standard)[:, 0] < 1e-7
        self.fitted = ok = varies & ~self.collinear
        self.Qt, self.inverse, self.projected, self.residuals = (
            Qt[ok],
            np.linalg.inv(R[ok]),
            projected[ok],
            residuals[ok],
        )
        self.df = (self.scans - p)[ok] if self.adding is None else units[ok] - 1
        # Multiplies the residuals' cross-products; for subjects, the usual factor of Stata and R's sandwich.
        self.factor = (
            1.0 / self.df
            if self.adding is None
            else (units / np.maximum(units - 1, 1))[ok] * (self.scans[ok] - 1) / (self.scans[ok] - p)
        )

    @cached_property
    def coefficients(self) -> Array:
        """Eq. 16, as (nodes, measures, p)."""
        return transposed(self.inverse @ self.projected)

    def by_unit(self, values: Array) -> Array:
        """Sum a last axis of scans by subject."""
        if self.adding is None:
            return values
        return np.asarray(self.adding @ values.reshape(-1, values.shape[-1]).T).T.reshape(*values.shape[:-1], -1)

    def everywhere(self, values: Array) -> Array:
        """Over all nodes, with NaN at those that were not fitted."""
        full = np.full((len(self.fitted), *values.shape[1:]), np.nan)
        full[self.fitted] = values
        return full


class Contrast:
    """The local statistics (Eq. 22) of ``C vec(B) = b0``; ``C`` is (r, measures, p), and ``b0`` (nodes, r)."""

    def __init__(self, regression: Regression, C: Array, b0: Array) -> None:
        self.regression, self.r = regression, len(C)
        # Each measure is scaled to unit residuals and the constraints to unit variance, for single precision's sake.
        scale = np.linalg.norm(regression.residuals, axis=1)
        residuals, rows = (
            regression.residuals / scale[:, None],
            C @ regression.inverse[:, None] * scale[:, None, :, None],
        )
        correlation = transposed(residuals) @ residuals
        self.departure = np.einsum("rap,sap->sr", C, regression.coefficients) - b0
        self._undo = np.linalg.cholesky(np.einsum("sqap,sab,srbp->sqr", rows, correlation, rows))
        self.rows = rows = np.linalg.solve(self._undo, rows.reshape(*rows.shape[:2], -1)).reshape(rows.shape)
        white = np.linalg.solve(self._undo, self.departure[..., None])[..., 0]
        # The null model is the generalised least-squares fit, so that units do not matter where measures are compared.
        self.null = transposed(residuals) + correlation @ np.einsum("srap,sr->sap", rows, white) @ regression.Qt
        self.scores = regression.by_unit(self.null[:, :, None] * regression.Qt[:, None])  # (nodes, m, p, units)
        self._single: dict[str, Array] = {}

    @cached_property
    def _terms(self) -> dict[str, Array]:
        count, r, m, p = self.rows.shape
        regression, flat = self.regression, self.rows.reshape(count, r, m * p)
        terms = {"scores": self.scores.reshape(count * m * p, -1), "rows": flat}
        if regression.adding is None:  # symmetric matrices are kept as their lower triangles
            (q, t), (a, b) = np.tril_indices(r), np.tril_indices(m)
            mixing = (
                np.einsum("sqap,sqbp->sqab", self.rows[:, q], self.rows[:, t]) * regression.factor[:, None, None, None]
            )
            squares = (self.null @ transposed(self.null))[:, a, b, None]
            return terms | {"squares": squares, "mixing": mixing[..., a, b] + (a != b) * mixing[..., b, a]}
        root = np.sqrt(regression.factor)[:, None, None]
        leverage = regression.by_unit(regression.Qt[:, None] * regression.Qt[:, :, None])
        own = flat @ self.scores.reshape(count, m * p, -1) * root
        moved = np.einsum("srak,skpu->sruap", self.rows, leverage).reshape(count, -1, m * p) * root
        return terms | {"own": own[..., None], "moved": moved}

    def _moments(self, signs: Array, terms: dict[str, Array]) -> tuple[Array, Array]:
        """The departure (nodes, r, resamples) and the lower triangle of its covariance, under some signs."""
        count, r, m, p = self.rows.shape
        change = (terms["scores"] @ signs).reshape(count, m * p, -1)
        if self.regression.adding is None:
            covariance = terms["mixing"] @ (terms["squares"] - _products(change.reshape(count, m, p, -1)))
        else:
            covariance = _products(terms["own"] * signs - (terms["moved"] @ change).reshape(count, r, *signs.shape))
        return terms["rows"] @ change, covariance

    @cached_property
    def _observed(self) -> tuple[Array, Array]:
        return self._moments(np.ones((self.scores.shape[-1], 1)), self._terms)

    @property
    def observed(self) -> Array:
        """The statistic at each node."""
        return _statistic(*self._observed)[:, 0]

    @property
    def errors(self) -> Array:
        """The standard error at each node, for one constraint."""
        return np.asarray(self._undo[:, 0] * np.sqrt(self._observed[1][..., 0]))

    @property
    def load(self) -> int:
        """The numbers that one resample holds."""
        count, r, m, p = self.rows.shape
        by_subject = 0 if self.regression.adding is None else r * self.scores.shape[-1]
        return int(count * (m * p + m * m + r * r + by_subject))

    def resampled(self, signs: Array) -> Array:
        """The (nodes, resamples) statistics, in single precision."""
        self._single = self._single or {
            name: np.ascontiguousarray(values, np.float32) for name, values in self._terms.items()
        }
        return _statistic(*self._moments(signs, self._single))


def _products(parts: Array) -> Array:
    """The lower triangle of the inner products of (nodes, vectors, entries, resamples) parts."""
    pairs = list(zip(*np.tril_indices(parts.shape[1]), strict=True))
    out = np.empty((len(parts), len(pairs), parts.shape[3]), parts.dtype)
    for k, (a, b) in enumerate(pairs):
        np.einsum("skb,skb->sb", parts[:, a], parts[:, b], out=out[:, k])
    return out


def _statistic(departure: Array, covariance: Array) -> Array:
    parts = whitened_vectors(lambda a, b: covariance[:, a * (a + 1) // 2 + b], list(np.swapaxes(departure, 0, 1)), 0.0)
    return np.asarray(sum(part * part for part in parts))
