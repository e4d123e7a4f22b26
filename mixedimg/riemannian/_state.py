"""The numbers of a fitted Riemannian model, which are what it saves."""

from __future__ import annotations

from typing import NamedTuple

from mixedimg._types import Array
from mixedimg.riemannian.kernel._voxel import GeodesicEstimates


class RiemannianState(NamedTuple):
    """``mixing`` is None for Algorithm 3."""

    estimates: GeodesicEstimates
    mixing: float | None
    normal: bool
    validation: Array | None
