"""What a density regression keeps of step 1. Step 2 is quick, and is done again after loading."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from mixedimg._types import Array
from mixedimg.density._misfit import Misfit
from mixedimg.formula._design import Design


class DensityState(NamedTuple):
    """A saved result may lack the fields that have defaults."""

    means: Array
    sd: float
    mixing: Array
    history: Array
    converged: bool
    criteria: pd.DataFrame
    values: Array  # of each scan
    scan_means: Array
    voxels: int
    edges: Array
    counts: Array  # (scans, bins), for figures
    reference: int
    normalised: bool
    direct: bool
    notes: list[str]
    misfit: Misfit | None = None
    by_subject: bool = False  # whether normalising counted each subject once


def restore_state(fields: dict[str, Any]) -> DensityState:
    """From the fields of a saved result."""
    misfit = fields.get("misfit")
    return DensityState(**fields)._replace(misfit=None if misfit is None else Misfit(**misfit))


def repeated_subjects(design: Design) -> Array | None:
    """Each scan's subject, if some have several scans."""
    if design.groupings and len(design.groupings[0].levels) < len(design.rows):
        return design.groupings[0].codes
    return None


class RegionsState(NamedTuple):
    """The regions that have a fit, and the others with their reasons."""

    names: list[str]
    states: list[DensityState]
    failed: list[list[str]]
