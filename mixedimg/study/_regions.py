"""Finds the regions of a study: in wide tables such as FreeSurfer's, or among the columns of the study's own table."""

from __future__ import annotations

import fnmatch
import glob
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedimg._errors import DataError, DataWarning, counted, listing, suggestion, warn
from mixedimg._rows import SUBJECT_COLUMN, as_names
from mixedimg.formula._compile import numeric
from mixedimg.formula._evaluate import Scope
from mixedimg.formula._pairing import names_rows, paired
from mixedimg.formula._syntax import Node
from mixedimg.formula._terms import Formula
from mixedimg.formula._values import from_column, is_number
from mixedimg.io.images._formats import is_table
from mixedimg.io.images._image import is_path
from mixedimg.io.images._paths import image_columns, is_pattern
from mixedimg.io.tables._read import Table, as_table
from mixedimg.typing import Functions

_FREESURFER_IDS = re.compile(r"Measure:.+|[lr]h\.[\w.+-]+\.\w+")  # the heading of the first column
_SUMMARY = re.compile(
    r"eTIV|EstimatedTotalIntraCranialVol|IntraCranialVol|(BrainSeg|SupraTentorial|Mask)Vol.*|(lh|rh)?SurfaceHoles"
    r"|(lh|rh)?(Cortex|CerebralWhiteMatter|CorticalWhiteMatter)Vol|(SubCort|Total)GrayVol|VentricleChoroidVol"
    r"|[lr]h_(MeanThickness|WhiteSurfArea)_\w+"
)
_SPELT_OUT = {"eTIV": "EstimatedTotalIntraCranialVol"}  # aparcstats2table's name, and asegstats2table's
_BIDS_SCAN = r"^(sub-[A-Za-z0-9]+)_(ses-[A-Za-z0-9]+)(?:[_.].*)?$"
_WILD = re.compile(r"[*?]")


@dataclass(frozen=True)
class RegionValues:
    """Regions that are already in the order of the table's rows, and to which any left side has been applied."""

    frame: pd.DataFrame


class Found(NamedTuple):
    """The study's table, with any covariates from the regions' files, and the scans as the model should take them."""

    table: Table
    images: Any


def is_cbind(response: Node) -> bool:
    """Whether a left side joins several columns."""
    return response.kind == "call" and response.value == "cbind"


def measures(response: Node) -> dict[str, Node]:
    """The arguments of ``cbind(...)`` by their labels, or else the response itself."""
    if not is_cbind(response):
        return {response.value if response.kind == "name" else str(response): response}
    keywords = response.keywords or (None,) * len(response.args)
    names = [
        key or (arg.value if arg.kind == "name" else str(arg)) for key, arg in zip(keywords, response.args, strict=True)
    ]
    if not names or len(set(names)) < len(names):
        raise response.error("cbind needs one or more different measures.")
    return dict(zip(names, response.args, strict=True))


def names_columns(response: Node, table: pd.DataFrame) -> bool:
    """Whether a left side stands for several columns of numbers."""
    if is_cbind(response):
        return not image_columns(table, response.names())
    return response.kind == "name" and response.value not in table and bool(_WILD.search(response.value))


def _matching(pattern: str, table: pd.DataFrame, formula: Formula) -> list[str]:
    """The columns that fit a pattern, apart from those of the right side."""
    taken = {name for node in formula.variables.values() for name in node.names()}
    found = [name for name in table if fnmatch.fnmatchcase(name, pattern.replace("[", "[[]")) and name not in taken]
    if not found:
        raise DataError(f"No column or file fits the pattern {pattern}. {suggestion(pattern, table.columns)}")
    return found


def _own_columns(formula: Formula, table: pd.DataFrame, functions: Functions) -> pd.DataFrame:
    scope = Scope(table, dict(functions or {}))
    columns: dict[str, Any] = {}
    for label, node in measures(formula.response).items():
        if names_columns(node, table):
            columns |= {name: from_column(table[name]) for name in _matching(node.value, table, formula)}
        else:
            columns[label] = scope.variable(node)
    return pd.DataFrame({name: numeric(name, value, table) for name, value in columns.items()}, table.index)


def _is_text(column: pd.Series) -> bool:
    """A column of numbers with a stray word in it is not, so that it is refused and not lost."""
    cells = column.dropna()
    return not pd.api.types.is_numeric_dtype(column) and 2 * sum(is_number(str(cell)) for cell in cells) <= len(cells)


def _ids(column: pd.Series, table: pd.DataFrame) -> pd.DataFrame:
    """A column of ids as the table may have them: without their folder, or as BIDS's subject and session."""
    column = as_names(column)
    if pd.api.types.is_numeric_dtype(column) or names_rows(column, table):
        return column.to_frame()
    last = column.astype(str).str.rstrip("/").str.rsplit("/", n=1).str[-1].where(column.notna())
    column = last if last.nunique() == column.nunique() else column
    parts = column.astype(str).str.extract(_BIDS_SCAN).set_axis(["participant_id", "session_id"], axis=1)
    return parts if parts.notna().all(axis=None) and not names_rows(column, table) else column.to_frame()


def _read_wide(path: Path, table: pd.DataFrame) -> pd.DataFrame:
    """A file's numbers, indexed by as many of its other columns as it takes to tell its rows apart."""
    frame = as_table(path).frame
    first = frame.columns[:1] if _FREESURFER_IDS.fullmatch(frame.columns[0]) else []
    labels = [*first, *filter(SUBJECT_COLUMN.fullmatch, frame), *(name for name in frame if _is_text(frame[name]))]
    shared = [name for name in frame if name in table and not _SUMMARY.fullmatch(name)]
    candidates = list(dict.fromkeys([*labels, *shared]))  # a column that the table has too is no region
    keys = pd.DataFrame(index=frame.index)
    for name in candidates:
        ids = _ids(frame[name], table)
        if name in first or all(names_rows(ids[part], table) for part in ids):
            keys = keys.join(ids.drop(columns=keys.columns, errors="ignore"))
        if keys.shape[1] and not keys.duplicated().any():
            break
    numbers = {name: numeric(name, from_column(frame[name]), frame) for name in frame if name not in candidates}
    if not numbers:
        raise DataError(
            f"{path} has no column of numbers that the study's table lacks. To fit some of that table's own columns, "
            "name them with cbind() or a pattern such as 'lh_*'."
        )
    if not keys.shape[1]:
        if labels:
            example = frame[labels[0]].iloc[0]
            raise DataError(f"No column of the study's table holds the {labels[0]} of {path}, such as {example!r}.")
        warn(f"No column of {path} names its scans, so its rows are taken in the table's order.", DataWarning)
        return pd.DataFrame(numbers)
    return pd.DataFrame(numbers).set_axis(keys.set_index(list(keys)).index)


def _stacked(files: dict[Path, pd.DataFrame]) -> dict[Path, pd.DataFrame]:
    """Files with the same regions and other scans, such as one for each wave, as one."""
    groups: dict[Path, pd.DataFrame] = {}
    for path, frame in files.items():
        alike = (
            first
            for first, other in groups.items()
            if set(other) == set(frame)
            and other.index.names == frame.index.names != [None]
            and not frame.index.isin(other.index).any()
        )
        first = next(alike, path)
        groups[first] = pd.concat([groups[first], frame]) if first in groups else frame
    return groups


def _joined(paths: list[Path], table: pd.DataFrame) -> pd.DataFrame:
    """The files' columns in the table's rows. Those of one name are merged if they agree, or else named by file."""
    parts = {}
    for path, frame in _stacked({path: _read_wide(path, table) for path in paths}).items():
        part = paired(str(path), frame, table) if frame.index.names != [None] else frame
        if len(part) != len(table):
            raise DataError(
                f"{path} has {counted(len(part), 'row')} and the study's table {len(table):,}, and no column of that "
                f"table holds its labels, such as {frame.index[0]!r}."
            )
        parts[path] = part.set_axis(table.index)
    counts = Counter(name for part in parts.values() for name in part)
    columns: dict[str, pd.Series] = {}
    for name in counts:
        own = {path: part[name] for path, part in parts.items() if name in part}
        merged = pd.concat(own, axis=1).bfill(axis=1).iloc[:, 0] if len(own) > 1 else own[next(iter(own))]
        if all(np.allclose(column.fillna(merged), merged, 1e-6, 0.0, equal_nan=True) for column in own.values()):
            columns[name] = merged
        else:
            stems = {path: path.stem if len({p.stem for p in own}) == len(own) else str(path) for path in own}
            columns |= {f"{stems[path]}_{name}": column for path, column in own.items()}
    return pd.DataFrame(columns)


def _table_files(images: Any, table: pd.DataFrame) -> list[Path]:
    """The files that ``images`` names, if they are tables."""
    listed = list(images) if isinstance(images, list | tuple) else [images]
    if not listed or not all(map(is_path, listed)) or any(map(is_pattern, listed)):
        return []
    if len(listed) == len(table) and not is_table(Path(listed[0]).expanduser()):
        return []
    paths = list[Path]()
    for path in (Path(one).expanduser() for one in listed):
        paths += map(Path, sorted(glob.glob(str(path)))) if _WILD.search(str(path)) else [path]  # noqa: PTH207
    tables = [path for path in dict.fromkeys(paths) if is_table(path)]
    if tables and (others := [path for path in paths if path not in tables]):
        raise DataError(f"{tables[0]} is a table of regions, but {others[0]} is none, or does not exist.")
    return tables


def _transformed(response: Node, regions: pd.DataFrame, table: pd.DataFrame, functions: Functions) -> pd.DataFrame:
    """Apply a left side such as ``log(y)`` or ``I(y / eTIV)``, whose one name that is no column is each region."""
    if response.kind == "name":
        return regions
    if len(free := [name for name in dict.fromkeys(response.names()) if name not in table and name != "pi"]) != 1:
        if (name := response.source[response.start : response.end]) in regions:
            raise response.error(f"{name} is read as arithmetic. Put that name in backticks: `{name}`.")
        raise response.error("One name on the left, which is no column of the table, must stand for each region.")
    columns = {}
    for name, column in regions.items():
        scope = Scope(table.assign(**{free[0]: column}), dict(functions or {}))
        columns[name] = numeric(f"{response} of {name}", scope.variable(response), table)
    values = pd.DataFrame(columns, table.index)
    if (lost := regions.notna() & ~np.isfinite(values)).any(axis=None):
        where = listing(lost.columns[lost.any()])
        warn(
            f"{response} is not finite for {counted(lost.sum().sum(), 'value')} of {where}, taken as missing.",
            DataWarning,
        )
    return values.where(np.isfinite(values))


def _from_files(formula: Formula, table: Table, paths: list[Path], functions: Functions) -> Found:
    wide, frame = _joined(paths, table.frame), table.frame
    wanted = {name for node in formula.variables.values() for name in node.names()}
    wanted |= set(filter(_SUMMARY.fullmatch, formula.response.names())) if not is_cbind(formula.response) else set()
    taken = {name: own for name in wanted for own in (_SPELT_OUT.get(name), name) if own in wide}
    frame = frame.assign(**{name: wide[own] for name, own in taken.items() if name not in frame})
    if names_columns(formula.response, wide) or (formula.response.kind == "name" and formula.response.value in wide):
        both = pd.concat([frame.drop(columns=wide.columns, errors="ignore"), wide], axis=1)
        regions = _own_columns(formula, both if is_cbind(formula.response) else wide, functions)
    else:
        regions = wide[[name for name in wide if name not in taken.values() and not _SUMMARY.fullmatch(name)]]
        regions = _transformed(formula.response, regions, frame, functions)
    if not regions.shape[1]:
        raise DataError(f"{listing(paths)} has only summaries and covariates; name those to fit with cbind().")
    return Found(Table(frame, table.folder), regions)


def find_regions(formula: Formula, table: Table, images: Any, functions: Functions) -> Found:
    """Make a DataFrame of regions, in the table's rows, of whatever stands for one. Other scans stay as they are."""
    frame = table.frame
    patterns: Sequence[Any] = (
        [images] if isinstance(images, str) else images if isinstance(images, list | tuple) else [None]
    )
    if images is None and names_columns(formula.response, frame):
        found = Found(table, _own_columns(formula, frame, functions))
    elif paths := _table_files(images, frame):
        found = _from_files(formula, table, paths, functions)
    elif patterns and all(isinstance(one, str) and _WILD.search(one) and not is_pattern(one) for one in patterns):
        if files := [file for one in patterns for file in glob.glob(one)]:  # noqa: PTH207
            raise DataError(
                f"{patterns[0]} finds files such as {files[0]}, but not which row each belongs to. Name a column in "
                "braces in place of the star, as in 'sub-{subject}/fa.nii.gz'."
            )
        names = dict.fromkeys(name for one in patterns for name in _matching(one, frame, formula))
        columns = {name: numeric(name, from_column(frame[name]), frame) for name in names}
        found = Found(table, _transformed(formula.response, pd.DataFrame(columns, frame.index), frame, functions))
    else:
        return Found(table, images)
    return found._replace(images=RegionValues(found.images.rename_axis(columns="region")))
