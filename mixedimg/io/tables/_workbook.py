"""The cells of an Excel workbook, as the text that a CSV file would hold."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import Any

from mixedimg._errors import DataError, DataWarning, listing, suggestion, warn
from mixedimg.io._streams import reading
from mixedimg.io.tables._text import TextRows


def _open(path: Path, *, values: bool) -> Any:
    import openpyxl

    with reading(str(path), "an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that it drops
        return openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=values, keep_links=False)


def _spelt(cell: Any) -> str:
    value = cell.value
    if hasattr(value, "isoformat"):
        return str(value.isoformat())
    if isinstance(value, int) and not isinstance(value, bool) and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))  # shown as 001
    return "" if value is None else str(value).strip()


def _cells(sheet: Any) -> dict[tuple[int, int], str]:
    """Those that hold something. Iterating by rows would visit a million that were only formatted."""
    return {place: text for place, cell in sheet._cells.items() if (text := _spelt(cell))}


def read_workbook(path: Path, name: str | None) -> TextRows:
    """The named sheet, or the first that holds a table."""
    sheets = {sheet.title: sheet for sheet in _open(path, values=True).worksheets}
    if name is not None and name not in sheets:
        raise DataError(f"{path} has no sheet {name!r}. {suggestion(name, sheets)}")
    if name is None:
        visible = {title: _cells(sheet) for title, sheet in sheets.items() if sheet.sheet_state == "visible"}
        tables = [title for title, cells in visible.items() if len({column for _, column in cells}) > 1]
        if not tables:
            return []
        name = tables[0]
        if others := tables[1:]:
            warn(f"Read the sheet {name!r} of {path}, and not {listing(map(repr, others))}.", DataWarning)
    sheet = sheets[name]
    cells = _cells(sheet)
    for merged in sheet.merged_cells.ranges:  # one value for several rows, such as a subject's
        if value := cells.get((merged.min_row, merged.min_col)):
            cells |= {(row, merged.min_col): value for row in range(merged.min_row, merged.max_row + 1)}
    if blank := [place for place, cell in sheet._cells.items() if cell.value is None and cell.data_type == "n"]:
        written = _open(path, values=False)[name]
        if lacking := [written.cell(*place).coordinate for place in blank if written.cell(*place).data_type == "f"]:
            raise DataError(f"The formula in {listing(lacking)} of {path} has no value; open and save it in Excel.")
    columns = sorted({column for _, column in cells})
    return [(row, [cells.get((row, column), "") for column in columns]) for row in sorted({row for row, _ in cells})]
