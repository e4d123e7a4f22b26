"""Relates BLUPs to facts about the subjects: Table 5 and Figure 24 of Masaki (2014)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from mixedimg._errors import ModelError, suggestion
from mixedimg._types import Array
from mixedimg.analysis._subjects import subject_design, subject_table
from mixedimg.formula._design import Grouping
from mixedimg.formula._values import as_factor, from_column
from mixedimg.io._space import Grid, Space
from mixedimg.lmm._covariance import distinct
from mixedimg.lmm._effects import blups
from mixedimg.lmm._estimator import Settings
from mixedimg.lmm._fit import Fit
from mixedimg.lmm._identify import checked_estimator
from mixedimg.lmm._solution import Solution, solve
from mixedimg.maps._result import Maps

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _effect(solution: Solution, effect: str, group: str | None) -> tuple[Grouping, Array]:
    """A factor, and one column of its BLUPs: (voxels, levels)."""
    grouping = solution.design.grouping(group)
    names = distinct(grouping.names)
    if effect not in names:
        raise ModelError(f"{grouping.name} has no random effect {effect!r}. {suggestion(effect, names)}")
    position = [g.name for g in solution.design.groupings].index(grouping.name)
    return grouping, blups(solution)[position][..., names.index(effect)]


def regress_ranef(solution: Solution, space: Space, terms: str, effect: str, group: str | None) -> Fit | Maps:
    """Least squares on the BLUPs, with a row for each subject."""
    values, design = _effect(solution, effect, group)[1], subject_design(solution.design, group, terms, "BLUP")
    values = values if len(design.rows) == values.shape[1] else values[:, design.rows]
    found = solve(checked_estimator(design), Settings.choose(design), values, {}, solution.workers)
    if not found.has_fit.any():
        raise ModelError(f"The BLUPs of {effect} do not vary, because the fit puts their variance at zero.")
    return Maps(found, space) if isinstance(space, Grid) else Fit(found)


def ranef_by_figure(solution: Solution, color: str, effect: str, group: str | None) -> Figure:
    """One response's BLUPs against the subjects' means."""
    from mixedimg.plotting._ageing import ranef_groups_figure

    grouping, values = _effect(solution, effect, group)
    shades = as_factor(from_column(subject_table(solution.design, group, [color], average=False)[color]))
    means = pd.Series(solution.require_responses()[:][0]).groupby(grouping.codes).mean()
    points = pd.DataFrame(
        {"mean": means, "blup": values[0], "color": pd.Categorical.from_codes(shades.codes, pd.Index(shades.levels))}
    )
    return ranef_groups_figure(points, solution.design.response, effect, color)
