"""Algorithms 1 to 3 in batched NumPy, by eigenvectors. Tensors are (voxels, scans, 3, 3), sorted by subject."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


def apply(f: Callable[[np.ndarray], np.ndarray], A: np.ndarray) -> np.ndarray:
    """A function of symmetric matrices."""
    values, vectors = np.linalg.eigh(A)
    return vectors * f(values)[..., None, :] @ np.swapaxes(vectors, -1, -2)


def _whitened(shift: np.ndarray, Y: np.ndarray, subject: np.ndarray) -> np.ndarray:
    W = apply(lambda x: np.exp(-0.5 * x), shift)[:, subject]
    return W @ Y @ W


def _inner(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    return np.einsum("...ab,...ab->...", A, B)


def _sums(values: np.ndarray, subject: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, np.flatnonzero(np.diff(subject, prepend=-1)), axis=1)


def log_means(Y: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """The logarithm of each subject's Fréchet mean, to the kernel's precision and by its rule for stopping."""
    counts = np.bincount(subject)[:, None, None]
    U = apply(np.log, _sums(Y, subject) / counts)
    for _ in range(100):
        logs = apply(np.log, _whitened(U, Y, subject))
        T, root = _sums(logs, subject) / counts, apply(lambda x: np.exp(0.5 * x), U)
        U = apply(np.log, root @ apply(np.exp, T) @ root)
        if np.max(_inner(T, T) * (_sums(_inner(logs, logs), subject) / counts[:, 0, 0] / 12) ** 2) < 1e-24:
            break
    return U


def _r2(Y: np.ndarray, shift: np.ndarray, fitted: np.ndarray, subject: np.ndarray) -> np.ndarray:
    left, whole = (
        apply(np.log, A) for A in (_whitened(fitted, _whitened(shift, Y, subject), np.arange(len(subject))), Y)
    )
    return 1 - _inner(left, left).sum(axis=1) / _inner(whole, whole).sum(axis=1)


def linear(Y: np.ndarray, X: np.ndarray, subject: np.ndarray, r: float) -> dict[str, np.ndarray]:
    """Algorithm 1."""
    Y = _whitened(log_means(Y, 0 * subject), Y, 0 * subject)
    shift, own = r * log_means(Y, subject), (_sums(X[None], subject)[0] / np.bincount(subject)[:, None])[subject]
    X = (1 - r) * (X - X.mean(axis=0)) + r * (X - own)
    slopes = np.einsum("pj,vjab->vpab", np.linalg.pinv(X), apply(np.log, _whitened(shift, Y, subject)))
    return {"shift": shift, "slopes": slopes, "r2": _r2(Y, shift, np.einsum("jp,vpab->vjab", X, slopes), subject)}


def nonlinear(Y: np.ndarray, t: np.ndarray, subject: np.ndarray) -> dict[str, np.ndarray]:
    """Algorithms 2 and 3, with flat priors."""
    Y, t, counts = _whitened(log_means(Y, 0 * subject), Y, 0 * subject), t - t.mean(), np.bincount(subject)
    U, mean = log_means(Y, subject), np.bincount(subject, t) / counts
    within = t - mean[subject]
    eta = np.einsum("j,vjab->vab", within, apply(np.log, _whitened(U, Y, subject)))[:, None]
    v = eta / np.sqrt(_inner(eta, eta))[..., None, None]
    shift = U - _inner(U, v)[..., None, None] * v
    z = _inner(apply(np.log, _whitened(shift, Y, subject)), v)
    rate = _sums(z * within, subject) / np.bincount(subject, within**2)
    tau = mean - _sums(z, subject) / counts / rate
    fitted, speed = (rate[:, subject] * (t - tau[:, subject]))[..., None, None] * v, rate.mean(axis=1, keepdims=True)
    found = {"shift": shift, "slopes": speed[..., None, None] * v, "acceleration": rate / speed, "time_shift": tau}
    return found | {"r2": _r2(Y, shift, fitted, subject)}
