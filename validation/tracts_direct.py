"""FRATS by the paper's equations, one scan and one node at a time. Profiles are (scans, nodes, measures)."""

from __future__ import annotations

import numpy as np
from scipy import linalg


def local_fit(s: np.ndarray, y: np.ndarray, h: float, noise: np.ndarray) -> tuple[np.ndarray, float]:
    """Eq. 9 for one scan, or with one measure and unit noise Eq. 4; and the smoother's trace per measure."""
    (count, m), known = y.shape, np.flatnonzero(np.isfinite(y[:, 0]))
    curve, trace, precision = np.full((count, m), np.nan), 0.0, np.linalg.inv(noise)
    for node in range(count):
        near = [j for j in known if abs(s[j] - s[node]) < h * (1 - 1e-8)]
        if node not in near and not (near and near[0] < node < near[-1]):
            continue
        Z = {j: (np.eye(m)[..., None] * [1.0, s[j] - s[node]]).reshape(m, -1) for j in near}
        weighted = {j: 0.75 * (1 - ((s[j] - s[node]) / h) ** 2) / h * Z[j].T @ precision[j] for j in near}
        inverse = np.linalg.pinv(sum(weighted[j] @ Z[j] for j in near))[::2]
        curve[node] = inverse @ sum(weighted[j] @ y[j] for j in near)
        trace += np.trace(inverse @ weighted[node]) / m if node in near else 0.0
    return curve, trace


def _best(s: np.ndarray, Y: np.ndarray, grid: np.ndarray, noise: np.ndarray) -> tuple[float, np.ndarray]:
    found = []
    for h in grid:
        curves, traces = zip(*(local_fit(s, y, h, noise) for y in Y), strict=True)
        residuals = np.nan_to_num(Y - curves)
        squares = np.einsum("ija,jab,ijb->i", residuals, np.linalg.inv(noise), residuals)
        found.append((np.sum(squares / (1 - np.array(traces) / np.isfinite(Y[..., 0]).sum(axis=1)) ** 2), h, curves))
    _, h, curves = min(found, key=lambda one: one[0])
    return h, np.array(curves)


def smooth(s: np.ndarray, Y: np.ndarray, grid: np.ndarray) -> tuple[list[float], np.ndarray]:
    """Steps 1.1 to 1.3: the bandwidths of the first pass and of the second, and the curves."""
    m = Y.shape[2]
    bandwidths, first = zip(*(_best(s, Y[..., [k]], grid, np.ones((len(s), 1, 1))) for k in range(m)), strict=True)
    residuals = np.nan_to_num(Y - np.concatenate(first, axis=2))
    noise = np.einsum("ija,ijb->jab", residuals, residuals) / (np.isfinite(Y[..., 0]).sum(axis=0) - m)[:, None, None]
    h, curves = _best(s, Y, grid, noise)
    return [*bandwidths, h], curves


def node_fit(X: np.ndarray, f: np.ndarray, subject: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Eq. 16 and 17 at one node: ``vec(B)`` and its covariance, which for subjects is the sandwich CR2."""
    known = np.isfinite(f[:, 0])
    (n, p), X, f = X[known].shape, X[known], f[known]
    inverse = np.linalg.inv(X.T @ X)
    residuals = f - X @ (B := inverse @ X.T @ f)
    if subject is None:
        return B.T.ravel(), np.kron(residuals.T @ residuals / (n - p), inverse)
    each = [subject[known] == k for k in np.unique(subject[known])]
    left = np.eye(n) - X @ inverse @ X.T
    roots = [linalg.inv(linalg.sqrtm(left[own][:, own])) for own in each]
    scores = np.array([(inverse @ X[own].T @ A @ residuals[own]).T.ravel() for own, A in zip(each, roots, strict=True)])
    return B.T.ravel(), scores.T @ scores


def local_statistics(
    X: np.ndarray, F: np.ndarray, C: np.ndarray, b0: np.ndarray, subject: np.ndarray | None
) -> np.ndarray:
    """Eq. 22 at every node."""
    fits = (node_fit(X, F[:, node], subject) for node in range(F.shape[1]))
    return np.array([(C @ B - d) @ np.linalg.solve(C @ V @ C.T, C @ B - d) for (B, V), d in zip(fits, b0, strict=True)])


def null_curves(X: np.ndarray, F: np.ndarray, C: np.ndarray, b0: np.ndarray) -> np.ndarray:
    """Step 3.1: the fitted curves under the hypothesis."""
    fits = (node_fit(X, F[:, node], None) for node in range(F.shape[1]))
    restricted = [B - V @ C.T @ np.linalg.solve(C @ V @ C.T, C @ B - d) for (B, V), d in zip(fits, b0, strict=True)]
    return np.einsum("ip,sap->isa", X, np.reshape(restricted, (*F.shape[1:], -1)))
