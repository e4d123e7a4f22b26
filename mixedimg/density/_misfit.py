"""What the mixture misses of each scan's values: the scan's histogram, less the one that its probabilities imply.

Both share each value between its two nearest knots, so the blur of binning cancels in their difference.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from mixedimg._types import Array
from mixedimg.density._histogram import Histogram
from mixedimg.density._mixture import Mixture

_SPACING = 0.15  # of the knots near the centre, in the histogram's units
_EVEN = 3.0  # beyond which the spacing grows with the distance, so that an outlier adds few knots
_REACH = 6.0  # SDs to either side of a component


class Misfit(NamedTuple):
    """Knots are in the values' own units."""

    knots: Array
    shares: Array  # (scans, knots), which sum to zero in each scan


def _knots(low: float, high: float) -> Array:
    first, last = np.arcsinh(np.array([low, high]) / _EVEN) * _EVEN / _SPACING
    return np.asarray(_EVEN * np.sinh(np.arange(np.floor(first) - 1, np.ceil(last) + 2) * _SPACING / _EVEN))


def _observed(data: Histogram, knots: Array) -> Array:
    """Each scan's share of values at each knot."""
    n, position = len(data.values), np.interp(data.centres, knots, np.arange(len(knots)))[data.bins]
    below, fraction = np.divmod(position, 1.0)
    cell = np.repeat(np.arange(n), np.diff(data.starts).astype(int)) * len(knots) + below.astype(int)
    counts = np.bincount(cell, data.counts * (1.0 - fraction), n * len(knots))
    counts += np.bincount(cell + 1, data.counts * fraction, n * len(knots))
    return np.asarray(counts.reshape(n, -1) / np.maximum(data.values, 1.0)[:, None])


def _expected(means: Array, sd: float, knots: Array) -> Array:
    """Each component's share at each knot: second differences of the integral of its distribution function."""
    z = (knots - means[:, None]) / sd
    integral = sd * (z * special.ndtr(z) + np.exp(-0.5 * z * z) / np.sqrt(2.0 * np.pi))
    return np.asarray(np.diff(np.diff(integral) / np.diff(knots), prepend=0.0, append=1.0))


def measure_misfit(data: Histogram, mixture: Mixture) -> Misfit:
    """It is NaN for a scan with no value."""
    means = (mixture.means - data.centre) / data.scale
    sd = float(np.sqrt((mixture.sd / data.scale) ** 2 + data.added_variance))
    knots = _knots(min(data.centres[0], means[0] - _REACH * sd), max(data.centres[-1], means[-1] + _REACH * sd))
    shares = _observed(data, knots) - mixture.mixing @ _expected(means, sd, knots)
    return Misfit(knots=data.centre + data.scale * knots, shares=shares)
