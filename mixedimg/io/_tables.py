"""The one reader of study tables, and a writer whose text stays text in a spreadsheet."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedimg._errors import DataError, FileError

# "None" and "null" are left out: they are ordinary names for a treatment group.
_MISSING = {"", "NA", "N/A", "n/a", "NaN", "nan", "#N/A", "<NA>"}
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[Ii]nf)", re.ASCII)
_SEPARATORS = ",\t;"


class Table(NamedTuple):
    """A private copy of the caller's table, and the folder that its image paths are relative to."""

    frame: pd.DataFrame
    folder: Path


def as_table(table: Any) -> Table:
    """From a DataFrame, a dictionary of columns, or the path of a delimited text file."""
    if isinstance(table, Table):
        return table
    if isinstance(table, str | os.PathLike):
        path = Path(table).expanduser()
        return Table(_read(path), path.parent)
    if not isinstance(table, pd.DataFrame | Mapping):
        raise DataError(f"Expected a DataFrame or the path of a table, not a {type(table).__name__}.")
    try:
        return Table(pd.DataFrame(table).rename(columns=str).copy(deep=True), Path())
    except ValueError as error:
        raise DataError(f"These columns do not make a table: {error}.") from error


def _decode(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise FileError(f"Cannot read the table {path}: {error.strerror}.") from error
    if raw.startswith((b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise DataError(f"{path} is not a text table. Save it as CSV, or read it with pandas and pass the DataFrame.")
    try:
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise DataError(f"Line {line} of {path} is not UTF-8 text. Save the table as 'CSV UTF-8'.") from error
    if "\0" in text:
        raise DataError(f"{path} is not UTF-8 text. Save the table as 'CSV UTF-8'.")
    return text


def _records(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """Each row that is not blank, with its line number."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def _read(path: Path) -> pd.DataFrame:
    text = _decode(path)
    first = next((line for line in text.splitlines() if line.strip()), "")
    separator = max(_SEPARATORS, key=re.sub(r'"[^"]*"', "", first).count)
    try:
        records = _records(text, separator)
    except csv.Error as error:
        raise DataError(f"Cannot read {path} as a table: {error}. Is a quotation mark unmatched?") from error
    if len(records) < 2:
        raise DataError(f"{path} needs a line of column names and at least one row.")
    header = records[0][1]
    if len(header) < 2:
        raise DataError(f"The first line of {path} must name the columns, between commas, tabs or semicolons.")
    for line, cells in records[1:]:
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise DataError(
                f"Line {line} of {path} has {len(cells)} fields, but the first line names {len(header)} columns."
            )
        if cells[: len(header)] == header:
            raise DataError(f"Line {line} of {path} repeats the column names; remove it.")
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise DataError(f"{path} has more than one column named {repeated[0]!r}; rename all but one.")
    columns = {name: _typed([cells[k] for _, cells in records[1:]], separator) for k, name in enumerate(header) if name}
    return pd.DataFrame(columns)


def _typed(cells: list[str], separator: str) -> Any:
    """Numbers if every cell is one. Identifiers that numbers would alter, such as 001, stay text."""
    present = set(cells) - _MISSING
    if present and {cell.upper() for cell in present} <= {"TRUE", "FALSE"}:
        return pd.array([None if cell in _MISSING else cell.upper() == "TRUE" for cell in cells], dtype="boolean")
    # A semicolon file has decimal commas, unless a point shows otherwise; elsewhere 1,234 is ambiguous.
    commas = separator == ";" and not any("." in cell for cell in present)
    spelt = {cell: cell.replace(",", ".") if commas else cell for cell in present}
    if all(_NUMBER.fullmatch(text) and not re.fullmatch(r"0\d+|\d{16,}", text) for text in spelt.values()):
        numbers = np.array([float(spelt.get(cell, "nan")) for cell in cells])
        return numbers.astype(np.int64) if all(re.fullmatch(r"[+-]?\d{1,15}", cell) for cell in cells) else numbers
    return pd.Series([None if cell in _MISSING else cell for cell in cells], dtype=object)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a table with its index. Text that a spreadsheet would run gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        return "'" + value if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value

    flat = frame.reset_index(allow_duplicates=True)
    flat.map(inert).rename(columns=inert).to_csv(path, index=False)
