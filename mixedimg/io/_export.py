"""Writes maps for other programs to read, with an index of what each file holds."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixedimg._errors import FileError
from mixedimg._types import Array, PathLike
from mixedimg.io._names import file_stems
from mixedimg.io._space import Grid, Regions, Volume
from mixedimg.io._tables import write_csv

_INDEX = "index.json"
_TABLE = "maps.csv"
_INTENTS = {"z": "z score", "p": "p value", "estimate": "estimate"}  # t and F have no one df for a header

Group = tuple[str, dict[str, Any], dict[str, Array]]  # a label, its description, and its maps by field


def _earlier_files(folder: Path) -> list[Path]:
    if not (folder / _INDEX).exists():
        return []
    try:
        names = [entry["file"] for entry in json.loads((folder / _INDEX).read_text(encoding="utf-8"))["maps"]]
        return [folder / _INDEX, *(folder / Path(name).name for name in dict.fromkeys(names))]
    except (ValueError, KeyError, TypeError) as error:
        raise FileError(f"{folder / _INDEX} was not written by mixedimg; use another folder.") from error


def require_room(folder: Path, overwrite: bool, files: Sequence[Path] = ()) -> None:
    """Refuse to replace an export, or any of the ``files``, unless asked to."""
    if not overwrite and (taken := [path for path in (*_earlier_files(folder), *files) if path.exists()]):
        raise FileError(f"{taken[0]} exists. Choose another folder, or ask to overwrite it.")


def export_maps(
    folder: PathLike, space: Grid, groups: list[Group], about: dict[str, Any], overwrite: bool
) -> list[Path]:
    """Write the maps, and remove those of an earlier export so that none is mistaken for a new one."""
    path = Path(folder).expanduser()
    maps = [
        (f"{label} {field}", details | {"field": field or "value"}, values)
        for label, details, fields in groups
        for field, values in fields.items()
    ]
    stems = file_stems(label for label, _, _ in maps)
    places = [
        {"file": f"{stem}.nii.gz"} if isinstance(space, Volume) else {"file": _TABLE, "column": stem} for stem in stems
    ]
    files = [path / name for name in dict.fromkeys(place["file"] for place in places)]
    require_room(path, overwrite, files)
    index = about | {"maps": [place | details for place, (_, details, _) in zip(places, maps, strict=True)]}
    try:
        path.mkdir(parents=True, exist_ok=True)
        for file in _earlier_files(path):
            file.unlink(missing_ok=True)
        (path / _INDEX).write_text(json.dumps(index, indent=1), encoding="utf-8")
        if isinstance(space, Volume):
            for file, (_, details, values) in zip(files, maps, strict=True):
                _write_image(file, space, details["field"], values)
        else:
            rows = (
                space.names[space.mask]
                if isinstance(space, Regions)
                else pd.MultiIndex.from_arrays(np.nonzero(space.mask))
            )
            write_csv(pd.DataFrame(dict(zip(stems, (values for _, _, values in maps), strict=True)), rows), files[0])
    except OSError as error:
        raise FileError(f"Cannot write to {path}: {error.strerror or error}.") from error
    return files


def _write_image(file: Path, space: Volume, field: str, values: Array) -> None:
    if values.dtype == np.uint8:
        image = space.wrap(values, 0)
    else:  # in single precision a p-value would underflow at z = 14
        image = space.wrap(values.astype(np.float64 if field == "p" else np.float32))
    image.header.set_intent(_INTENTS.get(field, "none"))
    image.to_filename(file)
