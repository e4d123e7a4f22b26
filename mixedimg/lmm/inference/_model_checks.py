"""Evidence on a model's covariance, from the residuals of some voxels: missing random slopes and unequal variances."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mixedimg._linalg import orthonormalise, transposed
from mixedimg._types import Array
from mixedimg.formula._design import Design, Grouping
from mixedimg.formula._values import as_factor, as_numbers, from_column, label
from mixedimg.lmm.estimation._solution import Chunk, Solution
from mixedimg.lmm.inference._blocks import few_level_factors, names_sites, subject_factor
from mixedimg.study._describe import is_categorical, variables_of

_MOST_VOXELS = 500
_MOST_SLOPES = 12  # columns of one term
_MOST_LEVELS = 60
_FEWEST_SUBJECTS = 5
_PRIOR_ROOM = 10.0  # degrees of freedom at the common variance, which steady each subject's own
_NOTABLE_RATIO, _NOTABLE_P = 1.25, 0.01


class MissingSlope(NamedTuple):
    """Whether subjects differ in the effect of a term, beyond the model's random effects."""

    term: str
    excess: float  # how much more of their residual variance their own slopes take than chance would, as a share
    p: float  # NaN if the subjects have too few scans to tell

    @property
    def notable(self) -> bool:
        """Whether that is beyond chance."""
        return self.p < _NOTABLE_P


class GroupVariances(NamedTuple):
    """How one factor's levels differ in the size of their residuals."""

    factor: str
    table: pd.DataFrame  # by level: the subjects, and each kind of residual's SD over that in the whole study
    p: dict[str, float]  # by kind of residual

    def notable(self) -> list[str]:
        """The kinds of residual in which they differ much, and beyond chance."""
        ratios = self.table.max() / self.table.min()
        return [kind for kind, p in self.p.items() if p < _NOTABLE_P and ratios[kind] > _NOTABLE_RATIO]


def _summed(solution: Solution, compute: Callable[[Chunk], Array], label: str, load: int) -> Array:
    """Over a sample of the voxels."""
    sample = solution.sample(np.flatnonzero(solution.has_fit), _MOST_VOXELS)
    return reduce(np.add, (part for _, part in solution.sweep(compute, sample, label, load)))


def _adding(codes: Array) -> sparse.csr_array:
    """The (rows, levels) matrix that sums over each level's rows."""
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


class _ResidualLines:
    """A least-squares fit for each subject at each voxel, to which columns are added one by one."""

    def __init__(self, chunk: Chunk, subjects: Grouping) -> None:
        self._weights = chunk.present * np.sqrt(chunk.precisions())
        self._codes = subjects.codes
        self._adding = _adding(subjects.codes)
        self._basis = list[Array]()
        self.residuals = chunk.residuals() * self._weights
        self.room = chunk.present.astype(float)
        self.add(subjects.U)

    def _sums(self, values: Array) -> Array:
        return np.asarray(values @ self._adding)[:, self._codes]

    def _new_part(self, column: Array) -> Array:
        """What each subject's fit leaves of a column."""
        left = column * self._weights
        size = self._sums(left**2)
        for earlier in self._basis * 2:  # the second pass removes what rounding left of the first
            left = left - earlier * self._sums(earlier * left)
        return np.where(self._sums(left**2) > 1e-14 * size, left, 0.0)

    def add(self, columns: Array) -> None:
        """Fit (rows, any) columns too. ``room`` is one less each row's leverage."""
        for column in columns.T:
            left = self._new_part(column)
            unit = left / np.sqrt(np.maximum(self._sums(left**2), 1e-300))
            self._basis.append(unit)
            self.residuals = self.residuals - unit * self._sums(unit * self.residuals)
            self.room = self.room - unit**2

    def remove_common(self, columns: Array) -> None:
        """Take out of the residuals an effect of these columns that all subjects share.

        Noisy subjects count less in its estimate, or their noise would show as a slope in all the others.
        """
        parts = np.stack([self._new_part(column) for column in columns.T], axis=2)
        weights = np.ones(len(self._codes))
        for _ in range(2):
            axes = orthonormalise(parts * weights[:, None])[0]
            common = transposed(axes) @ (axes @ (self.residuals * weights)[..., None])
            self.residuals = self.residuals - common[..., 0] / weights
            squares, room = _relative(self.residuals, self.room) @ self._adding + _PRIOR_ROOM
            weights = np.sqrt(room / squares)[self._codes]

    def left(self) -> tuple[Array, Array]:
        """The (voxels, subjects) sums of squared residuals, and their degrees of freedom."""
        return self.residuals**2 @ self._adding, np.round(self.room @ self._adding)


def _tail_inflation(chunk: Chunk) -> list[Array]:
    lines = _ResidualLines(chunk, chunk.solution.design.groupings[0])
    squares, room = lines.residuals**2, np.clip(lines.room, 0.0, 1.0)
    squares *= room.sum(axis=1, keepdims=True) / squares.sum(axis=1, keepdims=True)
    # A residual mixes its subject's errors, which hides part of their kurtosis; this is exact for intercepts.
    kurtosis = np.sum(squares**2 - 3.0 * room**2, axis=1) / np.sum(room**4 + room * (1.0 - room) ** 3, axis=1)
    return [np.fmax(1.0 + 0.5 * kurtosis * np.sum(room**2, axis=1) / room.sum(axis=1), 1.0)]


def tail_inflation(solution: Solution) -> Array:
    """How many times more an estimate of the residual variance varies than with normal errors (Box 1953)."""
    return solution.collect(_tail_inflation, "Weighing the tails", load=4 * len(solution.design.rows))[0]


def _slope_shares(subjects: Grouping, columns: Array, chunk: Chunk) -> Array:
    """For each subject, three sums over the voxels.

    They are of the share of its squared residuals that its own coefficients of these columns take, of the share that
    they take by chance, whatever the subject's variance, and of how many such coefficients the model lacks.
    """
    lines = _ResidualLines(chunk, subjects)
    lines.remove_common(columns)
    before, room = lines.left()
    lines.add(columns)
    after, left = lines.left()
    known = (left > 0) & (room > left) & (before > 0)
    taken, chance = (np.sum(1.0 - part, axis=0, where=known) for part in (after / before, left / room))
    return np.array([taken, chance, np.sum(room - left, axis=0)])


def _main_effects(design: Design) -> dict[str, Array]:
    """The columns of each one that is no image. A smooth stands for its variable."""
    encoder, terms = design.encoder, design.fixed.terms()
    found = {}
    for name, *others in encoder.formula.fixed.terms:
        if encoder.codings[name].smooths:
            variable = encoder.formula.variables[name].args[0]
            found[str(variable)] = as_numbers(encoder.scope.variable(variable))[design.rows, None]
        elif not others and name in terms and name not in encoder.given:
            found[name] = design.fixed.X[:, terms[name]]
    return found


def missing_slopes(solution: Solution) -> list[MissingSlope]:
    """For each main effect that varies within subjects, and that their random effects do not cover.

    The test is a t test over subjects, so it does not matter how the voxels correlate.
    """
    from scipy.stats import ttest_1samp

    design, found = solution.design, []
    if (subjects := subject_factor(design)) is None:
        return []
    first = np.unique(subjects.codes, return_index=True)[1][subjects.codes]
    for term, columns in _main_effects(design).items():
        if columns.shape[1] > _MOST_SLOPES or np.array_equal(columns, columns[first]):
            continue
        load = len(design.rows) * (len(subjects.names) + columns.shape[1] + 4)
        compute = partial(_slope_shares, subjects, columns)
        taken, chance, lacking = _summed(solution, compute, "Checking slopes", load)
        if np.count_nonzero(chance) >= _FEWEST_SUBJECTS:
            p = ttest_1samp((taken - chance)[chance > 0], 0.0, alternative="greater").pvalue
            found.append(MissingSlope(term=term, excess=taken.sum() / chance.sum() - 1.0, p=float(p)))
        elif lacking.any():
            found.append(MissingSlope(term=term, excess=np.nan, p=np.nan))
    return found


def _factors(design: Design) -> dict[str, pd.Categorical]:
    """The model's factors, and any column that is called a site, whether the model has it or not."""
    rows = design.table.iloc[design.rows]
    columns = {name: column for name, column in variables_of(design).items() if is_categorical(column)}
    sites = {str(name): column for name, column in rows.items() if names_sites(str(name)) and name not in columns}
    columns |= {name: column.map(label, na_action="ignore") for name, column in sites.items()}  # of any type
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
    design = chunk.solution.design
    adding = _adding(levels)
    departures = chunk.departures()
    counts = np.maximum(chunk.present @ adding, 1)[:, levels]
    centred = (departures - (departures @ adding)[:, levels] / counts) * chunk.present * np.sqrt(design.weights)
    sizes = [_relative(centred, chunk.present * (1.0 - 1.0 / counts))]
    if (subjects := subject_factor(design)) is not None:
        lines = _ResidualLines(chunk, subjects)
        sizes.append(_relative(lines.residuals, lines.room))
    return np.array(sizes)


def unequal_variances(solution: Solution) -> list[GroupVariances]:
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
        sizes = _summed(solution, compute, "Checking variances", load)
        table = pd.DataFrame({"Subjects": pd.Series(units).groupby(factor, observed=True).nunique()})
        p = {}
        for kind, (squares, room) in zip(("overall", "within subjects"), sizes, strict=False):
            sums = pd.DataFrame({"squares": squares, "room": room}).groupby([factor, units], observed=True).sum()
            sums = sums[sums["room"] > 1e-6]
            by_level = sums.groupby(level=0, observed=True)
            own = [(part["squares"] / part["room"]).round(9) for _, part in by_level]
            if len(own) > 1 and pd.concat(own).nunique() > 1:
                table[kind] = np.sqrt(by_level["squares"].sum() / by_level["room"].sum())
                p[kind] = float(kruskal(*own).pvalue)
        found.append(GroupVariances(factor=name, table=table, p=p))
    return found
