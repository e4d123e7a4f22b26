"""The one boundary at which scans become a (voxels, scans) matrix."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixedimg._errors import DataError, DataWarning, FileError, counted, listing, warn
from mixedimg._parallel import Workers
from mixedimg._types import Array
from mixedimg.io._space import Grid, Regions
from mixedimg.io._volume import Image, are_volumes, is_image, is_path

_SUFFIXES = (".nii", ".nii.gz", ".nii.bz2", ".img", ".img.gz", ".hdr", ".mgz", ".mgh", ".mnc", ".gii")
_BLOCK = 8  # scans that are read together, so that writing them into the voxels' rows fills cache lines


def image_columns(table: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Those of the named columns that list scans."""
    text = [name for name in dict.fromkeys(names) if name in table and not pd.api.types.is_numeric_dtype(table[name])]
    return [
        name
        for name in text
        if any(is_image(v) or (is_path(v) and str(v).strip().lower().endswith(_SUFFIXES)) for v in table[name])
    ]


class _Volumes:
    """Scans that are images: one each, or the volumes of a 4-D image."""

    def __init__(self, source: Any, what: str, rows: Array, table: pd.DataFrame, folder: Path) -> None:
        self.volumes: Sequence[int | None] = [None] * len(rows)
        if is_path(source) or is_image(source):
            # An open file lets a compressed series be read straight through, not from its start each time.
            series = Image.open(source, what, keep_file_open=True)
            shape = series.shape
            _require_count(series.name, shape[3] if len(shape) > 3 else 1, "volume", table)
            if np.prod(shape[4:]) != 1:
                raise DataError(f"{series.name} has shape {shape}, but each scan must be one 3-D volume.")
            self.images, self.volumes = [series] * len(rows), rows.tolist()
        else:
            _require_count(what, len(source), "scan", table)
            chosen = [folder / Path(source[row]).expanduser() if is_path(source[row]) else source[row] for row in rows]
            if absent := [path for path in chosen if is_path(path) and not path.is_file()]:
                raise FileError(f"Cannot find {counted(len(absent), 'scan')}: {listing(absent, 20)}.")
            paths = pd.Index([path.resolve() for path in chosen if is_path(path)])
            if paths.has_duplicates:
                warn(f"More than one row of {what} names {listing(paths[paths.duplicated()].unique())}.", DataWarning)
            names = (f"the scan of row {label}" for label in table.index[rows])
            self.images = [Image.open(*pair).require_one_volume() for pair in zip(chosen, names, strict=True)]
        self.first = self.images[0]
        for image in self.images[1:]:
            if image is not self.first:
                image.require_grid_of(self.first)

    def blocks(self, mask: Array, workers: Workers, label: str) -> Iterator[Array]:
        """The values in the mask of a few scans at a time, as (scans, voxels)."""
        dtype = np.float32 if all(image.exact_in_float32() for image in self.images) else np.float64
        wanted = np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")

        def read(part: slice) -> Array:
            scans = zip(self.images[part], self.volumes[part], strict=True)
            return np.array([image.read(volume).ravel(order="F")[wanted] for image, volume in scans], dtype)

        in_turn = self.volumes[0] is not None
        return Workers(1 if in_turn else workers.n_jobs, workers.progress).run(
            read, len(self.images), _BLOCK, label, "scans"
        )

    def matrix(self, mask: Array, workers: Workers) -> Array:
        out, done = np.empty(0), 0
        for block in self.blocks(mask, workers, "Reading"):
            out = out if done else np.empty((block.shape[1], len(self.images)), block.dtype)
            out[:, done : done + len(block)] = block.T
            done += len(block)
        return out

    def varying(self, workers: Workers) -> Array:
        everywhere = np.ones(self.first.shape[:3], bool)
        low, high = np.full(everywhere.size, np.nan), np.full(everywhere.size, np.nan)
        for block in self.blocks(everywhere, workers, "Finding the voxels that vary"):
            low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
        return (high > low).reshape(everywhere.shape)


def _require_count(name: str, count: int, noun: str, table: pd.DataFrame) -> None:
    if count != len(table):
        raise DataError(f"{name} has {counted(count, noun)} but the table has {counted(len(table), 'row')}.")


def _as_array(source: Any, what: str, table: pd.DataFrame) -> Array:
    if isinstance(source, pd.DataFrame):
        if not source.index.equals(table.index) and source.index.isin(table.index).all():
            raise DataError(f"The rows of {what} are not those of the table in the same order; reindex or reset them.")
        if text := [name for name, dtype in source.dtypes.items() if not pd.api.types.is_numeric_dtype(dtype)]:
            raise DataError(f"Every column of {what} must hold numbers, but {listing(text)} does not.")
        if source.columns.has_duplicates:
            raise DataError(f"{what} repeats the column {listing(source.columns[source.columns.duplicated()])}.")
        source = source.to_numpy(dtype=float, na_value=np.nan)
    try:
        values = np.ma.filled(source.astype(float), np.nan) if np.ma.isMaskedArray(source) else np.asarray(source)
    except ValueError as error:
        raise DataError(f"The scans in {what} differ in shape.") from error
    if values.ndim < 2 or values.dtype.kind not in "biuf":
        raise DataError(
            f"{what} must be images, or numbers with a row per scan, not {values.dtype} of shape {values.shape}."
        )
    _require_count(f"{what}, whose first axis is scans,", len(values), "scan", table)
    return values


def _mask_array(mask: Any, shape: tuple[int, ...]) -> Array:
    values = np.asarray(mask)
    if values.shape != shape or values.dtype.kind not in "biuf":
        raise DataError(
            f"The mask must be true or false at each voxel of a scan of shape {shape}, but has shape {values.shape}."
        )
    if values.dtype.kind == "f" and (values % 1 > 0).any():
        warn("The mask holds fractions; every voxel that is not zero counts as inside.", DataWarning)
    return np.asarray((values != 0) & ~np.isnan(values))


def read_scans(
    sources: dict[str, tuple[Any, Path]], mask: Any, rows: Array, table: pd.DataFrame, workers: Workers
) -> tuple[list[Array], Grid]:
    """Read the ``rows`` of some sets of scans, which must share one grid.

    Parameters
    ----------
    sources
        By name, the scans and the folder that their paths are relative to. The first sets the form of the
        result, and without a mask its varying voxels are the ones read.

    Returns
    -------
    A (voxels, rows) matrix for each source, in single precision only where that is exact, and their space.
    """
    opened = {
        what: _Volumes(source, what, rows, table, folder) if are_volumes(source) else _as_array(source, what, table)
        for what, (source, folder) in sources.items()
    }
    (first_name, first), (first_source, _) = next(iter(opened.items())), next(iter(sources.values()))
    shape = first.first.shape[:3] if isinstance(first, _Volumes) else first.shape[1:]
    for what, scans in opened.items():
        if isinstance(scans, _Volumes) and isinstance(first, _Volumes):
            scans.first.require_grid_of(first.first)
        elif isinstance(scans, _Volumes) or scans.shape[1:] != shape:
            raise DataError(f"{what} must have the form and shape of {first_name}, whose scans have shape {shape}.")
        elif isinstance(source := sources[what][0], pd.DataFrame) and not source.columns.equals(
            getattr(first_source, "columns", source.columns)
        ):
            raise DataError(f"{what} must have the columns of {first_name}, in the same order.")
    space = _space(first, first_source, mask, shape, workers)
    if not space.mask.any():
        raise DataError("No voxel varies between the scans." if mask is None else "The mask is empty.")
    return [
        scans.matrix(space.mask, workers) if isinstance(scans, _Volumes) else _array_matrix(scans, rows, space.mask)
        for scans in opened.values()
    ], space


def _array_matrix(values: Array, rows: Array, mask: Array) -> Array:
    flat, wanted = values.reshape(len(values), -1), np.flatnonzero(mask)
    out = np.empty((len(wanted), len(rows)), np.float32 if np.can_cast(values.dtype, np.float32) else np.float64)
    chosen = slice(None) if len(rows) == len(flat) else rows
    for start in range(0, len(wanted), 128):  # a transposition in blocks stays in the cache
        part = wanted[start : start + 128]
        block = flat[:, part[0] : part[-1] + 1] if part[-1] - part[0] < len(part) else flat[:, part]
        out[start : start + 128] = np.ascontiguousarray(block[chosen]).T
    return out


def _space(scans: _Volumes | Array, source: Any, mask: Any, shape: tuple[int, ...], workers: Workers) -> Grid:
    if is_path(mask) or is_image(mask):
        if not isinstance(scans, _Volumes):
            raise DataError("The scans are an array, so the mask must be a boolean array too, not an image.")
        image = Image.open(mask, "the mask").require_one_volume()
        image.require_grid_of(scans.first)
        mask = image.read()
    if isinstance(scans, _Volumes):
        return scans.first.space(scans.varying(workers) if mask is None else _mask_array(mask, shape))
    if isinstance(source, pd.DataFrame) and isinstance(mask, pd.Series):
        mask = mask.reindex(source.columns, fill_value=False)
    inside = np.ones(shape, bool) if mask is None else _mask_array(mask, shape)
    return Regions(inside, source.columns.copy()) if isinstance(source, pd.DataFrame) else Grid(inside)
