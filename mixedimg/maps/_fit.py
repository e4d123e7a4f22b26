"""Fits a model at every voxel, vertex or region."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mixedimg._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    ModelError,
    RankWarning,
    counted,
    listing,
    warn,
)
from mixedimg._parallel import Workers
from mixedimg.formula._compile import compile_design
from mixedimg.formula._contrasts import Contrasts
from mixedimg.formula._design import CAR1
from mixedimg.formula._evaluate import Scope
from mixedimg.formula._syntax import Node
from mixedimg.io._images import image_columns
from mixedimg.io._tables import Table, as_table
from mixedimg.lmm._estimator import Estimator, Settings
from mixedimg.lmm._identify import checked_estimator
from mixedimg.lmm._model import NO_FIT, Functions, read_formula
from mixedimg.lmm._solution import Solution, solve
from mixedimg.lmm._status import Status
from mixedimg.maps._result import Maps
from mixedimg.maps._scans import read_values, response_scans


class Study(NamedTuple):
    """A compiled model and where its scans are. Nothing has been read yet."""

    estimator: Estimator
    sources: dict[str, tuple[Any, Path]]  # the response first, then the image covariates
    transform: Node | None  # the left side, unless it is only a label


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
    name, source, present = response_scans(formula, Table(frame, folder), images)
    sources = {name: source}
    others = listed | {name: (source, Path()) for name, source in given.items()}
    if set(sources) & set(others):
        raise formula.response.error("The response's scans cannot also be a covariate.")
    design = compile_design(
        formula, Scope(frame, dict(functions or {})), present, image_columns=tuple(others), **options
    )
    return Study(checked_estimator(design), sources | others, formula.response if images is None else None)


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


def run(study: Study, settings: Settings, mask: Any, workers: Workers) -> Maps:
    """Read the scans and fit them."""
    design = study.estimator.design
    matrices, space = read_values(design, study.sources, study.transform, mask, settings.missing, workers)
    responses = matrices[0]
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
    settings = Settings.choose(study.estimator.design, reml, method, tol, max_iter, missing)
    return run(study, settings, mask, Workers(n_jobs, progress))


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
    return run(study, Settings.choose(study.estimator.design, missing=missing), mask, Workers(n_jobs, progress))
