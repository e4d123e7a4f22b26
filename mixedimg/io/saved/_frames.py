"""Tables and indexes as JSON, keeping their types and the order of categories."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd


def _scalar(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and math.isnan(value)):
        return None
    plain = isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    return value if plain else str(value)


def _encode(values: Any, name: Any) -> dict[str, Any]:
    series = pd.Series(values).infer_objects()
    column: dict[str, Any] = {"name": _scalar(name)}
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = _encode(series.cat.categories, None)
        return column | {
            "type": "category",
            "levels": levels,
            "ordered": bool(series.cat.ordered),
            "values": series.cat.codes.tolist(),
        }
    inferred = pd.api.types.infer_dtype(series, skipna=True)
    if inferred in ("datetime64", "datetime", "date"):
        kind = "datetime" if getattr(series.dtype, "tz", None) is None else "datetime-utc"
    elif inferred in ("timedelta64", "timedelta"):
        kind = "timedelta"
    elif inferred in ("floating", "mixed-integer-float", "decimal"):
        kind = "float"
    else:
        kind = "plain"
    return column | {"type": kind, "values": [_scalar(value) for value in series.astype(object)]}


def _decode(column: dict[str, Any]) -> Any:
    kind, values = column["type"], column["values"]
    if kind == "category":
        return pd.Categorical.from_codes(values, _decode(column["levels"]), ordered=column["ordered"])
    if kind in ("datetime", "datetime-utc"):
        return pd.to_datetime(values, format="ISO8601", utc=kind == "datetime-utc")
    if kind == "timedelta":
        return pd.to_timedelta(values)
    return (
        pd.Index(np.array(values, dtype=float)) if kind == "float" else pd.Index(values, dtype=object).infer_objects()
    )


def encode_index(index: pd.Index) -> list[dict[str, Any]]:
    """An index, as one column for each of its levels."""
    return [_encode(index.get_level_values(k), name) for k, name in enumerate(index.names)]


def decode_index(columns: list[dict[str, Any]]) -> pd.Index:
    """The inverse of `encode_index`."""
    levels = [pd.Index(_decode(column), name=column["name"]) for column in columns]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def encode_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """A table. A cell that is no number, text, truth value or time is kept as its text."""
    return {"index": encode_index(frame.index), "columns": [_encode(values, name) for name, values in frame.items()]}


def decode_frame(encoded: dict[str, Any]) -> pd.DataFrame:
    """The inverse of `encode_frame`."""
    index = decode_index(encoded["index"])
    frame = pd.DataFrame({k: pd.Series(_decode(column), index) for k, column in enumerate(encoded["columns"])}, index)
    return frame.set_axis([column["name"] for column in encoded["columns"]], axis=1)
