"""Opens one image, checks its grid, and reads its values. Every failure names the file."""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mixedimg._errors import DataError, FileError
from mixedimg._types import Array
from mixedimg.io._space import Volume


def is_image(value: Any) -> bool:
    """Whether a value is an image in memory."""
    return hasattr(value, "dataobj") and hasattr(value, "affine")


def is_path(value: Any) -> bool:
    """Whether a value names a file."""
    return isinstance(value, str | os.PathLike)


def _stored_type(image: Any) -> np.dtype[Any]:
    """The type of an image's values. A format that does not tell is taken to need double precision."""
    return np.dtype(getattr(image.dataobj, "dtype", float))


@contextmanager
def _reading(name: str) -> Iterator[None]:
    from nibabel.filebasedimages import ImageFileError
    from nibabel.spatialimages import HeaderDataError

    try:
        yield
    except (OSError, EOFError, zlib.error, ImageFileError, HeaderDataError, ValueError, MemoryError) as error:
        raise FileError(f"Cannot read {name} as an image: {error}") from error


@dataclass(frozen=True)
class Image:
    """An image whose header has been read, and what to call it in a message."""

    image: Any
    name: str

    @classmethod
    def open(cls, source: Any, name: str, **options: Any) -> Image:
        """Read the header of a file, or take an image in memory, which is then called ``name``."""
        import nibabel as nib

        if is_path(source):
            name = str(source)
            with _reading(name):
                source = nib.load(Path(source).expanduser(), **options if name.endswith((".nii", ".nii.gz")) else {})
        if not is_image(source) or source.affine is None or len(source.shape) < 3:
            raise DataError(f"{name} is not a volume with an affine. Pass other values as a scans-by-voxels array.")
        if (dtype := _stored_type(source)).kind not in "biuf":
            raise DataError(f"{name} holds values of type {dtype}, not real numbers.")
        return cls(source, source.get_filename() or name)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape, in plain integers."""
        return tuple(map(int, self.image.shape))

    def require_one_volume(self) -> Image:
        """The image itself, if it is no series."""
        if np.prod(self.shape[3:]) != 1:
            raise DataError(f"{self.name} has shape {self.shape}, but a single 3-D volume is needed here.")
        return self

    def require_grid_of(self, other: Image) -> None:
        """Refuse another shape, or an affine that moves a voxel by more than a hundredth of its size."""
        mine, theirs = self.shape[:3], other.shape[:3]
        if mine != theirs:
            raise DataError(f"{self.name} has shape {mine} but {other.name} has {theirs}; resample one to match.")
        corners = np.array([[i, j, k, 1] for i in (0, mine[0]) for j in (0, mine[1]) for k in (0, mine[2])]).T
        apart = np.linalg.norm((self.image.affine - other.image.affine) @ corners, axis=0).max()
        if not apart <= 0.01 * np.linalg.norm(other.image.affine[:3, :3], axis=0).min():
            raise DataError(
                f"{self.name} and {other.name} have different affines, which put voxels up to {apart:.3g} mm apart; "
                "resample one to match."
            )

    def space(self, inside: Array) -> Volume:
        """The space of the voxels ``inside`` this image's grid."""
        header = self.image.header
        code = int(header["sform_code"]) or int(header["qform_code"]) if hasattr(header, "get_sform") else 0
        return Volume(inside, np.array(self.image.affine), code or 2)

    def exact_in_float32(self) -> bool:
        """Whether single precision holds the values exactly."""
        data = self.image.dataobj
        return (getattr(data, "slope", 1), getattr(data, "inter", 0)) == (1, 0) and np.can_cast(
            _stored_type(self.image), np.float32
        )

    def read(self, volume: int | None = None) -> Array:
        """The scaled values, without leaving a copy cached on the caller's image."""
        with _reading(self.name):
            data = self.image.dataobj if volume is None else self.image.dataobj[:, :, :, volume]
            return np.asarray(data).reshape(self.shape[:3], order="F")


def are_volumes(source: Any) -> bool:
    """Whether a source is an image, a path, or a list that holds one, as against an array of numbers."""
    listed = isinstance(source, list | tuple) or (isinstance(source, np.ndarray) and source.ndim == 1)
    return any(is_path(item) or is_image(item) for item in (source if listed else [source]))


def read_components(source: Any) -> tuple[Array, str, Volume | None, bool]:
    """Several values for each voxel, on the last axis: from an image, a list of volumes, or an array.

    Returns the values, what to call them, their space if they have one, and whether a NIfTI header says that
    they are the lower triangle of a symmetric matrix.
    """
    if not are_volumes(source):
        try:
            return np.asarray(source, dtype=float), "the array", None, False
        except (TypeError, ValueError) as error:
            raise DataError(f"Expected an image, its path, or an array of numbers: {error}.") from error
    listed = isinstance(source, list | tuple | np.ndarray)
    images = [Image.open(item, "the image") for item in (source if listed else [source])]
    first, shape = images[0], images[0].shape[:3]
    for image in images * listed:
        image.require_one_volume().require_grid_of(first)
    with _reading(first.name):
        values = np.concatenate([np.asarray(i.image.dataobj, dtype=float).reshape(*shape, -1) for i in images], axis=3)
    symmetric = hasattr(first.image.header, "get_intent") and first.image.header.get_intent()[0] == "symmetric matrix"
    return values, first.name, first.space(np.ones(shape, bool)), symmetric and not listed
