"""Evidence on a model's covariance, from the residuals of some voxels: missing random slopes and unequal variances."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mixedimg._distributions import log_f_tail
from mixedimg._types import Array
from mixedimg.analysis._describe import is_categorical, variables_of
from mixedimg.correction._adjust import adjust
from mixedimg.formula._design import Design, Grouping
from mixedimg.formula._values import as_factor, from_column
from mixedimg.lmm._blocks import few_level_factors, names_sites, subject_factor
from mixedimg.lmm._solution import Chunk, Solution

_MOST_VOXELS = 500
_MOST_SLOPES = 12  # columns of one term
_MOST_LEVELS = 60
_OFTEN = 0.1  # twice the share of voxels in which chance finds a slope
_NOTABLE_RATIO, _NOTABLE_P = 1.25, 0.01


class MissingSlope(NamedTuple):
    """Whether subjects differ in the effect of a term, beyond the model's random effects."""

    term: str
    share: float  # of the voxels where they do at p < 0.05; NaN if the subjects have too few scans to tell
    notable: bool


class Variances(NamedTuple):
    """How one factor's levels differ in the size of their residuals."""

    factor: str
    table: pd.DataFrame  # by level: the subjects, and each kind of residual's SD over that in the whole study
    p: dict[str, float]  # by kind of residual

    def notable(self) -> list[str]:
        """The kinds of residual in which they differ much, and beyond chance."""
        ratios = self.table.max() / self.table.min()
        return [kind for kind, p in self.p.items() if p < _NOTABLE_P and ratios[kind] > _NOTABLE_RATIO]


def _sample(solution: Solution) -> Array:
    return solution.sample(np.flatnonzero(solution.has_fit), _MOST_VOXELS)


def _adding(codes: Array) -> sparse.csr_array:
    """The (rows, levels) matrix that sums over each level's rows."""
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


class _OwnLines:
    """A least-squares fit for each subject at each voxel, to which columns are added one by one."""

    def __init__(self, chunk: Chunk, subjects: Grouping) -> None:
        self._weights = chunk.present * np.sqrt(chunk.solution.design.weights)
        self._codes, self._adding, self._basis = subjects.codes, _adding(subjects.codes), list[Array]()
        self.residuals, self.room = chunk.residuals() * self._weights, chunk.present.astype(float)
        self.add(subjects.U)

    def _sums(self, values: Array) -> Array:
        return np.asarray(values @ self._adding)[:, self._codes]

    def add(self, columns: Array) -> None:
        """Fit (rows, any) columns too. ``room`` is one less each row's leverage."""
        for column in columns.T:
            left = column * self._weights
            size = self._sums(left**2)
            for earlier in self._basis * 2:  # the second pass removes what rounding left of the first
                left = left - earlier * self._sums(earlier * left)
            length = self._sums(left**2)
            unit = left / np.sqrt(np.where(length > 1e-14 * size, length, np.inf))
            self._basis.append(unit)
            self.residuals, self.room = self.residuals - unit * self._sums(unit * self.residuals), self.room - unit**2

    def left(self) -> Array:
        """Each voxel's sum of squared residuals, and its degrees of freedom."""
        return np.array([np.sum(self.residuals**2, axis=1), np.round(self.room.sum(axis=1))])


def _slope_test(subjects: Grouping, columns: Array, chunk: Chunk) -> list[Array]:
    """The F test of subjects' own coefficients for these columns: its log p, and whether the model lacks any."""
    lines = _OwnLines(chunk, subjects)
    before = lines.left()
    lines.add(columns)
    squares, df = lines.left()
    added = before[1] - df - columns.shape[1]  # the population's coefficients are in the model
    known = (added > 0) & (df > 0)
    F = np.where(known, (before[0] - squares) / added / (squares / df), np.nan)
    return [log_f_tail(F, added, df), added > 0]


def missing_slopes(solution: Solution) -> list[MissingSlope]:
    """For each main effect that varies within subjects, and that their random effects do not cover."""
    design, found = solution.design, []
    if (subjects := subject_factor(design)) is None:
        return []
    first = np.unique(subjects.codes, return_index=True)[1][subjects.codes]
    formula = design.encoder.formula
    plain = {term[0] for term in formula.fixed.terms if len(term) == 1} - {*formula.reading(design.image_columns)}
    for term, positions in design.fixed.terms().items():
        columns = design.fixed.X[:, positions]
        if term not in plain or len(positions) > _MOST_SLOPES or np.array_equal(columns, columns[first]):
            continue
        load = len(design.rows) * (len(subjects.names) + len(positions) + 4)
        compute = partial(_slope_test, subjects, columns)
        log_p, lacking = solution.gather(compute, _sample(solution), "Checking slopes", load)
        log_p = log_p[~np.isnan(log_p)]
        if len(log_p):
            share = float(np.mean(log_p < np.log(0.05)))
            found.append(MissingSlope(term, share, share > _OFTEN and adjust(log_p, "fdr").min() < np.log(0.05)))
        elif lacking.any():
            found.append(MissingSlope(term, np.nan, False))
    return found


def _factors(design: Design) -> dict[str, pd.Categorical]:
    """The model's factors, and any column that is called a site, whether the model has it or not."""
    rows = design.table.iloc[design.rows]
    columns = {name: column for name, column in variables_of(design).items() if is_categorical(column)}
    columns |= {str(name): column for name, column in rows.items() if names_sites(str(name))}
    factors = {g.name: pd.Categorical.from_codes(g.codes, g.levels.map(str)) for g in few_level_factors(design)}
    for name, column in columns.items():
        factor = as_factor(from_column(column))
        factors[name] = pd.Categorical.from_codes(factor.codes, pd.Index(factor.levels)).remove_unused_categories()
    return {name: factor for name, factor in factors.items() if 1 < len(factor.categories) <= _MOST_LEVELS}


def _relative(residuals: Array, room: Array) -> Array:
    """Each row's squared residuals, in units of each voxel's variance, and what they should add up to: (2, rows)."""
    squares = residuals**2
    variances = squares.sum(axis=1, keepdims=True) / room.sum(axis=1, keepdims=True)
    known = variances > 0
    return np.array([np.sum(squares / variances, axis=0, where=known), np.sum(room, axis=0, where=known)])


def _residual_sizes(levels: Array, chunk: Chunk) -> Array:
    """`_relative` of the residuals about each level's mean, and of those about each subject's own line."""
    design, adding = chunk.solution.design, _adding(levels)
    departures, counts = chunk.departures(), np.maximum(chunk.present @ adding, 1)[:, levels]
    centred = (departures - (departures @ adding)[:, levels] / counts) * chunk.present * np.sqrt(design.weights)
    sizes = [_relative(centred, chunk.present * (1.0 - 1.0 / counts))]
    if (subjects := subject_factor(design)) is not None:
        lines = _OwnLines(chunk, subjects)
        sizes.append(_relative(lines.residuals, lines.room))
    return np.array(sizes)


def unequal_variances(solution: Solution) -> list[Variances]:
    """Compare the levels of each factor by Kruskal and Wallis's test, on one size of residuals for each subject.

    Those sizes are means over the voxels, so it does not matter how the voxels correlate.
    """
    from scipy.stats import kruskal

    design, found = solution.design, []
    subjects = subject_factor(design)
    units = np.arange(len(design.rows)) if subjects is None else subjects.codes
    load = len(units) * (6 + (0 if subjects is None else len(subjects.names)))
    for name, factor in _factors(design).items():
        compute = partial(_residual_sizes, pd.factorize(factor, use_na_sentinel=False)[0])
        sizes = sum(part for _, part in solution.sweep(compute, _sample(solution), "Checking variances", load))
        table, p = pd.DataFrame({"Subjects": pd.Series(units).groupby(factor, observed=True).nunique()}), {}
        for kind, (squares, room) in zip(("overall", "within subjects"), np.asarray(sizes), strict=False):
            sums = pd.DataFrame({"squares": squares, "room": room}).groupby([factor, units], observed=True).sum()
            sums = sums[sums["room"] > 1e-6]
            by_level = sums.groupby(level=0, observed=True)
            own = [(part["squares"] / part["room"]).round(9) for _, part in by_level]
            if len(own) > 1 and pd.concat(own).nunique() > 1:
                table[kind] = np.sqrt(by_level["squares"].sum() / by_level["room"].sum())
                p[kind] = float(kruskal(*own).pvalue)
        found.append(Variances(name, table, p))
    return found
