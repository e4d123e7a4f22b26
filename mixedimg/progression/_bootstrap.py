"""The bootstrap over subjects (section 2.6), and the regional comparisons that rest on it (section 2.10)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from mixedimg._errors import ConvergenceWarning, DataError, MixedimgError, counted, require_level, suggestion, warn
from mixedimg._linalg import transposed
from mixedimg._types import Array
from mixedimg.analysis._study import Study
from mixedimg.execution._chunks import run_chunks
from mixedimg.io._atlas import read_atlas
from mixedimg.io._image import Reference
from mixedimg.io._space import Regions
from mixedimg.progression._em import Data, Model, Parameters, score_moments
from mixedimg.progression._search import whitened
from mixedimg.progression._spatial import Layout
from mixedimg.progression._state import Standardised, State, anchor, time_scale, visits_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BATCH = 25  # samples that are fitted together
_TOLERANCE = 1e-4  # of the log-likelihood, which leaves an estimate about a hundredth of its error from the optimum


class Samples(NamedTuple):
    """Each has the resamples on its first axis."""

    slope: Array
    intercept: Array
    scores: Array
    lines: Array
    converged: Array


def resample(study: Study, state: State, resamples: int, seed: int) -> Samples:
    """Fit samples of the subjects, drawn with replacement. Every subject is scored by every fit."""
    values, visits = Standardised.of(state.responses), visits_of(study.design)
    data, everywhere, count = values.data(state.used), Data(values.Z, values.weights), len(visits.baseline)
    if state.correlation != "none" and state.points is not None:
        whitener = Layout(state.points[state.used], state.neighbours).whitener(
            state.correlation, state.rho, study.workers
        )
        data = whitened(data.Z, 2.0 * np.log(state.noise_sd / values.scale)[state.used], whitener)

    def work(part: slice) -> Samples:
        draws = (np.random.default_rng([seed, k]).integers(count, size=count) for k in range(part.start, part.stop))
        weights = np.array([np.bincount(draw, minlength=count) for draw in draws], float)
        model, size = Model(data, visits, weights), len(weights)
        # A variance that is exactly zero would stay so.
        L = np.linalg.cholesky(state.L @ state.L.T + 0.01 * np.eye(2))
        start = model.regress(state.scores[None], state.score_sd[None] ** 2)
        found = model.fit(Parameters(*start, np.tile(state.m, (size, 1)), np.tile(L, (size, 1, 1))), _TOLERANCE)
        p = model.unpack(found.x)
        e = model.expect(p)[0]
        scores, variance = score_moments(visits, p.m, p.L, e)
        shift, scale = anchor(visits, scores, weights, scores @ (state.scores - state.scores.mean()))
        scores, lines = (scores - shift) * scale, transposed(p.m[..., None] + p.L @ e.mean)
        lines[..., 1] -= shift
        final = Model(everywhere, visits, weights)
        a, b, _ = final.regress(scores, variance * scale**2)
        known = np.where(final.count > 1, values.scale, np.nan)
        maps = ((a * known).astype(np.float32), (b * known + values.centre).astype(np.float32))
        return Samples(*maps, scores, lines * scale[..., None], found.converged)

    samples = Samples(*run_chunks(study.workers, work, resamples, _BATCH, "Bootstrap", "resamples"))
    if stalled := int(np.sum(~samples.converged)):
        warn(f"In {counted(stalled, 'resample')} EM stopped before it reached an optimum.", ConvergenceWarning)
    return samples


def _limits(samples: Array, level: float) -> tuple[Array, Array]:
    require_level(level)
    known = np.isfinite(samples).any(axis=0)
    quantile = np.quantile if np.isfinite(samples[:, known]).all() else np.nanquantile
    limits = np.full((2, *samples.shape[1:]), np.nan)
    limits[:, known] = quantile(samples[:, known], [0.5 - 0.5 * level, 0.5 + 0.5 * level], axis=0)
    return limits[0], limits[1]


def in_years(study: Study, lines: Array) -> dict[str, Array]:
    """The paper's ``alpha`` and ``beta``, from lines over standardised times."""
    centre, scale = time_scale(study.design)
    return {"rate": lines[..., 0] / scale, "intercept": lines[..., 1] - lines[..., 0] * centre / scale}


class ProgressionBootstrap:
    """The result of :meth:`ProgressionScore.bootstrap`. Its limits are percentiles.

    Where a method takes an ``atlas`` and its ``labels``, they are as for :func:`region_means`. Biomarkers in a
    table are regions already, and need none.
    """

    def __init__(self, study: Study, state: State, samples: Samples) -> None:
        self._study, self._state, self._samples = study, state, samples

    def __repr__(self) -> str:
        return f"<ProgressionBootstrap of {counted(len(self._samples.scores), 'resample')}>"

    def confint(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Lower and upper limits of the ``"slope"``, the ``"intercept"``, the ``"scores"`` and the ``"subjects"``.

        Those of scores and subjects cover the uncertainty of the model alone, not that of the subject's own scans.
        """
        design, samples, wrap = self._study.design, self._samples, self._study.space.wrap
        lines = {name: _limits(values, level) for name, values in in_years(self._study, samples.lines).items()}
        sides = [
            {
                "slope": wrap(slope),
                "intercept": wrap(intercept),
                "scores": pd.Series(scores, design.index),
                "subjects": pd.DataFrame({name: pair[k] for name, pair in lines.items()}, design.groupings[0].levels),
            }
            for k, (slope, intercept, scores) in enumerate(
                zip(*(_limits(part, level) for part in samples[:3]), strict=True)
            )
        ]
        return {name: (lower, sides[1][name]) for name, lower in sides[0].items()}

    def _regional(self, atlas: Any, labels: Any) -> tuple[pd.Index, Array, Array, Array]:
        """The regions, their mean slopes and intercepts in the fit and then in each sample, and their scans' means."""
        space, state = self._study.grid, self._state
        if atlas is None and not isinstance(space, Regions):
            raise DataError("This needs an atlas of regions.")
        if isinstance(space, Regions) and atlas is None:
            codes, names = np.arange(len(state.slope)), space.names[space.mask].rename("region")
        else:
            codes, names = read_atlas(atlas, labels, Reference(space, "the scans")).regions()
        codes = np.where(np.isfinite(state.slope), codes, -1)
        present = np.unique(codes[codes >= 0])

        def means(values: Array) -> Array:
            return np.asarray(pd.DataFrame(values.T).groupby(codes).mean().loc[present], float).T

        slope, intercept = (
            np.vstack([means(own[None]), means(others)])
            for own, others in ((state.slope, self._samples.slope), (state.intercept, self._samples.intercept))
        )
        return names[present], slope, intercept, means(state.responses.T)

    def regions(self, atlas: Any = None, *, labels: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Each region's mean ``slope``, and its mean ``intercept``: the level at a score of zero. Both have limits."""
        names, slope, intercept, _ = self._regional(atlas, labels)
        columns: dict[str, Array] = {}
        for name, values in (("slope", slope), ("intercept", intercept)):
            columns |= dict(
                zip([name, f"{name}_lower", f"{name}_upper"], [values[0], *_limits(values[1:], level)], strict=True)
            )
        return pd.DataFrame(columns, names)

    def trajectories(
        self, atlas: Any = None, *, labels: Any = None, scores: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Eq. 19: each region's ``estimate``, ``lower`` and ``upper`` at some ``scores``, or over their range."""
        names, slope, intercept, _ = self._regional(atlas, labels)
        at = (
            np.linspace(self._state.scores.min(), self._state.scores.max(), 25)
            if scores is None
            else finite_scores(scores)
        )
        lines = (intercept[..., None] + slope[..., None] * at).reshape(len(slope), -1)
        columns = dict(zip(["estimate", "lower", "upper"], [lines[0], *_limits(lines[1:], level)], strict=True))
        return pd.DataFrame(columns, pd.MultiIndex.from_product([names, at], names=["region", "score"]))

    def test(
        self, region: Any, atlas: Any = None, *, labels: Any = None, at: float | None = None, level: float = 0.95
    ) -> pd.Series:
        """Compare a region with the highest other: by its level ``at`` a score (Eq. 20), or else its slope (Eq. 21).

        The result has the ``difference``, its ``lower`` and ``upper`` limits, the two-sided ``p``, and ``p_highest``
        for the one-sided claim that the region is the highest. The limits are the paper's, and lie too low where
        several others tie for the top; ``p`` allows for that.
        """
        names, slope, intercept, _ = self._regional(atlas, labels)
        matches = np.flatnonzero(names.map(str) == str(region))
        if not len(matches) or len(names) < 2:
            raise DataError(f"{region!r} must be one of two or more regions. {suggestion(str(region), names)}")
        values = slope if at is None else intercept + slope * finite_scores([at])[0]
        leads = values[:, matches[:1]] - np.delete(values, matches[0], axis=1)
        T = np.fmin.reduce(leads, axis=1)
        drawn = T[1:][known := np.isfinite(T[1:])]
        # To lie below the best of many is easy, so that side is judged by the largest error of any lead.
        largest = np.fmax.reduce(leads[1:][known] - leads[0], axis=1)
        below, above = ((1 + np.sum(side)) / (1 + len(drawn)) for side in (drawn <= 0, largest >= -T[0]))
        lower, upper = (limit.item() for limit in _limits(drawn[:, None], level))
        found = {
            "difference": T[0],
            "lower": lower,
            "upper": upper,
            "p": min(2 * below, 2 * above, 1.0),
            "p_highest": below,
        }
        return pd.Series(found, name=names[matches[0]])

    def plot(self, atlas: Any = None, *, labels: Any = None, level: float = 0.95) -> Figure:
        """The regions' trajectories, and their levels and slopes side by side: Figures 9 and 11 of the paper."""
        from mixedimg.plotting._progression import regions_figure

        options = {"labels": labels, "level": level}
        return regions_figure(
            self.trajectories(atlas, **options), self.regions(atlas, **options), self._study.design.response
        )

    def plot_regions(self, atlas: Any = None, *, labels: Any = None, level: float = 0.95) -> Figure:
        """Each region's trajectory and band over its scans, for the twelve steepest: Figure 10 of the paper."""
        from mixedimg.plotting._progression import region_panels

        (names, _, _, observed), design = self._regional(atlas, labels), self._study.design
        lines, scans = self.trajectories(atlas, labels=labels, level=level), pd.DataFrame(observed, columns=names)
        return region_panels(lines, scans, self._state.scores, design.groupings[0].codes, design.response)


def finite_scores(scores: Any) -> Array:
    """One or more scores that the user gave."""
    try:
        values = np.atleast_1d(np.asarray(scores, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise MixedimgError(f"Expected one or more finite scores, not {scores!r}.")
    return values
