"""Reads the values of new subjects as the reference's were read."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedimg._errors import DataError, ModelError, listing
from mixedimg._types import Array, Matrix
from mixedimg.formula._compile import numeric_response
from mixedimg.formula._evaluate import learns
from mixedimg.io.images._image import are_images
from mixedimg.io.images._matrix import MatrixRows, Selection
from mixedimg.io.images._space import Grid, Regions
from mixedimg.io.tables._read import as_table
from mixedimg.lmm.aging._subjects import Subjects, new_design
from mixedimg.lmm.estimation._solution import Chunk, Solution
from mixedimg.study._regions import find_regions
from mixedimg.study._scans import read_values, response_scans


class NewData(NamedTuple):
    """What the user gave of new subjects."""

    table: Any
    images: Any
    weights: Any


class Scans(NamedTuple):
    """Subjects to score. The reference's own have no values here, since its fit holds them."""

    subjects: Subjects
    values: Matrix | None = None  # (voxels, rows)
    voxels: Array | None = None  # the positions in the mask that the values are of

    def at(self, chunk: Chunk) -> Array:
        """The (voxels, rows) values at a chunk's voxels."""
        if self.values is None or self.voxels is None:
            return chunk.responses()
        return np.asarray(self.values[np.searchsorted(self.voxels, chunk.voxels)])


def new_response(own: Subjects, new: NewData) -> tuple[Subjects, Array]:
    """New subjects, and their values of one response."""
    encoder = own.reference.encoder
    frame = as_table(new.table).frame
    if learns(encoder.formula.response):
        numeric_response(encoder.formula, encoder.scope)  # so that new rows get the same scale
    y = numeric_response(encoder.formula, encoder.on(frame).scope)
    design = new_design(own.reference, frame, y, new.weights)
    return replace(own, design=design), y[design.rows]


def new_scans(solution: Solution, space: Grid, own: Subjects, new: NewData, chosen: Array, wanted: Array) -> Scans:
    """New subjects at the ``wanted`` voxels. Of regions they must have the ``chosen``; others count as gaps."""
    settings = solution.settings
    table = as_table(new.table)
    formula = own.reference.encoder.formula
    if new.images is None and learns(formula.response):
        raise ModelError(f"{formula.response} would scale the new scans by themselves; fit the reference without it.")
    table, images = find_regions(formula, table, new.images, own.reference.functions)
    source, present = response_scans(formula, table, images)
    if isinstance(space, Regions) and are_images(source.scans):
        raise DataError("The reference was fitted to regions, so pass the new subjects' region_means() as images=.")
    if isinstance(space, Regions) and isinstance(source.scans, pd.DataFrame):
        if len(lacking := space.names[space.subset(chosen).mask].difference(source.scans.columns)):
            raise DataError(f"The new subjects lack the region {listing(lacking)}.")
        source = source._replace(scans=source.scans.reindex(columns=space.names))
    design = new_design(own.reference, table.frame, present, new.weights)
    fwhm = None if isinstance(space, Regions) else settings.fwhm
    like = space if fwhm else space.subset(wanted)  # smoothing draws on the whole mask
    selection = Selection(missing=settings.missing, fwhm=fwhm, like=like)
    response = formula.response if images is None else None
    (Y,) = read_values(design, [source], response, selection, solution.workers)[0]
    voxels = np.flatnonzero(wanted)
    return Scans(subjects=replace(own, design=design), values=MatrixRows(Y, voxels) if fwhm else Y, voxels=voxels)
