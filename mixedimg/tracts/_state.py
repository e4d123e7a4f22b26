"""The numbers of a fitted FRATS, which are what it saves."""

from __future__ import annotations

from typing import NamedTuple

from mixedimg._types import Array


class Tract(NamedTuple):
    """Profiles are (scans, nodes, measures)."""

    name: str
    positions: Array
    values: Array
    curves: Array
    first_bandwidths: Array
    bandwidth: float
    noise: Array


class FratsState(NamedTuple):
    """The regressions are quick, and are done again after loading."""

    measures: list[str]
    along: str
    tracts: list[Tract]
    seed: int
