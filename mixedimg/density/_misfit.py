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
_KERNEL = 0.8  # a knot's SD, in spacings; a narrower one would leave ripples
_REACH = 6.0  # SDs to either side of a component


class Misfit(NamedTuple):
    """Knots are in the values' own units."""

    knots: Array
    shares: Array  # (scans, knots), which sum to zero in each scan

    @property
    def sds(self) -> Array:
        """Of the narrow Gaussian that stands for each knot."""
        return np.asarray(_KERNEL * np.gradient(self.knots))

    def weights(self) -> Array:
        """Of those Gaussians, for each scan.

        They and the binning blur a sharp peak. So each knot takes from its two neighbours as much as keeps its share
        and its mean, and cancels that variance.
        """
        below = np.diff(self.knots)[:-1]
        above = np.diff(self.knots)[1:]
        blur = self.sds[1:-1] ** 2 + below * above / 6.0
        from_below, from_above = (self.shares[:, 1:-1] * blur / (gap * (below + above)) for gap in (below, above))
        weights = self.shares.copy()
        weights[:, 1:-1] += from_below + from_above
        weights[:, :-2] -= from_below
        weights[:, 2:] -= from_above
        return weights


def _knots(low: float, high: float) -> Array:
    first, last = np.arcsinh(np.array([low, high]) / _EVEN) * _EVEN / _SPACING
    return np.asarray(_EVEN * np.sinh(np.arange(np.floor(first) - 1, np.ceil(last) + 2) * _SPACING / _EVEN))


def _observed(data: Histogram, knots: Array, shift: float) -> Array:
    """Each scan's share of shifted values at each knot."""
    n = len(data.values)
    position = np.interp(data.centres + shift, knots, np.arange(len(knots)))[data.bins]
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
    quarter = 0.25 * data.width  # each bin counts as two halves, or the bins would beat against the knots
    sd = float(np.sqrt((mixture.sd / data.scale) ** 2 + data.added_variance + quarter**2))
    knots = _knots(min(data.centres[0], means[0] - _REACH * sd), max(data.centres[-1], means[-1] + _REACH * sd))
    observed = 0.5 * (_observed(data, knots, -quarter) + _observed(data, knots, quarter))
    shares = observed - mixture.mixing @ _expected(means, sd, knots)
    return Misfit(knots=data.centre + data.scale * knots, shares=shares)
