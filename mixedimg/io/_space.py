"""The form that responses came in, so that maps go back in the same form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mixedimg._errors import DataError, suggestion
from mixedimg._types import Array


@dataclass(frozen=True)
class Single:
    """One response: a map is a number."""

    def wrap(self, values: Array, fill: Any = np.nan, labels: pd.Index | None = None) -> Any:  # noqa: ARG002
        """The one voxel's value, or its array of values."""
        return values[0].item() if values.ndim == 1 else values[0].copy()


@dataclass(frozen=True)
class Grid:
    """Responses given as an array: a map has the shape of one scan, after any axis of subjects."""

    mask: Array

    def wrap(self, values: Array, fill: Any = np.nan, labels: pd.Index | None = None) -> Any:  # noqa: ARG002
        """Spread (voxels,) or (voxels, k) values over the mask, with ``fill`` outside it."""
        full = self._spread(values, fill)
        return full if values.ndim == 1 else np.moveaxis(full, -1, 0)

    def _spread(self, values: Array, fill: Any) -> Array:
        full = np.full(self.mask.shape + values.shape[1:], fill, np.result_type(values.dtype, np.min_scalar_type(fill)))
        full[self.mask] = values
        return full

    def locate(self, voxel: Any) -> int:
        """The position, among the voxels in the mask, of an index into one scan."""
        index, shape = np.atleast_1d(voxel), self.mask.shape
        if index.shape != (len(shape),) or index.dtype.kind not in "iu" or (index < 0).any() or (index >= shape).any():
            raise DataError(f"{voxel!r} is no index into scans of shape {shape}; give whole numbers counted from 0.")
        if not self.mask[tuple(index)]:
            raise DataError(f"Voxel {voxel!r} is outside the mask.")
        return int(self.mask.ravel()[: np.ravel_multi_index(tuple(index), shape)].sum())


@dataclass(frozen=True)
class Volume(Grid):
    """Responses given as images: a map is a NIfTI image, with any axis of subjects last."""

    affine: Array
    space_code: int

    def wrap(self, values: Array, fill: Any = np.nan, labels: pd.Index | None = None) -> Any:  # noqa: ARG002
        """An image of (voxels,) or (voxels, k) values, with ``fill`` outside the mask."""
        import nibabel as nib

        data = self._spread(values.astype(np.uint8) if values.dtype == bool else values, fill)
        image = (nib.Nifti1Image if max(data.shape) < 2**15 else nib.Nifti2Image)(data, self.affine, dtype=data.dtype)
        image.set_sform(self.affine, self.space_code)
        image.header.set_xyzt_units("mm")
        return image


@dataclass(frozen=True)
class Regions(Grid):
    """Responses given as a DataFrame: a map is a Series, or a DataFrame with a row for each subject."""

    names: pd.Index

    def wrap(self, values: Array, fill: Any = np.nan, labels: pd.Index | None = None) -> Any:
        """Label (voxels,) or (voxels, k) values by region."""
        full = super().wrap(values, fill)
        return pd.Series(full, self.names) if values.ndim == 1 else pd.DataFrame(full, labels, self.names)

    def locate(self, voxel: Any) -> int:
        """The position of a region among those fitted."""
        if voxel not in self.names:
            raise DataError(f"There is no region {voxel!r}. {suggestion(str(voxel), self.names)}")
        return super().locate(self.names.get_loc(voxel))


Space: TypeAlias = Single | Grid
