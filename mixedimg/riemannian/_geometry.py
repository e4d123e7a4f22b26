"""The affine-invariant geometry of positive definite 3 x 3 matrices, on arrays that end in 3 x 3."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixedimg._errors import DataError, counted
from mixedimg._types import Array
from mixedimg.io.images._tensors import as_matrices, packed


def function_of(six: Array, *, logarithm: bool) -> Array:
    """The logarithm or the exponential of matrices that end in six components. NaN where there is no logarithm."""
    from mixedimg.riemannian.kernel._arrays import each

    flat = np.require(six, np.float64, ["C", "W", "A"]).reshape(-1, 6)
    each(flat, logarithm, out := np.empty(flat.shape))
    return out.reshape(six.shape)


def logm(A: Array) -> Array:
    """Of a stack of positive definite matrices."""
    return as_matrices(function_of(packed(A), logarithm=True))


def expm(A: Array) -> Array:
    """Of a stack of symmetric matrices."""
    return as_matrices(function_of(packed(A), logarithm=False))


def group_means(six: Array, starts: Array) -> Array:
    """The Fréchet means of consecutive groups of (voxels, scans, 6) matrices, without those that are not positive."""
    from mixedimg.riemannian.kernel._arrays import means

    out = np.empty((len(six), len(starts) - 1, 6))
    means(np.require(six, np.float64, ["C", "W", "A"]), starts.astype(np.int64), np.empty((six.shape[1] + 1, 6)), out)
    return out


def _checked(name: str, values: Any, *, positive: bool) -> Array:
    try:
        A = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be an array of numbers: {error}.") from error
    if A.shape[-2:] != (3, 3):
        raise DataError(f"{name} has shape {A.shape}, but must end in 3 x 3.")
    six = packed(A, check=name)
    if positive and (
        count := int(np.sum(np.isnan(function_of(six, logarithm=True)[..., 0]) & ~np.isnan(six).any(axis=-1)))
    ):
        raise DataError(
            f"{name} must be positive definite, but is not at {counted(count, 'place')}. NaN marks a missing one."
        )
    return as_matrices(six)


def _seen_from(base: Any, name: str, other: Any, *, positive: bool) -> tuple[Array, Array]:
    """The root of the base, and the other matrices whitened by it."""
    half = 0.5 * logm(_checked("base", base, positive=True))
    A = _checked(name, other, positive=positive)
    try:
        return expm(half), (W := expm(-half)) @ A @ W
    except ValueError as error:
        raise DataError(
            f"base and {name} have the shapes {half.shape} and {A.shape}, which do not broadcast."
        ) from error


def tensor_exp(base: ArrayLike, tangent: ArrayLike) -> Array:
    """The end of the geodesic that leaves ``base`` along a symmetric ``tangent``.

    Like the other functions of the geometry it takes arrays that end in 3 x 3, broadcasts them, and passes NaN on.
    """
    root, white = _seen_from(base, "tangent", tangent, positive=False)
    return np.asarray(root @ expm(white) @ root)


def tensor_log(base: ArrayLike, tensor: ArrayLike) -> Array:
    """The tangent vector at ``base`` that leads to ``tensor``: the inverse of :func:`tensor_exp`."""
    root, white = _seen_from(base, "tensor", tensor, positive=True)
    return np.asarray(root @ logm(white) @ root)


def tensor_distance(base: ArrayLike, tensor: ArrayLike) -> float | Array:
    """The length of the geodesic between two tensors."""
    logarithm = logm(_seen_from(base, "tensor", tensor, positive=True)[1])
    distance: float | Array = np.linalg.norm(logarithm, axis=(-2, -1))
    return distance


def tensor_geodesic(base: ArrayLike, tensor: ArrayLike, t: ArrayLike) -> Array:
    """The point of the geodesic that is at ``base`` for ``t = 0`` and at ``tensor`` for ``t = 1``."""
    root, white = _seen_from(base, "tensor", tensor, positive=True)
    return np.asarray(root @ expm(np.asarray(t, float)[..., None, None] * logm(white)) @ root)


def tensor_transport(base: ArrayLike, tensor: ArrayLike, tangent: ArrayLike) -> Array:
    """A ``tangent`` vector at ``base``, carried parallel to itself along the geodesic to ``tensor``."""
    root, white = _seen_from(base, "tensor", tensor, positive=True)
    half = expm(0.5 * logm(white))
    return np.asarray(root @ half @ _seen_from(base, "tangent", tangent, positive=False)[1] @ half @ root)


def tensor_mean(tensors: ArrayLike) -> Array:
    """The Fréchet mean along the first axis: the tensor with the least sum of squared distances. NaN is left out."""
    six = packed(_checked("tensors", tensors, positive=True))
    if six.ndim < 2:
        raise DataError("A mean needs several tensors, along a first axis.")
    found = group_means(np.moveaxis(six, 0, -2).reshape(-1, len(six), 6), np.array([0, len(six)]))
    return as_matrices(found.reshape(six.shape[1:]))
