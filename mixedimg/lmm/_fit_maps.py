"""Fits a model at every voxel, vertex or region."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mixedimg._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    ModelError,
    RankWarning,
    listing,
    recorded,
    recording,
    warn,
)
from mixedimg._shared_options import with_shared_options
from mixedimg._types import PathLike
from mixedimg.execution._workers import Workers
from mixedimg.formula._compile import compile_design
from mixedimg.formula._design import CAR1
from mixedimg.formula._evaluate import Scope
from mixedimg.formula._syntax import Node
from mixedimg.io.images._matrix import Selection
from mixedimg.io.images._paths import ScanSource, image_columns
from mixedimg.io.images._space import Grid
from mixedimg.io.tables._read import Table, as_table
from mixedimg.lmm._fit import read_formula
from mixedimg.lmm.estimation._estimator import Estimator, Settings
from mixedimg.lmm.estimation._identify import checked_estimator
from mixedimg.lmm.estimation._solution import Solution, solve
from mixedimg.lmm.kernel._status import Status
from mixedimg.lmm.results._maps import Maps
from mixedimg.lmm.results._status import NO_FIT
from mixedimg.study._describe import places, places_of
from mixedimg.study._regions import find_regions
from mixedimg.study._scans import column_scans, given_scans, read_values, response_scans
from mixedimg.typing import (
    ColumnLike,
    Contrasts,
    DaskClient,
    Functions,
    LabelsLike,
    MapLike,
    MemorySize,
    MeshLike,
    ScansLike,
    TableLike,
)


class PreparedModel(NamedTuple):
    """A compiled model and where its scans are. Nothing has been read yet."""

    estimator: Estimator
    sources: list[ScanSource]  # the response first, then the image covariates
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
) -> PreparedModel:
    """Compile the model, so that any fault in it shows before the scans are read."""
    formula = read_formula(text, mixed=mixed, maps=True)
    (frame, folder), images = find_regions(formula, as_table(table), images, functions)
    if unused := [name for name in covariates or {} if name not in formula.columns() or name in frame]:
        raise DataError(f"covariates names {listing(unused)}, which must be in the formula and not in the table.")
    others = [column_scans(name, Table(frame, folder)) for name in image_columns(frame, formula.columns())]
    for name, scans in (covariates or {}).items():
        source, present = given_scans(name, scans, Table(frame, folder))
        others = [*others, source]
        frame = frame.assign(**{name: present})
    source, present = response_scans(formula, Table(frame, folder), images)
    if source.name in (names := tuple(other.name for other in others)):
        raise formula.response.error("The response's scans cannot also be a covariate.")
    design = compile_design(formula, Scope(frame, dict(functions or {})), present, image_columns=names, **options)
    return PreparedModel(
        estimator=checked_estimator(design),
        sources=[source, *others],
        transform=formula.response if images is None else None,
    )


def _report(solution: Solution, space: Grid) -> None:
    """One warning for each kind of trouble, with a count or the regions' names."""
    status = solution.estimates.status
    where = {kind: places_of(space, status == kind) for kind in Status if (status == kind).any()}
    causes = "; ".join(f"at {where[kind]} {why}" for kind, why in NO_FIT.items() if kind in where)
    one, several = (places(space, count).split()[1] for count in (1, 2))
    if not solution.has_fit.any():
        raise ModelError(f"No {one} can be fitted: {causes}.")
    if causes:
        warn(f"Some {several} have no fit and are NaN: {causes}. See the status map.", DataWarning)
    if some := where.get(Status.RANK_DEFICIENT):
        warn(f"At {some} the scans cannot estimate every coefficient; those are NaN.", RankWarning)
    if some := where.get(Status.NOT_CONVERGED):
        warn(f"At {some} the search stopped short of an optimum. See the status map.", ConvergenceWarning)


def run(study: PreparedModel, settings: Settings, selection: Selection, workers: Workers) -> Maps:
    """Read the scans and fit them. The result keeps the warnings that the caller is recording."""
    design = study.estimator.design
    settings = replace(settings, missing=selection.missing, fwhm=selection.fwhm)
    (responses, *others), space, digests = read_values(design, study.sources, study.transform, selection, workers)
    covariates = dict(zip(design.image_columns, others, strict=True))
    solution = solve(study.estimator, settings, responses, covariates, workers, digests=digests)
    _report(solution, space)
    return Maps(replace(solution, warnings=recorded()), space)


@with_shared_options
def lmer_maps(
    formula: str,
    table: TableLike,
    *,
    mask: MapLike | None = None,
    images: ScansLike | None = None,
    covariates: Mapping[str, ScansLike] | None = None,
    missing: float | None = None,
    mesh: MeshLike | None = None,
    smooth: float | None = None,
    regions: MapLike | None = None,
    labels: LabelsLike | None = None,
    reml: bool = True,
    method: str = "em-newton",
    tol: float | None = None,
    max_iter: int | None = None,
    weights: ColumnLike | None = None,
    contrasts: Contrasts = None,
    correlation: CAR1 | None = None,
    functions: Functions = None,
    n_jobs: int = -1,
    progress: bool = True,
    memory: MemorySize | None = None,
    work_dir: PathLike | None = None,
    client: DaskClient | None = None,
) -> Maps:
    """Fit a linear mixed model at every voxel.

    Parameters
    ----------
    formula
        Its left side is a column of image paths, or only a label if ``images`` is given. A column of paths on
        the right side is a covariate that differs from voxel to voxel.
    """
    options = {"weights": weights, "contrasts": contrasts, "correlation": correlation}
    with recording():
        study = prepare(formula, table, images, covariates, functions, mixed=True, **options)
        settings = Settings.choose(study.estimator.design, reml, method, tol, max_iter)
        selection = Selection.choose(
            mask=mask, mesh=mesh, missing=missing, smooth=smooth, regions=regions, labels=labels
        )
        return run(study, settings, selection, Workers.choose(n_jobs, progress, memory, work_dir, client))


@with_shared_options
def lm_maps(
    formula: str,
    table: TableLike,
    *,
    mask: MapLike | None = None,
    images: ScansLike | None = None,
    covariates: Mapping[str, ScansLike] | None = None,
    missing: float | None = None,
    mesh: MeshLike | None = None,
    smooth: float | None = None,
    regions: MapLike | None = None,
    labels: LabelsLike | None = None,
    weights: ColumnLike | None = None,
    contrasts: Contrasts = None,
    functions: Functions = None,
    n_jobs: int = -1,
    progress: bool = True,
    memory: MemorySize | None = None,
    work_dir: PathLike | None = None,
    client: DaskClient | None = None,
) -> Maps:
    """Fit by least squares at every voxel."""
    with recording():
        study = prepare(
            formula, table, images, covariates, functions, mixed=False, weights=weights, contrasts=contrasts
        )
        selection = Selection.choose(
            mask=mask, mesh=mesh, missing=missing, smooth=smooth, regions=regions, labels=labels
        )
        workers = Workers.choose(n_jobs, progress, memory, work_dir, client)
        return run(study, Settings.choose(study.estimator.design), selection, workers)
