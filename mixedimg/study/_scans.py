"""Finds a model's scans, reads them, and marks the values that are missing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedimg._errors import DataError, DataWarning, FormulaWarning, counted, warn
from mixedimg._types import Array, Matrix
from mixedimg.execution._chunks import digest
from mixedimg.execution._workers import Workers, slices
from mixedimg.formula._compile import presence
from mixedimg.formula._design import Design
from mixedimg.formula._evaluate import get_column
from mixedimg.formula._file_names import check_names
from mixedimg.formula._pairing import paired
from mixedimg.formula._syntax import Node
from mixedimg.formula._terms import Formula
from mixedimg.io.images._both_sides import SidedScans, by_side
from mixedimg.io.images._formats import is_image
from mixedimg.io.images._image import are_images, is_path
from mixedimg.io.images._matrix import Selection, read_matrices
from mixedimg.io.images._paths import ScanSource, expand_pattern, image_columns, is_pattern
from mixedimg.io.images._space import Grid
from mixedimg.io.tables._read import Table, from_polars
from mixedimg.study._describe import named, places_of
from mixedimg.study._regions import RegionValues, is_cbind

_SURVEYED = 2**20  # values at a time


def given_scans(name: str, scans: Any, table: Table) -> tuple[ScanSource, Array]:
    """Scans that are no column of the table, and NaN for each row that has none."""
    if (sides := _sides(scans, table.frame)) is not None:
        return _both([given_scans(name, one, table) for one in sides])
    if is_pattern(scans):
        paths = expand_pattern(scans, table.frame)
        return ScanSource(name=name, scans=paths, folder=table.folder), presence(paths)
    scans = paired(name, from_polars(scans), table.frame)
    frame = table.frame
    if isinstance(scans, pd.DataFrame):
        lacking = scans.isna().all(axis=1) if len(scans) == len(frame) else np.zeros(len(frame), bool)
        return ScanSource(name=name, scans=scans, folder=Path()), np.where(lacking, np.nan, 0.0)
    if hasattr(scans, "to_list") or isinstance(scans, list | tuple | np.ndarray):
        scans = scans.to_list() if hasattr(scans, "to_list") else scans
        if len(scans) == len(frame) and are_images(scans):
            _check_order(name, scans, frame, refuse=True)
            return ScanSource(name=name, scans=scans, folder=Path()), _listed(scans)
    return ScanSource(name=name, scans=scans, folder=Path()), np.zeros(len(frame))


def _sides(scans: Any, table: pd.DataFrame) -> tuple[Any, Any] | None:
    """The scans of each hemisphere, if they come as two patterns, two series or two lists, or in a dictionary."""
    if isinstance(scans, list | tuple):
        whole = len(table) != 2 and all(are_images(one) or isinstance(one, pd.Series) for one in scans)
        if all(map(is_pattern, scans)) and len(scans) > 2:
            raise DataError(f"There are {len(scans)} patterns of scans; give one, or one for each hemisphere.")
        return by_side(scans) if len(scans) == 2 and (whole or all(map(is_pattern, scans))) else None
    return by_side(scans)


def _both(sides: Sequence[tuple[ScanSource, Array]]) -> tuple[ScanSource, Array]:
    """A row counts only if it has both."""
    (left, in_left), (right, in_right) = sides
    return left._replace(scans=SidedScans((left.scans, right.scans))), in_left + in_right


def _listed(scans: Sequence[Any]) -> Array:
    """NaN for an empty cell."""
    return np.array([np.nan if pd.api.types.is_scalar(scan) and pd.isna(scan) else 0.0 for scan in scans])


def _check_order(name: str, scans: Sequence[Any], table: pd.DataFrame, *, refuse: bool) -> None:
    files = [scan.get_filename() if is_image(scan) else scan for scan in scans]
    if len(rows := np.flatnonzero([is_path(file) for file in files])):
        check_names(name, [str(files[row]) for row in rows], table.iloc[rows], refuse=refuse)


def column_scans(name: str, table: Table) -> ScanSource:
    """Scans that a column of the table lists."""
    scans = list(table.frame[name])
    _check_order(name, scans, table.frame.drop(columns=image_columns(table.frame, table.frame.columns)), refuse=False)
    return ScanSource(name=name, scans=scans, folder=table.folder)


def response_scans(formula: Formula, table: Table, images: Any) -> tuple[ScanSource, Array]:
    """The response's scans, and NaN for each row that has none."""
    if images is None and len(columns := _bound_scans(formula.response, table.frame)) == 2:
        return _both([(column_scans(name, table), presence(table.frame[name])) for name in by_side(columns) or ()])
    if images is None:
        name = _response_column(formula, table.frame)
        return column_scans(name, table), presence(table.frame[name])
    if isinstance(images, RegionValues):
        present = np.where(images.frame.isna().all(axis=1), np.nan, 0.0)
        return ScanSource(name="images=", scans=images.frame, folder=Path()), present
    if formula.response.kind != "name":
        warn(f"With images=, {formula.response} is only a label; transform the values yourself.", FormulaWarning)
    return given_scans("images=", images, table)


def _bound_scans(response: Node, table: pd.DataFrame) -> list[str]:
    """The columns of scans in ``cbind(lh, rh)``."""
    plain = is_cbind(response) and all(arg.kind == "name" for arg in response.args)
    return image_columns(table, [arg.value for arg in response.args]) if plain else []


def _response_column(formula: Formula, table: pd.DataFrame) -> str:
    found = image_columns(table, formula.response.names())
    if len(found) > 1:
        raise formula.response.error("The response can use only one column of images.")
    if not found:
        if formula.response.kind == "name":
            get_column(table, formula.response.value)  # a misspelt name gets its own message
        raise formula.response.error(
            "The response lists no images (such as .nii or .nii.gz files). Pass the scans as images=, or use lmer or "
            "lm for a column of numbers."
        )
    return found[0]


class Transform(NamedTuple):
    """A formula's left side, and the column of scans in it."""

    design: Design
    left: Node
    name: str

    def __call__(self, values: Array) -> Array:
        """Apply it to (voxels, rows) values."""
        value = self.design.image_scope({self.name: values}).variable(self.left)
        if not isinstance(value, np.ndarray):
            raise self.left.error("The response must be a number at each voxel; try as.numeric().")
        return np.asarray(value[:, self.design.rows], float)


@dataclass(frozen=True)
class Prepared:
    """Scans as the model sees them, worked out whenever some voxels are asked for."""

    raw: Matrix
    missing: float | None
    transform: Transform | None

    @property
    def shape(self) -> tuple[int, ...]:
        """Voxels and rows."""
        return self.raw.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """That of the scans, unless they are transformed."""
        return self.raw.dtype if self.transform is None else np.dtype(float)

    def __len__(self) -> int:
        return len(self.raw)

    def marked(self, values: Array) -> Array:
        """With NaN for whatever is missing."""
        absent = np.isinf(values) if self.missing is None else np.isinf(values) | (values == self.missing)
        return np.where(absent, np.nan, values) if absent.any() else values

    def __getitem__(self, voxels: slice | Array) -> Array:
        values = self.marked(self.raw[voxels])
        return values if self.transform is None else self.transform(values)


def _survey(scans: Prepared, fingerprint: bool, part: slice) -> tuple[Array, str]:
    """Count each voxel's infinite values, whether it has some zeros, and also fractions, and what a transform loses."""
    raw = scans.raw[part]
    counts = np.zeros((4, len(raw)), np.int32)
    values = scans.marked(raw)
    if scans.missing is None and (zeros := values == 0).any():
        suspects = values[some := zeros.any(axis=1)]
        counts[1:3, some] = (np.abs(suspects) > 0).any(axis=1), (suspects % 1 > 0).any(axis=1)
    final = values if scans.transform is None else scans.transform(values)
    if values is not raw:
        counts[0] = np.isinf(raw).sum(axis=1)
    if final is not values:
        counts[3] = np.sum(np.isfinite(values) & ~np.isfinite(final), axis=1)
    return counts, digest(final) if fingerprint else ""


class Values(NamedTuple):
    """A (voxels, rows) matrix for each source. With a work folder, ``digests`` change whenever any value does."""

    matrices: list[Matrix]
    space: Grid
    digests: list[str]


def read_values(
    design: Design, sources: Sequence[ScanSource], left: Node | None, selection: Selection, workers: Workers
) -> Values:
    """Read the scans, apply the formula's ``left`` side to the first source, and warn of what looks mistaken."""
    matrices, space = read_matrices(sources, selection, design.rows, design.table, workers)
    missing = selection.missing if selection.regions is None else None
    digests = []
    for position, ((name, _, _), raw) in enumerate(zip(sources, matrices, strict=True)):
        applied = position == 0 and left is not None and left.kind != "name" and not is_cbind(left)
        scans = Prepared(
            raw=raw, missing=missing, transform=Transform(design, left, name) if applied and left else None
        )
        parts = slices(len(raw), max(_SURVEYED // raw.shape[1], 1))
        work = partial(_survey, scans, workers.folder is not None)
        sizes = [part.stop - part.start for part in parts]
        counts, own = zip(*workers.map(work, parts, sizes, "Checking values", "voxels", batch=16), strict=True)
        infinite, holes, continuous, lost = np.concatenate(counts, axis=1)
        if infinite.any():
            found = counted(infinite.sum(), "infinite value") + named(space, infinite > 0)
            warn(f"{name} has {found}, taken as missing.", DataWarning)
        if holes.any() and continuous.any() and selection.components == 1:
            warn(
                f"At {places_of(space, holes > 0)}, {name} is exactly zero in some scans but not in others. Zeros "
                "count as data; if they mark missing coverage, pass missing=0 (--missing 0).",
                DataWarning,
            )
        if lost.any():
            found = counted(lost.sum(), "value") + named(space, lost > 0)
            warn(f"{left} is not finite for {found}, taken as missing.", DataWarning)
        matrices[position] = scans if infinite.any() or applied or missing is not None else raw
        digests.append(digest(*own))
    return Values(matrices, space, digests)
