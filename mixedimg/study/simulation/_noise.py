"""Simulated noise that correlates between voxels."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mixedimg._types import Array


def correlated_noise(
    shape: tuple[int, ...], count: int, correlation: Callable[[Array], Array], rho: float, rng: np.random.Generator
) -> Array:
    """(count, voxels) noise of unit variance, from a periodic field on a larger grid.

    ``correlation`` is a function of the distance over ``rho``, which is in voxels.
    """
    from scipy import fft

    sizes = [fft.next_fast_len(2 * size + int(8 * rho)) for size in shape]
    lags = np.meshgrid(*(np.minimum(np.arange(n), n - np.arange(n)) for n in sizes), indexing="ij", sparse=True)
    spectrum = np.maximum(fft.fftn(correlation(np.sqrt(sum(lag**2 for lag in lags)) / rho)).real, 0.0)
    gain = np.sqrt(spectrum / spectrum.sum()).astype(np.float32)
    fields = []
    for _ in range(-(-count // 2)):  # the real and the imaginary part are independent
        white = rng.standard_normal((*sizes, 2), np.float32).view(np.complex64)[..., 0]
        field = fft.fftn(white * gain)[tuple(map(slice, shape))].ravel()
        fields += [field.real, field.imag]
    return np.array(fields[:count])
