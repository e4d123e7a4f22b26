"""Estimated marginal means and slopes, as in R's emmeans (Searle, Speed and Milliken 1980)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedimg._distributions import log_f_tail, log_holm, log_tukey_tail
from mixedimg._errors import ModelError, choice, listing, require_level
from mixedimg._types import Array
from mixedimg.formula._values import label
from mixedimg.inference._evidence import CorrectionBasis, WaldStatistics
from mixedimg.inference._hypothesis_test import HypothesisTest
from mixedimg.io.images._space import Single, Space
from mixedimg.lmm.estimation._solution import Chunk, Solution
from mixedimg.lmm.inference._default_basis import robust_test
from mixedimg.lmm.inference._hypothesis_tests import T_COLUMNS, FittedRestriction, by_default, t_tests, tabulate
from mixedimg.lmm.inference._reference_grid import ReferenceGrid
from mixedimg.lmm.inference._wald import DDF, Restriction, ddf_method, wald_tests


def _names(given: str | Sequence[str] | None) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


def _weighted_rows(grid: ReferenceGrid, weights: Array, chunk: Chunk) -> Array:
    # Weigh first and drop aliased columns after: a difference may be estimable where its parts are not.
    fixed = grid.design.fixed
    full = weights @ grid.rows(chunk)
    return np.concatenate([fixed.reduce(full[..., :-1], fixed.names + fixed.aliased), full[..., -1:]], axis=-1)


def _adjusted(t: Array, df: Array, n_means: int, adjust: str) -> Array:
    """The log p of pairs whose family lies along the last axis."""
    if adjust == "tukey":
        return log_tukey_tail(t, n_means, df)
    log_p = log_f_tail(t**2, 1, df)
    return log_holm(log_p) if adjust == "holm" else log_p


def _suffix(adjust: str) -> str:
    return "" if adjust == "none" else f", {adjust.title()}-adjusted"


class _RobustPairs:
    """What the corrections of pairs rest on: each one's robust test, adjusted for its family as its own p is."""

    def __init__(self, fitted: FittedRestriction, estimable: Array, n_means: int, adjust: str) -> None:
        self._fitted = fitted
        self._estimable = estimable
        self._n_means = n_means
        self._adjust = adjust
        self._found: dict[int, CorrectionBasis] = {}

    def _unadjusted(self, k: int) -> CorrectionBasis:
        if k not in self._found:
            self._found[k] = robust_test(self._fitted.solution, self._fitted.restriction.row(k), self._estimable[:, k])
        return self._found[k]

    def test(self, k: int) -> CorrectionBasis:
        """Of pair ``k``. Only Holm's method needs the others of its family."""
        own = self._unadjusted(k)
        size = math.comb(self._n_means, 2)
        family = range(k - k % size, k - k % size + size) if self._adjust == "holm" else [k]
        members = [j for j in family if self._estimable[:, j].any()]
        t = np.hstack([self._unadjusted(j).statistics.stat for j in members])
        df = np.hstack([self._unadjusted(j).statistics.df for j in members])
        log_p = _adjusted(t, np.nan_to_num(df, nan=1.0), self._n_means, self._adjust)[:, members.index(k)]
        suffix = _suffix(self._adjust)
        return own._replace(log_p=log_p, method=own.method + suffix, account=own.account + suffix)


class MarginalMeans:
    """Marginal means or slopes, from ``emmeans`` or ``emtrends``.

    Attributes
    ----------
    table
        For one response, a DataFrame by level with estimate, se, df, lower, upper, t and p. For maps, a
        dictionary of :class:`HypothesisTest` by level. What the data cannot estimate is NaN.
    """

    def __init__(
        self,
        solution: Solution,
        space: Space,
        specs: str | Sequence[str] | None,
        by: str | Sequence[str] | None,
        at: Mapping[str, Any] | None,
        slope: str | None,
        ddf: str | None,
        level: float,
    ) -> None:
        require_level(level)
        self._solution = solution
        self._space = space
        self._by = _names(by)
        self._ddf = ddf_method(solution.design, solution.settings, ddf)
        self._named = ddf is not None
        names = self._by + _names(specs)[::-1]  # as in emmeans, the first factor varies fastest
        self._grid = ReferenceGrid(solution.design, names, at or {}, slope)
        self._cells = [(cell[: len(self._by)], cell[len(self._by) :][::-1]) for cell in self._grid.shown]
        labels = [" ".join(map(label, group + cell)) or "overall" for group, cell in self._cells]
        statistics, fitted = self._test_weights(np.eye(len(labels)))
        tests = t_tests(statistics, labels, DDF[self._ddf], space, fitted)
        tests = tests if self._named else [by_default(test) for test in tests]
        index = _index([group + cell for group, cell in self._cells], self._by + _names(specs))
        self.table = tabulate(tests, index, T_COLUMNS, space)
        if isinstance(space, Single):
            for position, name in enumerate(("lower", "upper")):
                self.table.insert(3 + position, name, [test.confint(level)[position] for test in tests])

    def _test_weights(self, weights: Array) -> tuple[WaldStatistics, FittedRestriction]:
        solution = self._solution
        restriction = Restriction(partial(_weighted_rows, self._grid, weights))
        load = max(len(self._grid.cells), len(weights) * (solution.covariance.size + 1)) * solution.estimator.p
        return wald_tests(solution, self._ddf, [restriction], load=load)[0], FittedRestriction(solution, restriction)

    def pairs(self, adjust: str = "tukey") -> pd.DataFrame | dict[Hashable, HypothesisTest]:
        """The difference between each two levels, within each level of ``by``.

        Parameters
        ----------
        adjust
            ``"tukey"``, ``"holm"`` or ``"none"``: how p is adjusted for the number of pairs (not of voxels).

        Returns
        -------
        For one response, a DataFrame by pair with estimate, se, df, t and p. For maps, a dictionary of
        :class:`HypothesisTest`. A pair is labelled like ``"AD - HC"``.
        """
        adjust = choice("adjust", adjust, ["tukey", "holm", "none"])
        families = len({group for group, _ in self._cells})
        size = len(self._cells) // families
        if size < 2:
            raise ModelError("There is only one mean, and so no pair; name a factor, or give several values with at=.")
        pairs = [pair for f in range(families) for pair in itertools.combinations(range(f * size, (f + 1) * size), 2)]
        identity = np.eye(len(self._cells))
        names = [" ".join(map(label, cell)) for _, cell in self._cells]
        statistics, fitted = self._test_weights(np.array([identity[a] - identity[b] for a, b in pairs]))
        family_shape = len(statistics.stat), families, -1
        log_p = _adjusted(statistics.stat.reshape(family_shape), statistics.df.reshape(family_shape), size, adjust)
        keys = [(*self._cells[a][0], f"{names[a]} - {names[b]}") for a, b in pairs]
        method = DDF[self._ddf] + _suffix(adjust)
        source = fitted if adjust == "none" or size == 2 else "Only pairs with adjust='none'"
        tests = t_tests(
            statistics,
            [" ".join(map(label, key)) for key in keys],
            method,
            self._space,
            source,
            log_p.reshape(statistics.stat.shape),
        )
        if not self._named:
            robust = _RobustPairs(fitted, ~np.isnan(statistics.stat), size, adjust)
            tests = [replace(test, _robust=partial(robust.test, k)) for k, test in enumerate(tests)]
        return tabulate(tests, _index(keys, [*self._by, "contrast"]), T_COLUMNS, self._space)

    def __repr__(self) -> str:
        if isinstance(self._space, Single):
            return str(self.table.to_string())
        return f"<marginal {'means' if self._grid.slope is None else 'slopes'} as maps, for {listing(self.table)}>"


def _index(keys: list[tuple[Any, ...]], names: list[str]) -> pd.Index:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(keys, names=names)
    return pd.Index([key[0] for key in keys], name=names[0]) if names else pd.Index(["overall"])
