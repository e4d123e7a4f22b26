"""What each subject's own tensors say at some voxels, before any prior shrinks it. The tests rest on this."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedimg._types import Array
from mixedimg.io.images._tensors import AS_VECTOR
from mixedimg.riemannian._model import GeodesicModel
from mixedimg.riemannian._scans import by_subject_order
from mixedimg.riemannian.kernel._voxel import GeodesicEstimates


@dataclass(frozen=True)
class SubjectSums:
    """Arrays have voxels and then subjects on their first axes, and are zero for a subject who has no tensor there.

    Tangent vectors are whitened, and have six coordinates whose inner product is that of the matrices.
    """

    model: GeodesicModel
    estimates: GeodesicEstimates
    voxels: Array

    @cached_property
    def usable(self) -> Array:
        """Ones and zeros by scan. A voxel without a fit has no usable scan."""
        bits = np.unpackbits(self.estimates.usable[self.voxels], axis=1, count=len(self.model.X))
        return np.asarray(bits * np.isfinite(self.estimates.r2[self.voxels, None]), float)

    def total(self, values: Array) -> Array:
        """Sum (voxels, scans, ...) values over each subject's usable scans."""
        order, starts = by_subject_order(self.model.subject)
        usable = self.usable.reshape(*self.usable.shape, *[1] * (values.ndim - 2))
        return np.asarray(np.add.reduceat((usable * values)[:, order], starts[:-1], axis=1))

    @cached_property
    def counts(self) -> Array:
        """Of tensors."""
        return self.total(np.ones((1, 1)))

    @cached_property
    def covariates(self) -> Array:
        """Their means, about the cohort's."""
        return self.total((self.model.X - self.model.centre)[None]) / np.maximum(self.counts, 1.0)[..., None]

    @cached_property
    def _sums(self) -> Array:
        present = (self.counts > 0)[..., None, None]
        return np.where(present, self.estimates.sums[self.voxels] * AS_VECTOR, 0.0)

    @property
    def means(self) -> Array:
        """The tangent vector from the population's mean to the subject's."""
        return self._sums[:, :, 0]

    @property
    def moments(self) -> Array:
        """For each centred covariate, its products with the subject's tangent vectors: (voxels, subjects, p, 6)."""
        return self._sums[:, :, 1:]

    @cached_property
    def time_squares(self) -> Array:
        """The sum of squares of the subject's times about their mean; the weight of their slope in Algorithm 2."""
        times = self.model.X[:, 0] - self.model.centre[0]
        squares = self.total((times - self.covariates[:, self.model.subject, 0]) ** 2)
        return np.where(squares > 1e-20 * times.var(), squares, 0.0)

    @cached_property
    def change(self) -> Array:
        """The population's change in a unit of time, as (voxels, 6): the paper's eta."""
        weight = self.time_squares.sum(axis=1, keepdims=True)
        return np.asarray(self.moments[:, :, 0].sum(axis=1) / np.where(weight > 0, weight, np.inf))

    @cached_property
    def speed(self) -> Array:
        """The length of `change`, which is never quite zero."""
        return np.asarray(np.maximum(np.linalg.norm(self.change, axis=1), 1e-150))

    @cached_property
    def surprises(self) -> Array:
        """The part of each subject's moment of time that the population's `change` does not explain."""
        return np.asarray(self.moments[:, :, 0] - self.time_squares[..., None] * self.change[:, None])


def across(direction: Array, vectors: Array) -> Array:
    """The five coordinates of (voxels, any, 6) vectors that are orthogonal to each voxel's direction."""
    # The reflection that sends the direction to the first axis; the other five span the rest.
    normal = np.where(np.abs(direction).max(axis=1, keepdims=True) > 0, direction, 1.0)
    normal[:, 0] += np.copysign(np.linalg.norm(normal, axis=1), normal[:, 0])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    return np.asarray(vectors - 2.0 * (vectors @ normal[..., None]) * normal[:, None])[..., 1:]
