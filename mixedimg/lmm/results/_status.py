"""The voxels' statuses in words."""

from __future__ import annotations

import numpy as np

from mixedimg._types import Array
from mixedimg.lmm.kernel._status import Status
from mixedimg.report._summary import TextTable

NO_FIT = {
    Status.TOO_FEW_SCANS: "its rows are too few to identify the model",
    Status.CONSTANT: "the values do not vary, or the model reproduces them exactly",
}


def status_table(status: Array, title: str) -> TextTable:
    """How many voxels ended in each way."""
    counts = np.bincount(status, minlength=len(Status))
    rows = [
        [one.name.lower().replace("_", " "), f"{counts[one]:,}", f"{counts[one] / len(status):.1%}"]
        for one in list(Status)[1:]
    ]
    return TextTable(title, [["Status", "Count", "Share"], *rows])
