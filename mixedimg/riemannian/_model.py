"""Runs the kernel on some voxels, and predicts from what it found."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedimg._types import Array, Matrix
from mixedimg.io.images._tensors import as_matrices, packed
from mixedimg.lmm.kernel._status import Status
from mixedimg.riemannian._geometry import expm, logm
from mixedimg.riemannian._scans import by_subject_order, tensors_at
from mixedimg.riemannian.kernel._voxel import GeodesicEstimates, fit_voxels, new_work

RATES = np.linspace(0.0, 1.0, 11)


@dataclass(frozen=True)
class GeodesicModel:
    """Algorithm 1 with a ``mixing`` rate, or Algorithm 3 if that is None. Estimates are in the covariates' units."""

    X: Array  # (scans, p), without the intercept
    subject: Array
    mixing: float | None
    normal: bool

    @cached_property
    def centre(self) -> Array:
        """Of the covariates; for Algorithm 3, the paper's ``t0``."""
        return np.asarray(self.X.mean(axis=0))

    def fit(self, Y: Array) -> GeodesicEstimates:
        """Fit (voxels, 6, scans) tensors. Each voxel's usable scans come back as bits."""
        n, p = self.X.shape
        count = len(Y)
        subjects = self.subject.max() + 1
        scale = self.X.std(axis=0)
        own = subjects * (self.mixing is None)

        def unknown(*shape: int) -> Array:
            return np.full((count, *shape), np.nan)

        out = GeodesicEstimates(
            base=unknown(6),
            slopes=unknown(p, 6),
            shift=unknown(subjects, 6),
            acceleration=unknown(own),
            time_shift=unknown(own),
            r2=unknown(),
            status=np.zeros(count, np.uint8),
            usable=np.zeros((count, n), bool),
            not_positive=np.zeros(count, np.int32),
            sums=unknown(subjects, 1 + p, 6),
        )
        fit_voxels(
            np.require(Y, np.float64, ["C", "W", "A"]),
            np.ascontiguousarray((self.X - self.centre) / scale),
            *by_subject_order(self.subject),
            np.nan if self.mixing is None else self.mixing,
            self.normal,
            new_work(n, subjects, p),
            out,
        )
        return out._replace(
            slopes=out.slopes / scale[:, None],
            shift=out.shift.astype(Y.dtype),
            acceleration=out.acceleration.astype(Y.dtype),
            time_shift=(out.time_shift * scale[0]).astype(Y.dtype),
            usable=np.packbits(out.usable, axis=1),
            sums=(out.sums * np.append(1.0, scale)[:, None]).astype(Y.dtype),
        )

    def fit_part(self, matrix: Matrix, part: slice) -> GeodesicEstimates:
        """For the runner of chunks."""
        return self.fit(tensors_at(matrix, part))

    def centred(self, e: GeodesicEstimates, X: Array, subject: Array) -> Array:
        """Step 5 of Algorithm 1 for new rows, as (voxels, rows, p). A subject of -1 is the population."""
        usable = np.unpackbits(e.usable, axis=1, count=len(self.X)).astype(float)
        overall = (usable @ self.X / np.maximum(usable.sum(axis=1, keepdims=True), 1))[:, None]
        weights = usable[:, None] * (self.subject == subject[:, None])
        counts = weights.sum(axis=2, keepdims=True)
        own = np.where(counts > 0, weights @ self.X / np.maximum(counts, 1), overall)
        return np.asarray(X - overall - (self.mixing or 0.0) * (own - overall))

    def predict(self, e: GeodesicEstimates, X: Array, subject: Array) -> Array:
        """Eq. 11 or 14, as (voxels, rows, 6). What a voxel does not know of a subject is the population's."""

        def own(values: Array, usual: float) -> Array:
            known = (subject >= 0).reshape(-1, *[1] * (values.ndim - 2)) & ~np.isnan(values[:, subject])
            return np.where(known, values[:, subject], usual).astype(float)

        if self.mixing is None:
            x = (own(e.acceleration, 1.0) * (X[:, 0] - self.centre - own(e.time_shift, 0.0)))[..., None]
        else:
            x = self.centred(e, X, subject)
        root = expm(0.5 * logm(as_matrices(e.base)))[:, None] @ expm(0.5 * as_matrices(own(e.shift, 0.0)))
        return packed(root @ expm(as_matrices(x @ e.slopes)) @ np.swapaxes(root, -1, -2))


def cross_validate(X: Array, subject: Array, Y: Array) -> Array:
    """For each of the `RATES`, the mean squared distance of held-out scans from their predictions.

    Each subject with several scans gives up one in turn: first the first of the table, and then the last.
    """
    order, starts = by_subject_order(subject)
    several, errors = np.diff(starts) > 1, []
    for held in (order[starts[:-1][several]], order[starts[1:][several] - 1]):
        rest = Y.copy()
        W = expm(-0.5 * logm(as_matrices(np.swapaxes(Y[:, :, held], 1, 2))))
        rest[:, :, held] = np.nan
        for r in RATES:
            model = GeodesicModel(X=X, subject=subject, mixing=r, normal=True)
            found = model.fit(rest)
            predicted = as_matrices(model.predict(found, X[held], subject[held]))[found.status < Status.TOO_FEW_SCANS]
            white = W[found.status < Status.TOO_FEW_SCANS]
            squares = np.sum(logm(white @ predicted @ white) ** 2, axis=(-2, -1))
            errors.append([np.nansum(squares), np.isfinite(squares).sum()])
    total, count = np.reshape(errors, (2, len(RATES), 2)).sum(axis=0).T
    return np.asarray(total / np.where(count > 0, count, np.nan))
