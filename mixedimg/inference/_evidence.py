"""What a model hands over to have a map of tests corrected."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Protocol

from mixedimg._errors import ModelError
from mixedimg._types import Array
from mixedimg.execution._workers import Workers
from mixedimg.io.images._space import Grid


class Resampler(Protocol):
    """Maps of normal scores over the tested voxels, as observed and under the null hypothesis."""

    @property
    def observed(self) -> Array:
        """The observed map."""

    def n_resamples(self, wanted: int) -> int:
        """How many null maps there will be."""

    def describe(self, wanted: int, seed: int) -> str:
        """How they come about."""

    def draw(self, part: slice, wanted: int, seed: int) -> Array:
        """Some of them, as (resamples, voxels)."""


class NullSource(Protocol):
    """The data behind a map of tests. Either part may refuse, with the reason."""

    @property
    def residuals(self) -> Array:
        """Standardised residuals, (tested voxels, any)."""

    @property
    def resampler(self) -> Resampler:
        """Null maps."""


@dataclass(frozen=True)
class Unavailable:
    """The source of tests that have only their p-values."""

    which: str  # the tests that have more

    @property
    def residuals(self) -> NoReturn:
        """Refuse."""
        raise ModelError(f"{self.which} can be corrected by resampling or random fields. Use 'holm' or 'fdr'.")

    resampler = residuals


@dataclass(frozen=True)
class Evidence:
    """A map of tests. Arrays run over the voxels in the mask, and are NaN where there is no test."""

    hypothesis: str
    space: Grid
    log_p: Array  # two-sided
    z: Array
    estimate: Array | None  # a test of one equation has one, and its z has a sign
    num_df: float  # of the typical voxel
    df: float
    source: NullSource
    workers: Workers
    mean_scan: Callable[[], Array | None]  # a background for figures
    caution: str = ""  # why the smallest p-values may be too small
    basis: str = ""  # where the p-values come from, if not from the test itself
    basis_df: float | None = None  # and their typical degrees of freedom


class WaldStatistics(NamedTuple):
    """Voxels are on the first axis. ``stat`` and ``df`` have a column for each row, or one for a joint test."""

    estimate: Array
    se: Array
    stat: Array
    df: Array


class CorrectionBasis(NamedTuple):
    """A test's p-values over the voxels in the mask, and how they came about."""

    statistics: WaldStatistics
    log_p: Array
    method: str
    account: str  # the method with its particulars
    caution: str = ""  # why it is not simply the pooled sandwich


class Support(NamedTuple):
    """What a correction needs of a test beyond its numbers."""

    source: NullSource
    workers: Workers
    mean_scan: Callable[[], Array | None] | None = None  # a background for figures
    caution: str = ""  # why the smallest p-values may be too small

    @classmethod
    def lacking(cls, which: str) -> Support:
        """For a test that has only its p-values. ``which`` names the tests that have more."""
        return cls(source=Unavailable(which), workers=Workers())

    def support(self, *_: Any) -> Support:
        """A model that has it at hand can give it as the test's `Provenance`."""
        return self


class Provenance(Protocol):
    """Where a test came from."""

    def support(self, voxels: Array, rank: int, df: float, method: str, /) -> Support:
        """For the tested ``voxels``, given the test's typical degrees of freedom and the name of its method."""
