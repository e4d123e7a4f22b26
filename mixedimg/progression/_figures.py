"""Figures of progression scores, after Figures 5 to 11 and the supplement of Bilgel et al. (2016)."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mixedimg._types import Array
from mixedimg.report._style import POINTS, literal

_MOST_LINES, _MOST_PANELS, _MOST_BARS = 10, 12, 30
_SCORE = "Progression score"


def _subjects(ax: Any, x: Any, y: Any, subject: Any, colour: str | None = None) -> None:
    rows = pd.DataFrame({"x": np.asarray(x), "y": np.asarray(y), "subject": np.asarray(subject)}).sort_values("x")
    groups = [(colour or f"C{name % 10}", own[["x", "y"]].to_numpy()) for name, own in rows.groupby("subject")]
    ax.add_collection(
        LineCollection([line for _, line in groups], colors=[shade for shade, _ in groups], linewidths=0.8)
    )
    ax.scatter(rows["x"], rows["y"], c=[colour or f"C{name % 10}" for name in rows["subject"]], **POINTS | {"s": 8})


def _mean_of(response: str) -> str:
    return literal(f"Mean {response}" if len(response) < 25 else "Mean value")


def scores_figure(scans: pd.DataFrame, time: str, response: str) -> Figure:
    """The columns mean and score of ``scans`` over time, with a line for each subject."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharex=True)
    for ax, column, label in zip(axes, ("mean", "score"), (_mean_of(response), _SCORE), strict=True):
        _subjects(ax, scans["time"], scans[column], scans["subject"])
        ax.set(xlabel=literal(time), ylabel=label)
    return figure


def agreement_figure(scans: pd.DataFrame, subjects: pd.DataFrame, response: str) -> Figure:
    """Each subject's line and scores against a line through their scans' means."""
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.1), layout="constrained")
    groups = scans.dropna().sort_values("time").groupby("subject")
    mean = _mean_of(response)
    lines = {name: np.polyfit(own["time"], own["mean"], 1) for name, own in groups if own["time"].nunique() > 1}
    own = subjects.iloc[list(lines)]
    fitted = np.reshape(list(lines.values()), (-1, 2))
    panels = [
        (own["rate"], fitted[:, 0], "Rate", f"{mean}: rate"),
        (own["intercept"], fitted[:, 1], "Intercept", f"{mean}: intercept"),
        (groups.first()["score"], groups.first()["mean"], "Score at baseline", mean),
        (groups.last()["score"], groups.last()["mean"], "Score at the last visit", mean),
    ]
    for ax, (x, y, xlabel, ylabel) in zip(axes, panels, strict=True):
        ax.scatter(x, y, **POINTS)
        ax.set(xlabel=xlabel, ylabel=ylabel)
        ax.locator_params(nbins=5)
        if len(x) > 2 and np.ptp(x) > 1e-6 * np.abs(x).max() and np.ptp(y) > 0:
            r = np.corrcoef(x, y)[0, 1]
            ax.axline((np.mean(x), np.mean(y)), slope=r * np.std(y) / np.std(x), color="0.3", linewidth=1)
            ax.set_title(f"R² = {r**2:.2f}", fontsize=10)
    return figure


def bland_altman_figure(scores: pd.DataFrame) -> Figure:
    """For each two columns, their difference against their mean, with the mean difference and 1.96 SDs about it."""
    names = list(scores)
    size = len(scores.columns) - 1
    figure, axes = plt.subplots(
        size,
        size,
        figsize=(2.3 * size + 1.6, 1.8 * size + 1.4),
        layout="constrained",
        sharex=True,
        sharey=True,
        squeeze=False,
    )
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.remove()
            continue
        first, second = scores[names[row + 1]], scores[names[column]]
        difference = first - second
        ax.scatter((first + second) / 2, difference, **POINTS | {"s": 6})
        ax.axhline(difference.mean(), color="black", linewidth=1)
        for side in (-1.96, 1.96):
            ax.axhline(difference.mean() + side * difference.std(), color="C3", linewidth=1, linestyle="--")
    for k in range(size):
        axes[k, 0].set_ylabel(names[k + 1])
        axes[-1, k].set_xlabel(names[k])
    figure.supxlabel("Mean of the two scores", fontsize=10)
    figure.supylabel("The row's score less the column's", fontsize=10)
    return figure


def semivariogram_figure(table: pd.DataFrame, chosen: str) -> Figure:
    """The empirical points, and a curve for each further column."""
    figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
    ax.scatter(table.index, table["semivariance"], color="black", s=16, zorder=3, label="residuals")
    for name in table.columns[2:]:
        ax.plot([0, *table.index], [0, *table[name]], linewidth=2.5 if name == chosen else 1, label=name)
    ax.set(xlabel="Distance (mm)", ylabel="Semivariance", xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False)
    return figure


def _steepest(lines: pd.DataFrame, most: int) -> pd.Index:
    rise = lines["estimate"].groupby("region", sort=False).agg(lambda values: abs(values.iloc[-1] - values.iloc[0]))
    return rise.nlargest(most).index


def regions_figure(
    lines: pd.DataFrame, regions: pd.DataFrame, response: str, time: str | None, origin: float
) -> Figure:
    """The steepest regions' trajectories, with the first one's band, and their levels and slopes with limits.

    The axis is the score, unless it is a ``time``. Levels are at its ``origin``.
    """
    shown = regions.loc[_steepest(lines, _MOST_BARS)]
    figure, (left, *bars) = plt.subplots(
        1, 3, figsize=(12, max(3.8, 1 + 0.2 * len(shown))), layout="constrained", width_ratios=[1.8, 1, 1]
    )
    colours = [f"C{k}" if k < _MOST_LINES else "0.5" for k in range(len(shown))]
    for name, colour in zip(shown.index[:_MOST_LINES], colours, strict=False):
        left.plot(lines.loc[name, "estimate"], color=colour)
    first = lines.loc[shown.index[0]]
    left.fill_between(first.index, first["lower"], first["upper"], color="C0", alpha=0.2, linewidth=0)
    left.set(xlabel=literal(time or _SCORE), ylabel=_mean_of(response))
    level = literal(f"Level at {time} {origin:.3g}") if time else "Level at a score of 0"
    for ax, column, label in zip(bars, ("intercept", "slope"), (level, "Slope"), strict=True):
        ax.hlines(np.arange(len(shown)), shown[f"{column}_lower"], shown[f"{column}_upper"], colors=colours)
        ax.scatter(shown[column], np.arange(len(shown)), c=colours, s=20)
        ax.set(xlabel=label, ylim=(len(shown) - 0.5, -0.5), yticks=[])
        ax.locator_params("x", nbins=4)
    bars[0].set_yticks(np.arange(len(shown)), [literal(name)[:30] for name in shown.index], fontsize=8)
    return figure


def region_panels(
    lines: pd.DataFrame, scans: pd.DataFrame, scores: Array, subject: Array, response: str, time: str | None
) -> Figure:
    """A panel for each of the steepest regions."""
    names = _steepest(lines, _MOST_PANELS)
    columns = min(len(names), 4)
    rows = -(-len(names) // columns)
    figure = plt.figure(figsize=(2.9 * columns + 0.5, 2.4 * rows + 0.4), layout="constrained")
    for k, name in enumerate(names):
        ax = figure.add_subplot(rows, columns, k + 1)
        own = lines.loc[name]
        _subjects(ax, scores, scans[name], subject, "0.7")
        ax.plot(own["estimate"], color="C0")
        ax.fill_between(own.index, own["lower"], own["upper"], color="C0", alpha=0.3, linewidth=0, zorder=3)
        ax.set_title(literal(name)[:35], fontsize=10)
    figure.supxlabel(literal(time or _SCORE), fontsize=10)
    figure.supylabel(_mean_of(response), fontsize=10)
    return figure
