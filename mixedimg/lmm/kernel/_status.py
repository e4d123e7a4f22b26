"""How the fit of one voxel ended."""

from enum import IntEnum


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
