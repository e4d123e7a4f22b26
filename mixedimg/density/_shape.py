"""Moments and centiles of a Gaussian mixture with one variance. ``p`` is (rows, components)."""

from __future__ import annotations

import numpy as np
from scipy import special

from mixedimg._types import Array

MOMENTS = ("mean", "variance", "skewness", "kurtosis")


def moments(p: Array, means: Array, sd: float) -> Array:
    """Eq. 9 to 12, as (rows, 4). The kurtosis is the excess over three."""
    mean = p @ means
    second, third, fourth = (np.sum(p * (means - mean[:, None]) ** power, axis=1) for power in (2, 3, 4))
    variance = sd**2 + second
    return np.column_stack([mean, variance, third / variance**1.5, (fourth - 3.0 * second**2) / variance**2])


def density(p: Array, means: Array, sd: float, at: Array) -> Array:
    """Eq. 8, as (rows, points)."""
    return np.asarray(p @ np.exp(-0.5 * ((at - means[:, None]) / sd) ** 2) / (sd * np.sqrt(2.0 * np.pi)))


def centiles(p: Array, means: Array, sd: float, levels: Array) -> Array:
    """Eq. 15, as (rows, levels), by bisection between the centiles of the lowest and the highest component."""
    low, high = (np.tile(mean + sd * special.ndtri(levels), (len(p), 1)) for mean in (means.min(), means.max()))
    for _ in range(52):
        middle = 0.5 * (low + high)
        below = np.einsum("rlk,rk->rl", special.ndtr((middle[..., None] - means) / sd), p) < levels
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.asarray(0.5 * (low + high) + 0.0 * p[:, :1])
