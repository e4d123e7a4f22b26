"""How the fit of one voxel ended."""

from enum import IntEnum

import numpy as np

from mixedimg._summary import TextTable
from mixedimg._types import Array


class Status(IntEnum):
    """The codes of a status map. Where several apply, the highest is given."""

    OUTSIDE = 0
    """Not in the mask."""
    FITTED = 1
    """An optimum with every variance above zero."""
    SINGULAR = 2
    """An optimum with a variance at zero or a correlation at one. Its tests are valid."""
    RANK_DEFICIENT = 3
    """The voxel's scans cannot tell all fixed effects apart. What they cannot estimate is NaN."""
    NOT_CONVERGED = 4
    """The search stopped short. The maps hold the last point that it reached."""
    TOO_FEW_SCANS = 5
    """No fit: the voxel's scans cannot identify the model."""
    CONSTANT = 6
    """No fit: the values do not vary, or the model reproduces them exactly."""


def status_table(status: Array) -> TextTable:
    """How many voxels ended in each way."""
    counts = np.bincount(status, minlength=len(Status))
    rows = [
        [one.name.lower().replace("_", " "), f"{counts[one]:,}", f"{counts[one] / len(status):.1%}"]
        for one in list(Status)[1:]
    ]
    return TextTable("Voxels", [["Status", "Count", "Share"], *rows])
