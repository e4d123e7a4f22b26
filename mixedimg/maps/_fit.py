"""Fits a model at every voxel, vertex or region."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedimg._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaWarning,
    MixedimgError,
    ModelError,
    RankWarning,
    counted,
    listing,
    warn,
)
from mixedimg._parallel import Workers
from mixedimg._types import Array
from mixedimg.formula._compile import compile_design, presence
from mixedimg.formula._contrasts import Contrasts
from mixedimg.formula._design import CAR1
from mixedimg.formula._evaluate import Scope, get_column
from mixedimg.formula._terms import Formula
from mixedimg.io._images import image_columns, read_scans
from mixedimg.io._tables import as_table
from mixedimg.lmm._estimator import Estimator, Settings
from mixedimg.lmm._identify import checked_estimator
from mixedimg.lmm._model import NO_FIT, Functions, read_formula
from mixedimg.lmm._solution import Solution, solve
from mixedimg.lmm._status import Status
from mixedimg.maps._result import Maps

_STEP = 2048  # voxels that are screened at a time


class Study(NamedTuple):
    """A compiled model and where its scans are. Nothing has been read yet."""

    estimator: Estimator
    formula: Formula
    sources: dict[str, tuple[Any, Path]]  # the response first, then the image covariates
    transformed: bool  # whether the left side is a function of the scans


def prepare(
    text: str,
    table: Any,
    images: Any,
    covariates: Mapping[str, Any] | None,
    functions: Functions,
    *,
    mixed: bool,
    **options: Any,
) -> Study:
    """Compile the model, so that any fault in it shows before the scans are read."""
    formula, (frame, folder) = read_formula(text, mixed=mixed, maps=True), as_table(table)
    given = dict(covariates or {})
    if unused := [name for name in given if name not in formula.columns() or name in frame]:
        raise DataError(f"covariates names {listing(unused)}, which must be in the formula and not in the table.")
    listed = {name: (list(frame[name]), folder) for name in image_columns(frame, formula.columns())}
    frame = frame.assign(**dict.fromkeys(given, 0.0))  # marks every row as present
    if images is None:
        response = _response_column(formula, frame)
        sources, present = {response: (list(frame[response]), folder)}, presence(frame[response])
    else:
        if formula.response.kind != "name":
            warn(f"With images=, {formula.response} is only a label; transform the values yourself.", FormulaWarning)
        sources, present = (
            {"images=": (list(images) if isinstance(images, pd.Series) else images, Path())},
            np.zeros(len(frame)),
        )
    others = listed | {name: (source, Path()) for name, source in given.items()}
    if set(sources) & set(others):
        raise formula.response.error("The response's scans cannot also be a covariate.")
    design = compile_design(
        formula, Scope(frame, dict(functions or {})), present, image_columns=tuple(others), **options
    )
    return Study(
        checked_estimator(design), formula, sources | others, images is None and formula.response.kind != "name"
    )


def _response_column(formula: Formula, table: pd.DataFrame) -> str:
    found = image_columns(table, formula.response.names())
    if len(found) > 1:
        raise formula.response.error("The response can use only one column of images.")
    if not found:
        if formula.response.kind == "name":
            get_column(table, formula.response.value)  # a misspelt name gets its own message
        raise formula.response.error(
            "The response lists no images (such as .nii or .nii.gz files). Pass the scans as images=, or use lmer or "
            "lm for a column of numbers."
        )
    return found[0]


def _screen(name: str, values: Array, missing: float | None) -> None:
    """Mark missing values as NaN, in place, and warn of values that look missing."""
    infinite = holes = continuous = 0
    for start in range(0, len(values), _STEP):
        part = values[start : start + _STEP]
        if missing is not None:
            part[part == missing] = np.nan
        if (unbounded := np.isinf(part)).any():
            infinite += int(unbounded.sum())
            part[unbounded] = np.nan
        if missing is None and (zeros := part == 0).any():
            suspects = part[zeros.any(axis=1)]
            holes += int(np.sum((np.abs(suspects) > 0).any(axis=1)))
            continuous = continuous or bool((suspects % 1 > 0).any())
    if infinite:
        warn(f"{name} has {counted(infinite, 'infinite value')}, taken as missing.", DataWarning)
    if holes and continuous:
        warn(
            f"At {counted(holes, 'voxel')}, {name} is exactly zero in some scans but not in others. Zeros count as "
            "data; if they mark missing coverage, pass missing=0 (--missing 0).",
            DataWarning,
        )


def _transform(study: Study, name: str, values: Array) -> Array:
    """Apply the formula's left side to the scans."""
    design = study.estimator.design
    out, lost = np.empty(values.shape), 0
    for start in range(0, len(values), _STEP):
        part = values[start : start + _STEP]
        value = design.image_scope({name: part}).variable(study.formula.response)
        if not isinstance(value, np.ndarray):
            raise study.formula.response.error("The response must be a number at each voxel; try as.numeric().")
        out[start : start + _STEP] = value[:, design.rows]
        lost += int(np.sum(np.isfinite(part) & ~np.isfinite(value[:, design.rows])))
    if lost:
        warn(f"{study.formula.response} is not finite for {counted(lost, 'value')}, taken as missing.", DataWarning)
    return out


def _report(solution: Solution) -> None:
    """One warning, with a count, for each kind of trouble."""
    counts = np.bincount(solution.estimates.status, minlength=len(Status))
    causes = "; ".join(
        f"at {counted(counts[status], 'voxel')} {why}" for status, why in NO_FIT.items() if counts[status]
    )
    if not solution.has_fit.any():
        raise ModelError(f"No voxel can be fitted: {causes}.")
    if causes:
        warn(f"Some voxels have no fit and are NaN: {causes}. See the status map.", DataWarning)
    if count := counts[Status.RANK_DEFICIENT]:
        warn(f"At {counted(count, 'voxel')} the scans cannot estimate every coefficient; those are NaN.", RankWarning)
    if count := counts[Status.NOT_CONVERGED]:
        warn(
            f"At {counted(count, 'voxel')} the search stopped short of an optimum. See the status map.",
            ConvergenceWarning,
        )


def run(study: Study, settings: Settings, mask: Any, missing: float | None, workers: Workers) -> Maps:
    """Read the scans and fit them."""
    if missing is not None and (isinstance(missing, bool) or not isinstance(missing, int | float | np.number)):
        raise MixedimgError(f"missing must be the number that marks a missing value, such as 0, not {missing!r}.")
    design = study.estimator.design
    matrices, space = read_scans(study.sources, mask, design.rows, design.table, workers)
    for name, values in zip(study.sources, matrices, strict=True):
        _screen(name, values, missing)
    responses = _transform(study, next(iter(study.sources)), matrices[0]) if study.transformed else matrices[0]
    solution = solve(
        study.estimator, settings, responses, dict(zip(design.image_columns, matrices[1:], strict=True)), workers
    )
    _report(solution)
    return Maps(solution, space)


def lmer_maps(
    formula: str,
    table: Any,
    *,
    mask: Any = None,
    images: Any = None,
    covariates: Mapping[str, Any] | None = None,
    missing: float | None = None,
    reml: bool = True,
    method: str = "em-newton",
    tol: float | None = None,
    max_iter: int | None = None,
    weights: Any = None,
    contrasts: Contrasts = None,
    correlation: CAR1 | None = None,
    functions: Functions = None,
    n_jobs: int = -1,
    progress: bool = True,
) -> Maps:
    """Fit a linear mixed model at every voxel.

    The arguments not listed here are those of :func:`lmer`.

    Parameters
    ----------
    formula
        Its left side is a column of image paths, or only a label if ``images`` is given. A column of paths on
        the right side is a covariate that differs from voxel to voxel.
    table
        A DataFrame, or the path of a table file, in which case its image paths are relative to that file.
    mask
        An image or its path, or a boolean array with the shape of one scan. By default, the voxels that vary.
    images
        The scans, in the order of the table's rows: a 4-D image or its path, a list of images or paths, an
        array whose first axis is scans, or a DataFrame with a column for each region.
    covariates
        Image covariates that are no columns of the table, by name, each in the form of ``images``.
    missing
        A value that marks a missing measurement, such as 0. NaN always does. Each voxel is fitted to the
        scans that it has.
    n_jobs
        The number of threads, or -1 for one on each CPU. The results do not depend on it.
    progress
        Whether work that takes more than two seconds shows a progress bar.
    """
    options = {"weights": weights, "contrasts": contrasts, "correlation": correlation}
    study = prepare(formula, table, images, covariates, functions, mixed=True, **options)
    settings = Settings.choose(study.estimator.design, reml, method, tol, max_iter)
    return run(study, settings, mask, missing, Workers(n_jobs, progress))


def lm_maps(
    formula: str,
    table: Any,
    *,
    mask: Any = None,
    images: Any = None,
    covariates: Mapping[str, Any] | None = None,
    missing: float | None = None,
    weights: Any = None,
    contrasts: Contrasts = None,
    functions: Functions = None,
    n_jobs: int = -1,
    progress: bool = True,
) -> Maps:
    """Fit by least squares at every voxel. The arguments are those of :func:`lmer_maps`."""
    study = prepare(formula, table, images, covariates, functions, mixed=False, weights=weights, contrasts=contrasts)
    return run(study, Settings.choose(study.estimator.design), mask, missing, Workers(n_jobs, progress))
