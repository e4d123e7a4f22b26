"""A saved result: ``manifest.json`` and a folder of ``.npy`` arrays. Loading never runs code.

The manifest is replaced last and in one step, so an interrupted save leaves the earlier result whole.
"""

from __future__ import annotations

import json
import re
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mixedimg._errors import FileError
from mixedimg._types import Array, PathLike
from mixedimg._version import __version__
from mixedimg.io._frames import decode_index, encode_index
from mixedimg.io._space import Grid, Regions, Single, Space, Volume

FORMAT = "mixedimg"
FORMAT_VERSION = 1
_MANIFEST = "manifest.json"
_ARRAYS = re.compile(r"arrays-[0-9a-f]{8}")
_MAPPED_FROM = 2**26  # bytes; larger arrays stay on disk until they are used


def _manifest(folder: Path) -> dict[str, Any]:
    path = folder / _MANIFEST
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
    except OSError as error:
        raise FileError(f"{folder} holds no saved result: cannot read {path} ({error.strerror}).") from error
    except (ValueError, RecursionError) as error:
        raise FileError(f"{path} is damaged or is not JSON: {error}.") from error
    ours = isinstance(manifest, dict) and manifest.get("format") == FORMAT
    if not ours or not _ARRAYS.fullmatch(str(manifest.get("arrays"))):
        raise FileError(f"{path} was not written by mixedimg; use another folder.")
    return dict(manifest)


def prepare_folder(folder: PathLike, overwrite: bool) -> Path:
    """Create a folder for a result, or say why it cannot take one. Call this before long work."""
    path = Path(folder).expanduser()
    if (path / _MANIFEST).exists():
        _manifest(path)
        if not overwrite:
            raise FileError(f"{path} already holds a result. Choose another folder, or ask to overwrite it.")
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"Cannot create the folder {path}: {error.strerror}.") from error
    return path


def write_result(folder: PathLike, content: dict[str, Any], arrays: Mapping[str, Array], overwrite: bool) -> None:
    """Save a result. Other files in the folder are left alone."""
    path = prepare_folder(folder, overwrite)
    earlier = _manifest(path)["arrays"] if (path / _MANIFEST).exists() else None
    place = path / f"arrays-{uuid.uuid4().hex[:8]}"
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__, "arrays": place.name}
    shapes = {name: list(array.shape) for name, array in arrays.items()}
    text = json.dumps(header | {"shapes": shapes} | content, allow_nan=False)
    try:
        place.mkdir()
        for name, array in arrays.items():
            np.save(place / f"{name}.npy", array, allow_pickle=False)
        (place / _MANIFEST).write_text(text, encoding="utf-8")
    except BaseException as error:
        shutil.rmtree(place, ignore_errors=True)
        if isinstance(error, OSError):
            raise FileError(f"Cannot save to {path}: {error.strerror or error}.") from error
        raise
    (place / _MANIFEST).replace(path / _MANIFEST)
    if earlier is not None:
        shutil.rmtree(path / earlier, ignore_errors=True)


def read_result(folder: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    """The manifest and the arrays of a saved result."""
    path = Path(folder).expanduser()
    manifest = _manifest(path)
    if manifest.get("format_version") != FORMAT_VERSION:
        raise FileError(
            f"{path} has format version {manifest.get('format_version')}, but this mixedimg reads up to "
            f"{FORMAT_VERSION}. Upgrade mixedimg."
        )
    arrays = {}
    for name, shape in manifest["shapes"].items():
        file = path / manifest["arrays"] / f"{Path(name).name}.npy"
        try:
            array = np.load(file, mmap_mode="r", allow_pickle=False)
        except (OSError, ValueError, EOFError) as error:
            raise FileError(f"The saved result lacks {file}, or it is damaged: {error}") from error
        if list(array.shape) != shape:
            raise FileError(f"{file} has shape {array.shape}, but the manifest says {tuple(shape)}.")
        arrays[name] = array if array.nbytes >= _MAPPED_FROM else np.array(array)
    return manifest, arrays


def encode_space(space: Space) -> tuple[dict[str, Any], dict[str, Array]]:
    """The manifest's entry for a space, and its arrays."""
    if isinstance(space, Single):
        return {"type": "single"}, {}
    content: dict[str, Any] = {"type": "array"}
    if isinstance(space, Volume):
        content = {"type": "volume", "affine": space.affine.tolist(), "space_code": space.space_code}
    if isinstance(space, Regions):
        content = {"type": "regions", "names": encode_index(space.names)}
    return content, {"mask": space.mask}


def decode_space(content: dict[str, Any], arrays: Mapping[str, Array]) -> Space:
    """The inverse of `encode_space`."""
    if content["type"] == "volume":
        return Volume(arrays["mask"], np.array(content["affine"]), content["space_code"])
    if content["type"] == "regions":
        return Regions(arrays["mask"], decode_index(content["names"]))
    return Single() if content["type"] == "single" else Grid(arrays["mask"])
