"""Computes delta age, for one response or over the voxels that change with age."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mixedimg._errors import (
    DataError,
    DataWarning,
    MixedimgError,
    ModelError,
    choice,
    counted,
    listing,
    require_level,
    warn,
)
from mixedimg._types import Array, Matrix
from mixedimg.aging._result import DeltaAge, Voxels
from mixedimg.aging._score import Scorer, Scores, ratio_error
from mixedimg.aging._subjects import Subjects, ages_of, new_design, require_slope
from mixedimg.aging._voxels import describe, select
from mixedimg.analysis._scans import read_values, response_scans
from mixedimg.execution._workers import slices
from mixedimg.formula._compile import numeric_response
from mixedimg.formula._design import Design
from mixedimg.formula._evaluate import learns
from mixedimg.io._image import are_images
from mixedimg.io._images import Rows, Selection
from mixedimg.io._space import Grid, Regions, Single, Space
from mixedimg.io._tables import as_table
from mixedimg.lmm._estimator import Estimator
from mixedimg.lmm._solution import Solution, solve
from mixedimg.lmm._test import t_tests
from mixedimg.lmm._wald import Origin, Question, ask


class Request(NamedTuple):
    """The arguments of ``delta_age``."""

    time: str
    at: str | float
    group: str | None
    threshold: float
    direction: str
    level: float


def delta_age(solution: Solution, space: Space, request: Request, new: Any, images: Any, weights: Any) -> DeltaAge:
    """Score the fit's own subjects, or those of the table ``new``."""
    reference, at = solution.design, request.at
    require_level(request.level)
    if not (isinstance(at, int | float | np.number) and np.isfinite(at)):
        request = request._replace(at=choice("at, unless it is a number,", at, ["cohort", "subject"]))
    else:
        request = request._replace(at=float(at))
    if (new is None and not (images is None and weights is None)) or (images is not None and isinstance(space, Single)):
        raise MixedimgError("images= and weights= belong to a table of new subjects, and images= only to maps.")
    position = [g.name for g in reference.groupings].index(reference.grouping(request.group).name)
    require_slope(reference, request.time)
    own = Subjects(reference, reference, position, request.time)
    if isinstance(space, Grid):
        return _over_voxels(solution, space, own, request, new, images, weights)
    if new is None:
        return _of_one_response(solution, own, solution.require_responses()[:], request)
    frame = as_table(new).frame
    if learns(reference.encoder.formula.response):
        numeric_response(reference.encoder.formula, reference.encoder.scope)  # so that new rows get the same scale
    y = numeric_response(reference.encoder.formula, reference.encoder.on(frame).scope)
    design = new_design(reference, frame, y, weights)
    return _of_one_response(solution, replace(own, design=design), y[None, design.rows], request)


def _one_table(solution: Solution, subjects: Subjects, Y: Array, request: Request) -> tuple[pd.DataFrame, Scores]:
    scorer, chunk = Scorer(solution, subjects, subjects.lines(request.at)), solution.chunk(np.arange(1))
    scores = scorer.score(chunk, Y)
    offset, slope, errors = scores.offset[0], scores.slope[0], scorer.errors(chunk, scores)
    # Far below its own error, a slope is rounding noise, and so is the ratio.
    usable = np.where(np.abs(slope) > 1e-6 * np.sqrt(errors[:, 1, 1]), slope, np.nan)
    se, lower, upper = ratio_error(offset, usable, errors, request.level)
    columns = {"delta_age": offset / usable, "se": se, "lower": lower, "upper": upper, "offset": offset, "slope": slope}
    levels = subjects.design.groupings[subjects.position].levels
    return pd.DataFrame(columns | {"age": scorer.lines.age}, levels), scores


def _scans(subjects: Subjects, table: pd.DataFrame, values: Array, departure: Array) -> pd.DataFrame:
    design, age = subjects.design, ages_of(subjects.design, subjects.time)
    aligned = age + table["delta_age"].to_numpy()[subjects.codes]
    columns = {"subject": table.index[subjects.codes], "age": age, "aligned_age": aligned, "value": values}
    return pd.DataFrame(columns | {"expected": values - departure}, design.index)[np.isfinite(departure)]


def _of_one_response(solution: Solution, subjects: Subjects, Y: Array, request: Request) -> DeltaAge:
    table, scores = _one_table(solution, subjects, Y, request)
    scans, table = _scans(subjects, table, Y[0], scores.departure[0]), table[table["offset"].notna()]
    if not table["delta_age"].notna().any():
        raise DataError(f"The slope in {request.time} is zero, or cannot be estimated, so delta age is not defined.")
    if len(flat := table.index[table["lower"].isna()]):
        warn(
            f"The slope in {request.time} cannot be told from zero for {len(flat)} of {counted(len(table), 'subject')} "
            f"({listing(flat)}). Their delta age may be far off, and has no finite interval.",
            DataWarning,
        )
    if (table["offset"] == 0).all():
        warn("The fit has no variance between subjects, so every delta age is zero.", DataWarning)
    return DeltaAge(table, scans, solution.design.response, request.time, request.at, request.level, None)


def _new_scans(
    solution: Solution, space: Grid, chosen: Array, new: Any, images: Any, weights: Any
) -> tuple[Design, Matrix]:
    """The new subjects' design, and their values at the ``chosen`` voxels, read as the reference's were."""
    reference, settings, table = solution.design, solution.settings, as_table(new)
    formula = reference.encoder.formula
    if images is None and learns(formula.response):
        raise ModelError(f"{formula.response} would scale the new scans by themselves; fit the reference without it.")
    source, present = response_scans(formula, table, images)
    if isinstance(space, Regions) and are_images(source.scans):
        raise DataError("The reference was fitted to regions, so pass the new subjects' region_means() as images=.")
    if isinstance(space, Regions) and isinstance(source.scans, pd.DataFrame):
        if len(lacking := space.names[space.subset(chosen).mask].difference(source.scans.columns)):
            raise DataError(f"The new subjects lack the region {listing(lacking)}.")
        source = source._replace(scans=source.scans.reindex(columns=space.names))
    design, fwhm = (
        new_design(reference, table.frame, present, weights),
        None if isinstance(space, Regions) else settings.fwhm,
    )
    like = space if fwhm else space.subset(chosen)  # smoothing draws on the whole mask
    selection = Selection(missing=settings.missing, fwhm=fwhm, like=like)
    (Y,) = read_values(design, [source], formula.response if images is None else None, selection, solution.workers)[0]
    return design, Rows(Y, np.flatnonzero(chosen)) if fwhm else Y


def _over_voxels(
    solution: Solution, space: Grid, own: Subjects, request: Request, new: Any, images: Any, weights: Any
) -> DeltaAge:
    lines = own.lines(request.at)
    typical = np.append(lines.dX.mean(axis=0), lines.d_offset.mean())[None, None]
    question = Question(lambda _: typical)
    (answer,) = ask(solution, "satterthwaite", [question])
    z = t_tests(answer, [request.time], "", space, Origin(solution, question))[0]._vector("z")
    chosen, direction = select(z, request.threshold, request.direction, f"the slope in {request.time}")
    selected, subjects, Y = space.subset(chosen), own, None
    if new is not None:
        design, Y = _new_scans(solution, space, chosen, new, images, weights)
        subjects = replace(own, design=design)
    rate = answer.estimate[:, 0]
    delta, averages = _sweep(solution, subjects, request, chosen, rate, Y)
    levels = subjects.design.groupings[subjects.position].levels
    table = describe(delta).set_axis(levels)
    if len(unseen := levels[table["voxels"] == 0]):
        warn(f"{listing(unseen)} has no usable scan at any selected voxel, and so no delta age.", DataWarning)
    if solution.responses is None:
        warn("The result was saved without its responses, so delta age comes without standard errors.", DataWarning)
        se = np.full(len(table), np.nan)
    else:
        reference = averages if new is None else _sweep(solution, own, request, chosen, rate, None)[1]
        beta = np.mean(solution.estimates.beta[chosen] / rate[chosen, None], axis=0)
        se = _summary_error(
            solution, subjects, request, beta, (reference.years, averages.years), table["median"].to_numpy()
        )
    margin = special.ndtri(0.5 + 0.5 * request.level) * se
    median = table["median"]
    table = pd.DataFrame({"delta_age": median, "se": se, "lower": median - margin, "upper": median + margin}).join(
        table
    )
    scans = _scans(subjects, table, averages.line + averages.departure, averages.departure)
    voxels = Voxels(selected, delta, request.threshold, direction, solution.workers)
    return DeltaAge(table, scans, solution.design.response, request.time, request.at, request.level, voxels)


class _Averages(NamedTuple):
    """For each scan, means over the selected voxels. A scan that lacks some voxels still has the whole line."""

    line: Array
    departure: Array
    years: Array  # the departure over the voxel's rate of change


def _sweep(
    solution: Solution, subjects: Subjects, request: Request, chosen: Array, rate: Array, Y: Matrix | None
) -> tuple[Array, _Averages]:
    """Delta age (selected voxels, subjects), and the scans' averages."""
    scorer, voxels, design = (
        Scorer(solution, subjects, subjects.lines(request.at)),
        np.flatnonzero(chosen),
        subjects.design,
    )

    def work(part: slice) -> tuple[Array, Array]:
        chunk = solution.chunk(voxels[part])
        scores = scorer.score(chunk, chunk.responses() if Y is None else Y[part])
        X, seen = chunk.X if Y is None else design.fixed.X[None], np.isfinite(scores.departure)
        line, departure = (X @ chunk.estimates.beta[..., None])[..., 0] + design.offset, np.nan_to_num(scores.departure)
        return scores.delta(), np.sum([line, departure, departure / rate[voxels[part], None], seen], axis=1)

    size, sums = solution.chunk_size(len(design.rows) * 4), np.zeros((4, len(design.rows)))
    delta = solution.workers.budget.allocate((len(voxels), subjects.codes.max() + 1), float, order="F")
    found = solution.workers.run(work, len(voxels), size, "Scoring", "voxels")
    for part, (years, own) in zip(slices(len(voxels), size), found, strict=True):
        delta[part], sums = years, sums + own
    line, departure, years, seen = sums
    seen = np.where(seen > 0, seen, np.nan)
    return delta, _Averages(line / len(voxels), departure / seen, years / seen)


def _summary_error(
    solution: Solution, subjects: Subjects, request: Request, beta: Array, years: tuple[Array, Array], median: Array
) -> Array:
    """The error of each subject's median, however the voxels are correlated.

    The model is fitted once more, to the mean of the selected voxels in years, which has the noise that
    averaging leaves. That fit's error is combined with the median's distance from its estimate, which is
    mostly the shrinkage that single voxels suffer.
    """
    reference = solution.design
    plain = replace(reference, image_columns=())
    average = [
        design.fixed.X @ beta + design.offset + part
        for design, part in zip((reference, subjects.design), years, strict=True)
    ]
    pooled = solve(
        Estimator(plain, solution.covariance.scaling), solution.settings, average[0][None], {}, solution.workers
    )
    if not pooled.has_fit[0]:
        return np.full(len(median), np.nan)
    table = _one_table(pooled, subjects, average[1][None], request)[0]
    return np.asarray(np.hypot(table["se"], table["delta_age"] - median))
