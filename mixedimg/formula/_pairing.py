"""The one rule by which values that come beside a table meet its rows: by their labels, or else by position.

Labels are the index of a Series or a DataFrame, or a DataFrame's columns of text. Those that the table holds too are
joined. Row numbers are never joined, since they may have been reset on either side; if they disagree, that is refused.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedimg._errors import DataError, DataWarning, counted, listing, warn
from mixedimg._rows import SUBJECT_COLUMN, as_names
from mixedimg._types import Array
from mixedimg.formula._file_names import check_names
from mixedimg.formula._levels import loosely
from mixedimg.formula._values import label

_LONGITUDINAL = re.compile(r"\.long\..*")  # FreeSurfer calls the time point tp1 of the subject base tp1.long.base
_BY_POSITION = "To pair them by position, pass their values alone, with .to_numpy()."


class Key(NamedTuple):
    """One level of the labels, and the column of the table that holds them, both as text."""

    column: str
    labels: Array
    entries: Array  # None where the table has none
    overlap: float  # the share of all their values that both have


def paired(name: str, values: Any, table: pd.DataFrame) -> Any:
    """A Series or a DataFrame in the order of the table's rows, with NaN for a row that it lacks.

    Anything else has no labels, and comes back as it is.
    """
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    if isinstance(values, pd.DataFrame):
        values = _indexed_by_text(values, table)
    if (positions := _positions(name, values.index, table)) is not None:
        values = values.reset_index(drop=True).reindex(positions).set_axis(table.index)
    if isinstance(values, pd.DataFrame) and len(values) == len(table):
        _require_shared_columns_in_order(name, values, table)
    return values


def names_rows(labels: pd.Series, table: pd.DataFrame) -> bool:
    """Whether a column of the table holds these labels."""
    return _find_key(pd.Index(labels), table) is not None


def _indexed_by_text(values: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    text = [column for column, dtype in values.dtypes.items() if not pd.api.types.is_numeric_dtype(dtype)]
    if values.columns.has_duplicates or not all(_find_key(pd.Index(values[column]), table) for column in text):
        return values
    return values.set_index(text) if text else values


def _require_shared_columns_in_order(name: str, values: pd.DataFrame, table: pd.DataFrame) -> None:
    """A column of numbers that the table has too shows whether the rows are the same."""
    for column in values.columns.drop_duplicates(keep=False).intersection(table.columns.drop_duplicates(keep=False)):
        if not all(pd.api.types.is_numeric_dtype(frame[column]) for frame in (values, table)):
            continue
        own, theirs = (frame[column].to_numpy(float, na_value=np.nan) for frame in (values, table))
        if ((own == theirs) | np.isnan(own) | np.isnan(theirs)).all():
            continue
        ids = SUBJECT_COLUMN.fullmatch(str(column)) and np.isin(own, theirs).mean() > 0.5
        if ids or np.array_equal(np.sort(own), np.sort(theirs), equal_nan=True):
            raise DataError(
                f"{name} and the table both have the column {column}, but in different orders. If it names the rows, "
                f"make it the index of {name} with set_index. {_BY_POSITION}"
            )


def _are_row_numbers(index: pd.Index) -> bool:
    return index.nlevels == 1 and index.name is None and pd.api.types.is_integer_dtype(index)


def _counts_from_zero(index: pd.Index) -> bool:
    return bool(index.equals(pd.RangeIndex(len(index))))


def _positions(name: str, labels: pd.Index, table: pd.DataFrame) -> Array | None:
    """Where each row's value is, or -1; None if the values are to be taken in order."""
    numbered = _are_row_numbers(labels)
    if labels.equals(table.index) and (numbered or labels.names == table.index.names):
        return None
    if numbered and not _are_ids(name, labels, table):
        return None
    levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
    if keys := [key for level in levels if (key := _find_key(level, table, name))]:
        return _joined(name, keys)
    if len(labels) == len(table) and not labels.equals(table.index):
        texts = [" ".join(map(label, parts)) for parts in zip(*levels, strict=True)]
        if not check_names(name, texts, table, refuse=True):
            warn(
                f"No column of the table holds the labels of {name}, such as {texts[0]!r}, so the two are paired by "
                "position. Add such a column, or confirm the order by passing .to_numpy().",
                DataWarning,
            )
    return None


def _are_ids(name: str, labels: pd.Index, table: pd.DataFrame) -> bool:
    """Whether whole numbers without a name are ids. As row numbers they must not contradict the table's."""
    key = None if _counts_from_zero(labels) else _find_key(labels, table, name)
    shared = _are_row_numbers(table.index) and 2 * labels.isin(table.index).sum() > min(len(labels), len(table))
    if not shared or len(labels) != len(table):
        return key is not None and not shared
    if key is not None and key.overlap == 1 and (key.labels == key.entries).all():
        return False
    if not (_counts_from_zero(labels) and table.index.is_monotonic_increasing):
        raise DataError(
            f"The rows of {name} are not those of the table in the same order: they have another index. If both "
            f"still have the row numbers of one table, pass .loc[table.index]. {_BY_POSITION}"
        )
    warn(
        f"The table's index skips some rows, and that of {name} does not; the two are paired by position. Confirm that "
        "by passing .to_numpy().",
        DataWarning,
    )
    return False


def _columns(table: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    """Those that could name rows, and any labels of the table's own."""
    for column in (as_names(cells) for _, cells in table.items()):
        if not pd.api.types.is_float_dtype(column) or column.is_unique or (column.dropna() % 1 == 0).all():
            yield str(column.name), column
    for k in range(0 if _are_row_numbers(table.index) else table.index.nlevels):
        yield str(table.index.names[k] or "index"), table.index.get_level_values(k).to_series()


def _texts(values: Any) -> Array:
    codes, distinct = pd.factorize(values)
    return np.asarray(np.array([*map(label, distinct), None], object)[codes])


def _respelt(texts: Array) -> Array:
    """In a looser spelling, unless that would merge two."""
    distinct = set(texts) - {None}
    loose = {text: loosely(_LONGITUDINAL.sub("", text)) for text in distinct}
    return np.array([loose.get(text) for text in texts], object) if len(set(loose.values())) == len(loose) else texts


def _find_key(level: pd.Index, table: pd.DataFrame, name: str = "") -> Key | None:
    """The column of the same name if it has these labels, or else that which has most of them."""
    exact, keys = _texts(level), []
    loose, count = _respelt(exact), level.nunique()
    for column, entries in _columns(table):
        try:
            texts = _texts(entries)
        except TypeError:  # images, say
            continue
        for labels, theirs in ((exact, texts), (loose, _respelt(texts))):
            own = set(labels) - {None}
            other = set(theirs) - {None}
            # Numbers meet by chance, so most must; of texts, two are enough to tell.
            least = max(min(len(own), len(other)) // 2, 1) if level.dtype.kind in "iuf" else min(1, count - 1)
            if len(own & other) > least and (column == level.name or 2 * len(other) >= min(count, len(table))):
                keys.append(
                    Key(column=column, labels=labels, entries=theirs, overlap=len(own & other) / len(own | other))
                )
    keys = [key for key in keys if key.column == level.name] or keys
    if not keys:
        return None
    best = max(keys, key=lambda key: key.overlap)
    for rival in keys if name else ():
        if rival.overlap == best.overlap and not np.array_equal(_pattern(rival), _pattern(best)):
            raise DataError(
                f"The labels of {name} fit both the column {best.column} and {rival.column}. Give their index the name "
                "of the right one, with rename_axis."
            )
    return best


def _pattern(key: Key) -> Array:
    return np.asarray(pd.Index(key.labels).unique().get_indexer(key.entries))


def _joined(name: str, keys: list[Key]) -> Array | None:
    labels = pd.MultiIndex.from_arrays([key.labels for key in keys])
    entries = pd.MultiIndex.from_arrays([key.entries for key in keys])
    if labels.equals(entries):
        return None
    by = listing(key.column for key in keys)
    named = ~entries.to_frame().isna().any(axis=1).to_numpy()
    for where, index in ((name, labels), ("the table", entries[named & entries.isin(labels)])):
        if index.has_duplicates:
            raise DataError(
                f"The labels of {name} are the table's {by}, but not row for row, and {where} has "
                f"{listing(index[index.duplicated()][0])} more than once. Give both a column that names each scan."
            )
    positions = np.where(named, labels.get_indexer(entries), -1)
    if len(lacking := entries[positions < 0]):
        unused = labels[~labels.isin(entries)]
        found = (
            f"{name} has no label for {counted(len(lacking), 'row')} of the table, by {by}: "
            f"{listing(map(listing, lacking))}."
            + (f" Its own {listing(map(listing, unused))} has no row." if len(unused) else "")
        )
        if 2 * len(lacking) >= len(entries):
            raise DataError(f"{found} Correct the labels, or leave those rows out.")
        warn(f"{found} They are left out.", DataWarning)
    return np.asarray(positions)
