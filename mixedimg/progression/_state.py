"""The numbers of a fitted progression score, and the scales that they are on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mixedimg._types import Array
from mixedimg.formula._design import Design
from mixedimg.progression._em import Data, Visits

_FEWEST_VALUES = 4


class ProgressionState(NamedTuple):
    """Maps run over the voxels in the mask. The lines' times are those of `visits_of`."""

    responses: Array  # (voxels, scans)
    points: Array | None
    used: Array  # the voxels that inform the scores
    slope: Array
    intercept: Array
    noise_sd: Array
    m: Array  # the mean of the subjects' lines
    L: Array  # a root of their covariance
    lines: Array  # (subjects, 2)
    scores: Array
    score_sd: Array  # under the model, with its parameters taken as known
    correlation: str
    neighbours: int | None
    candidates: pd.DataFrame
    history: Array
    converged: bool
    seed: int

    @property
    def rho(self) -> float:
        """The range of the chosen correlation."""
        return float(self.candidates.loc[self.correlation, "rho"])


def time_scale(design: Design) -> tuple[float, float]:
    """The mean and the SD of the scans' times."""
    return float(design.fixed.X[:, 1].mean()), float(design.fixed.X[:, 1].std())


def visits_of(design: Design) -> Visits:
    """With standardised times."""
    centre, scale = time_scale(design)
    return Visits((design.fixed.X[:, 1] - centre) / scale, design.groupings[0].codes)


def anchor(visits: Visits, scores: Array, weights: Array, direction: Array) -> tuple[Array, Array]:
    """The shift and the factor that give each problem's baseline scores mean 0 and SD 1, with that sign."""
    baseline = scores[:, visits.baseline]
    share = weights / weights.sum(axis=1, keepdims=True)
    shift = np.sum(share * baseline, axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        return shift, np.copysign(np.sum(share * (baseline - shift) ** 2, axis=1) ** -0.5, direction)[:, None]


class Standardised(NamedTuple):
    """Scans as rows, with each voxel centred and scaled. A voxel that cannot be has a scale of NaN, and no values."""

    Z: Array
    present: Array
    centre: Array
    scale: Array

    @classmethod
    def of(cls, responses: Array) -> Standardised:
        """From (voxels, scans) values."""
        Z = np.array(responses.T, float, order="C")
        present = np.isfinite(Z)
        varies = (np.fmax.reduce(Z) > np.fmin.reduce(Z)) & (present.sum(axis=0) >= _FEWEST_VALUES)
        present &= varies
        count = np.maximum(present.sum(axis=0), 1)
        Z -= (centre := np.sum(Z, axis=0, where=present) / count)
        Z[~present] = 0.0
        scale = np.where(varies, np.sqrt(np.einsum("ij,ij->j", Z, Z) / count), np.nan)
        Z /= np.where(varies, scale, 1.0)
        return cls(Z, present, centre, scale)

    @property
    def weights(self) -> Array | None:
        """For a `Data` of all voxels."""
        return None if self.present[:, np.isfinite(self.scale)].all() else self.present.astype(float)

    def data(self, used: Array) -> Data:
        """Of some voxels."""
        present = self.present[:, used]
        return Data(self.Z if used.all() else self.Z[:, used], None if present.all() else present.astype(float))
