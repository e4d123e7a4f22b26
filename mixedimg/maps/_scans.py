"""Finds a model's scans, reads them, and marks the values that are missing."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixedimg._errors import DataWarning, FormulaWarning, counted, warn
from mixedimg._parallel import Workers
from mixedimg._types import Array
from mixedimg.formula._compile import presence
from mixedimg.formula._design import Design
from mixedimg.formula._evaluate import get_column
from mixedimg.formula._syntax import Node
from mixedimg.formula._terms import Formula
from mixedimg.io._images import image_columns, read_scans
from mixedimg.io._space import Grid
from mixedimg.io._tables import Table

_STEP = 2048  # voxels that are screened at a time


def response_scans(formula: Formula, table: Table, images: Any) -> tuple[str, tuple[Any, Path], Array]:
    """What to call the response's scans, where they are, and NaN for each row that has none."""
    if images is None:
        name = _response_column(formula, table.frame)
        return name, (list(table.frame[name]), table.folder), presence(table.frame[name])
    if formula.response.kind != "name":
        warn(f"With images=, {formula.response} is only a label; transform the values yourself.", FormulaWarning)
    return "images=", (list(images) if isinstance(images, pd.Series) else images, Path()), np.zeros(len(table.frame))


def read_values(
    design: Design,
    sources: dict[str, tuple[Any, Path]],
    left: Node | None,
    mask: Any,
    missing: float | None,
    workers: Workers,
) -> tuple[list[Array], Grid]:
    """A (voxels, rows) matrix for each source, with the formula's ``left`` side applied to the first."""
    matrices, space = read_scans(sources, mask, design.rows, design.table, workers)
    for name, values in zip(sources, matrices, strict=True):
        _screen(name, values, missing)
    if left is not None and left.kind != "name":
        matrices[0] = _transform(design, left, next(iter(sources)), matrices[0])
    return matrices, space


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


def _screen(name: str, values: Array, missing: float | None) -> None:
    """Mark missing values as NaN, in place, and warn of values that look missing."""
    infinite = holes = continuous = 0
    for start in range(0, len(values), _STEP):
        part = values[start : start + _STEP]
        if missing is not None:
            part[part == missing] = np.nan
        if (unbounded := np.isinf(part)).any():
            infinite += int(unbounded.sum())
            part[unbounded] = np.nan
        if missing is None and (zeros := part == 0).any():
            suspects = part[zeros.any(axis=1)]
            holes += int(np.sum((np.abs(suspects) > 0).any(axis=1)))
            continuous = continuous or bool((suspects % 1 > 0).any())
    if infinite:
        warn(f"{name} has {counted(infinite, 'infinite value')}, taken as missing.", DataWarning)
    if holes and continuous:
        warn(
            f"At {counted(holes, 'voxel')}, {name} is exactly zero in some scans but not in others. Zeros count as "
            "data; if they mark missing coverage, pass missing=0 (--missing 0).",
            DataWarning,
        )


def _transform(design: Design, left: Node, name: str, values: Array) -> Array:
    """Apply the formula's left side to the scans."""
    out, lost = np.empty(values.shape), 0
    for start in range(0, len(values), _STEP):
        part = values[start : start + _STEP]
        value = design.image_scope({name: part}).variable(left)
        if not isinstance(value, np.ndarray):
            raise left.error("The response must be a number at each voxel; try as.numeric().")
        out[start : start + _STEP] = value[:, design.rows]
        lost += int(np.sum(np.isfinite(part) & ~np.isfinite(value[:, design.rows])))
    if lost:
        warn(f"{left} is not finite for {counted(lost, 'value')}, taken as missing.", DataWarning)
    return out
