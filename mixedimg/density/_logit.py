"""Step 2: the multinomial logit of fractions (Eq. 5 to 7), with sandwich standard errors.

The sandwich is the bias-reduced one of Bell and McCaffrey (2002), and its degrees of freedom are those of
Pustejovsky and Tipton's (2018) approximate Hotelling test. Both take the multinomial variance as their working model.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from mixedimg._linalg import orthonormalise, transposed
from mixedimg._types import Array

_STEPS = 60


def probabilities(X: Array, beta: Array, reference: int) -> Array:
    """Eq. 6. ``beta`` is (components - 1, p), and the reference has no row."""
    return np.asarray(special.softmax(np.insert(X @ beta.T, reference, 0.0, axis=1), axis=1))


class Logit:
    """The fit to (scans, components) fractions. Coefficients run by component, and then by column of ``X``."""

    def __init__(self, X: Array, mixing: Array, reference: int, clusters: Array) -> None:
        Qt, R, _ = orthonormalise(X)
        self._Q, self._reference, self._clusters = Qt.T, reference, np.unique(clusters, return_inverse=True)[1]
        gamma, self.converged = np.zeros((mixing.shape[1] - 1, X.shape[1])), False
        for _ in range(_STEPS):
            rows, residuals = self._working(gamma, mixing)
            change = np.linalg.lstsq(rows.reshape(-1, gamma.size), residuals.ravel(), rcond=None)[0].reshape(
                gamma.shape
            )
            if (largest := np.abs(self._Q @ change.T).max()) < 1e-10:
                self.converged = True
                break
            change, here = change * min(1.0, 5.0 / largest), self._loglik(gamma, mixing)
            while self._loglik(gamma + change, mixing) < here - 1e-12 * abs(here) and np.abs(change).max() > 1e-14:
                change = 0.5 * change
            gamma = gamma + change
        self.fitted = probabilities(self._Q, gamma, reference)
        self.beta, (rows, self._residuals) = np.linalg.solve(R, gamma.T).T, self._working(gamma, mixing)
        basis, triangle = np.linalg.qr(rows.reshape(-1, gamma.size))
        self._basis = basis.reshape(rows.shape)
        # The coefficients' model-based covariance is the product of this with its transpose.
        self.root = np.kron(np.eye(len(gamma)), np.linalg.inv(R)) @ np.linalg.pinv(triangle)

    def _loglik(self, gamma: Array, mixing: Array) -> float:
        return float(
            np.vdot(mixing, special.log_softmax(np.insert(self._Q @ gamma.T, self._reference, 0.0, axis=1), axis=1))
        )

    def _working(self, gamma: Array, mixing: Array) -> tuple[Array, Array]:
        """The (scans, components, coefficients) design and the residuals of the equivalent least squares."""
        p = np.maximum(probabilities(self._Q, gamma, self._reference), 1e-300)
        slopes = np.delete(np.sqrt(p)[..., None] * (np.eye(p.shape[1]) - p[:, None]), self._reference, axis=2)
        return (slopes[..., None] * self._Q[:, None, None]).reshape(*p.shape, -1), (mixing - p) / np.sqrt(p)

    @cached_property
    def _by_cluster(self) -> tuple[Array, Array, Array]:
        """Each cluster's adjusted score, and the eigenvalues and vectors of its leverage, in the orthonormal basis."""
        count, size = self._clusters.max() + 1, self.beta.size
        leverage, scores = np.zeros((count, size, size)), np.zeros((count, size))
        np.add.at(leverage, self._clusters, transposed(self._basis) @ self._basis)
        np.add.at(scores, self._clusters, np.einsum("ikc,ik->ic", self._basis, self._residuals))
        values, vectors = np.linalg.eigh(leverage)
        values = np.where(values < 1.0 - 1e-8, np.maximum(values, 0.0), np.nan)
        inflated = np.einsum("gck,gc->gk", vectors, scores) * np.nan_to_num((1.0 - values) ** -0.5)
        return np.einsum("gck,gk->gc", vectors, inflated), values, vectors

    def covariance(self, sandwich: bool) -> Array:
        """Of the coefficients."""
        half = self.root @ self._by_cluster[0].T if sandwich else self.root
        return np.asarray(half @ half.T)

    def sandwich_df(self, L: Array) -> float:
        """Of the Wishart distribution that has the mean and the total variance of the sandwich for ``L beta``.

        It is NaN if one cluster alone determines part of ``L beta``, for no residual then shows that part's error.
        """
        (_, values, vectors), q = self._by_cluster, len(L)
        own = transposed(vectors) @ np.linalg.qr((L @ self.root).T)[0]  # (clusters, size, q)
        if np.abs(own[np.isnan(values)]).max(initial=0.0) > 1e-6:
            return np.nan
        values = np.nan_to_num(values)[..., None]
        b = vectors @ (own * values / np.sqrt(1.0 - values))
        alone, shared = transposed(own) @ (own * values), transposed(b) @ b
        cross = np.einsum("gas,gbt->stab", b, b, optimize=True)
        total = np.einsum("stab,tsab->", cross, cross) + np.vdot(cross, cross)
        for sign, within in ((1.0, alone), (-1.0, shared)):
            total += sign * (np.vdot(within, within) + np.sum(np.trace(within, axis1=1, axis2=2) ** 2))
        return float(q * (q + 1) / total)
