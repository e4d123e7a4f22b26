"""Opens a file of any supported format, and says what one scan of it looks like."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from mixedimg._errors import DataError, FileError
from mixedimg.io._decode import open_stream
from mixedimg.io._greyordinates import Greyordinates
from mixedimg.io._nifti import MILLIMETRES, length_unit, scaled_affine, space_code
from mixedimg.io._space import Grid, Surface, Volume

_SUFFIXES = (".nii", ".nii.gz", ".nii.bz2", ".img", ".img.gz", ".hdr", ".mgz", ".mgh", ".mnc", ".mnc.gz", ".gii")
_MORPHOMETRY = re.compile(r"(?<!^[lr]h)\.(thickness|curv|sulc|area|volume)$|[/\\][lr]h\.[^/\\]+(?<!\.stats)$")
_ICOSAHEDRA = {10 * 4**order + 2 for order in range(3, 8)}  # the vertices of fsaverage3 to fsaverage
_MGH_HEADER = 90  # bytes


def names_an_image(path: Any) -> bool:
    """Whether text looks like the name of a scan."""
    text = str(path).strip().lower()
    return text.endswith((*_SUFFIXES, ".gii.gz")) or bool(_MORPHOMETRY.search(text))


def is_image(value: Any) -> bool:
    """Whether a value is an image in memory."""
    return hasattr(value, "darrays") or (hasattr(value, "dataobj") and hasattr(value, "header"))


def load(path: Path) -> Any:
    """A nibabel image whose values are not yet read, or the values of a FreeSurfer morphometry file."""
    import nibabel as nib
    from nibabel.arrayproxy import ArrayProxy

    if not path.is_file():
        raise FileError(f"Cannot find {path}.")
    if path.suffix.lower() in (".mgz", ".mgh"):  # nibabel would inflate it all to reach a footer
        with open_stream(path) as stream:
            header = nib.MGHImage.header_class(stream.read(_MGH_HEADER))
        return nib.MGHImage(ArrayProxy(str(path), header), header.get_affine(), header)
    if not path.name.lower().endswith(_SUFFIXES):
        with path.open("rb") as stream:
            start = stream.read(7)
        if start.startswith(b"\xff\xff\xfe"):
            raise DataError(f"{path} is a mesh, with no values on it; pass it as mesh=.")
        if start.startswith(b"\xff\xff\xff"):
            if path.stat().st_size < 15 + 4 * (count := int.from_bytes(start[3:], "big")):
                raise FileError(f"Cannot read {path}: its header claims {count:,} values, but it is cut off.")
            return nib.freesurfer.read_morph_data(path)
    return nib.load(path)


def _everywhere(shape: Any) -> Any:
    return np.broadcast_to(True, tuple(map(int, shape)))


def describe(image: Any, name: str) -> tuple[Any, Grid]:
    """The values, with any scans after the axes of one, and the space of one scan."""
    import nibabel as nib

    if isinstance(image, np.ndarray):
        return image, Surface(_everywhere(image.shape), "morphometry")
    if hasattr(image, "darrays"):
        return _gifti(image, name)
    if isinstance(image, nib.Cifti2Image):
        return _cifti(image, name)
    shape, affine, header = tuple(map(int, image.shape)), image.affine, image.header
    if affine is None or not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        raise DataError(f"{name} has no usable affine. Pass values without a place as a scans-by-voxels array.")
    if isinstance(image, nib.Minc1Image) and len(shape) != 3:
        raise DataError(f"{name} has shape {shape}, but a MINC file must hold one volume; split or convert it.")
    form = "mgh" if isinstance(image, nib.MGHImage) else "nifti2" if isinstance(header, nib.Nifti2Header) else "nifti"
    if (shape := (*shape, 1, 1)[:3])[1:] == (1, 1):
        return image.dataobj, Surface(_everywhere(shape[:1]), form, np.array(affine))
    if _is_folded(shape):
        return image.dataobj, Surface(_everywhere([shape[0] * shape[2]]), form, np.array(affine), folds=shape[2])
    unit = length_unit(image)
    in_mm = scaled_affine(affine, MILLIMETRES[unit])
    return image.dataobj, Volume(_everywhere(shape), in_mm, space_code(image), form, unit)


def _is_folded(shape: tuple[int, ...]) -> bool:
    """Whether (a, 1, b) is no slice, but FreeSurfer's way to fit a long row of vertices into NIfTI-1."""
    return shape[1] == 1 and (shape[0] * shape[2] in _ICOSAHEDRA or shape[0] > max(1000, 50 * shape[2]))


def declared_structure(image: Any) -> str | None:
    """That of a GIFTI file, which its first array may hold in its place."""
    return {**image.darrays[0].meta, **image.meta}.get("AnatomicalStructurePrimary") if image.darrays else None


def _gifti(image: Any, name: str) -> tuple[Any, Grid]:
    if image.get_arrays_from_intent("pointset") or image.get_arrays_from_intent("triangle"):
        raise DataError(f"{name} is a mesh; pass it as mesh=, and the values on it in files of their own.")
    if image.get_arrays_from_intent("node index"):
        raise DataError(f"{name} lists only some vertices; write it with a value for every vertex.")
    if len({len(array.data) for array in image.darrays}) != 1:
        raise DataError(f"{name} must hold one or more arrays of the same length.")
    values = np.column_stack([array.data for array in image.darrays])
    return values, Surface(_everywhere(values.shape[:1]), "gifti", structure=declared_structure(image))


def _cifti(image: Any, name: str) -> tuple[Any, Grid]:
    from nibabel.arrayproxy import ArrayProxy
    from nibabel.cifti2 import BrainModelAxis

    axes = [image.header.get_axis(k) for k in range(image.ndim)]
    if [isinstance(axis, BrainModelAxis) for axis in axes] != [False, True]:
        kinds = " by ".join(type(axis).__name__.removesuffix("Axis") for axis in axes)
        raise DataError(f"{name} is a CIFTI file of {kinds}, but scans must be dense scalars (dscalar).")
    data = image.dataobj
    one = isinstance(data, ArrayProxy) and image.shape[0] == 1
    return data.reshape(image.shape[1:]) if one else _Transposed(data), Greyordinates.of_axis(axes[1])


class _Transposed:
    """CIFTI puts its maps first, where every other format puts them last."""

    def __init__(self, data: Any) -> None:
        self._data, self.shape = data, data.shape[::-1]
        self.dtype, self.slope, self.inter = data.dtype, getattr(data, "slope", 1), getattr(data, "inter", 0)
        self._values: Any = None

    def __getitem__(self, index: Any) -> Any:
        # A map's values are spread over the whole file, so it is read, or mapped, once for all.
        self._values = np.asanyarray(self._data).T if self._values is None else self._values
        return self._values[index]

    def __array__(self, *_: Any, **__: Any) -> Any:
        return np.asarray(self[...])
