"""Figures of functional regression along tracts, after Figures 2 and 4 to 6 of Zhu et al. (2010)."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mixedimg._types import Array
from mixedimg.report._style import POINTS, classes_of, literal

_MOST_PANELS = 24
_HIGHEST = 12.0  # of minus log10 p, so that a pointwise spike does not flatten the corrected curve


def profiles_figure(
    tract: str, nodes: pd.Index, values: Array, curves: Array, measures: Sequence[str], groups: pd.Series | None
) -> Figure:
    """Every scan thinly and each group's mean thickly, before and after smoothing."""
    size = (10, 0.6 + 2.6 * len(measures))
    figure, axes = plt.subplots(
        len(measures), 2, figsize=size, layout="constrained", sharex=True, sharey="row", squeeze=False
    )
    classes = classes_of(pd.Series([""] * len(values)) if groups is None else groups)
    for (row, column), ax in np.ndenumerate(axes):
        for k, name in enumerate(classes.cat.categories):
            own = pd.DataFrame((values, curves)[column][(classes == name).to_numpy(), :, row])
            ax.plot(nodes, own.T, color=f"C{k % 10}", linewidth=0.5, alpha=float(np.clip(25 / len(values), 0.1, 0.6)))
            label = literal(f"{classes.name} = {name}") if row == column == 0 else None
            ax.plot(
                nodes,
                own.mean(),
                color="black" if groups is None else f"C{k % 10}",
                linewidth=2.2,
                zorder=3,
                label=label,
            )
        ax.set(ylabel=literal(measures[row]) * (column == 0), xlabel=literal(nodes.name) * (row == len(measures) - 1))
        ax.set_title(literal(f"{tract} {('measured', 'smoothed')[column]}".strip()) * (row == 0), fontsize=10)
    if groups is not None:
        figure.legend(loc="outside right upper", frameon=False)
    return figure


def coefficients_figure(bands: pd.DataFrame, tract: str, level: float) -> Figure:
    """A panel for each measure and coefficient."""
    keys = list(dict.fromkeys(key[:2] for key in bands.columns))[:_MOST_PANELS]
    columns = min(len(dict.fromkeys(name for _, name in keys)), 4)
    rows = -(-len(keys) // columns)
    figure = plt.figure(figsize=(max(3.0 * columns, 5.5), 2.3 * rows + 0.8), layout="constrained")
    for k, key in enumerate(keys):
        ax = figure.add_subplot(rows, columns, k + 1)
        own = bands[key]
        for suffix, alpha in (("_simultaneous", 0.18), ("", 0.3)):
            ax.fill_between(
                own.index, own[f"lower{suffix}"], own[f"upper{suffix}"], color="C0", alpha=alpha, linewidth=0
            )
        ax.plot(own["estimate"], color="C0")
        if key[1] != "(Intercept)":
            ax.axhline(0.0, color="0.3", linewidth=0.8)
        ax.set_title(literal(": ".join(key)), fontsize=10)
    figure.supxlabel(literal(bands.index.name), fontsize=10)
    figure.suptitle(
        literal(f"{tract}{': ' * bool(tract)}{level:.0%} bands, pointwise (dark) and simultaneous (light)"), fontsize=10
    )
    return figure


def covariance_figure(covariances: dict[str, pd.DataFrame], correlations: pd.DataFrame) -> Figure:
    """A matrix for each measure, and a curve for each pair."""
    count = len(covariances) + bool(correlations.shape[1])
    figure, axes = plt.subplots(1, count, figsize=(3.9 * count, 3.3), layout="constrained", squeeze=False)
    along = literal(correlations.index.name)
    for ax, (name, matrix) in zip(axes[0], covariances.items(), strict=False):
        limit = np.nanmax(np.abs(matrix.to_numpy()))
        figure.colorbar(
            ax.pcolormesh(matrix.columns, matrix.index, matrix, cmap="RdBu_r", vmin=-limit, vmax=limit),
            ax=ax,
            shrink=0.8,
        )
        ax.set(title=literal(f"Covariance of {name}"), xlabel=along, ylabel=along, aspect="equal")
    if correlations.shape[1]:
        for pair, values in correlations.items():
            axes[0, -1].plot(values, label=literal(pair))
        axes[0, -1].set(title="Correlation", xlabel=along, ylim=(-1, 1))
        axes[0, -1].legend(frameon=False, fontsize=8)
    return figure


def local_figure(local: pd.DataFrame, p: pd.Series, hypothesis: str) -> Figure:
    """A panel for each tract, the most significant first."""
    names = p.sort_values(kind="stable").index[:_MOST_PANELS]
    columns = min(len(names), 4)
    rows = -(-len(names) // columns)
    figure = plt.figure(figsize=(max(2.9 * columns, 7.0), 2.0 * rows + 1.3), layout="constrained")
    heights = -np.log10(local[["p", "p_corrected"]].clip(lower=1e-300))
    for k, name in enumerate(names):
        ax = figure.add_subplot(rows, columns, k + 1)
        own = heights if len(p) == 1 else heights.loc[name]
        ax.plot(own["p"], color="0.6", label=("pointwise" if k == 0 else ""))
        ax.plot(own["p_corrected"], color="C3", label=("corrected" if k == 0 else ""))
        ax.axhline(-np.log10(0.05), color="0.3", linestyle="--", linewidth=0.8)
        ax.set_ylim(0, 1.08 * np.clip(heights.max().max(), 2.0, _HIGHEST))
        ax.set_title(literal(f"{name[:28]}{': ' * bool(name)}global p = {p[name]:.2g}"), fontsize=9)
    figure.suptitle(literal(hypothesis), fontsize=11)
    figure.supxlabel(literal(local.index.names[-1]), fontsize=10)
    figure.supylabel("−log10 p", fontsize=10)
    figure.legend(loc="outside upper right", frameon=False, ncols=2, fontsize=9)
    return figure


def node_figure(covariate: pd.Series, values: pd.DataFrame, title: str) -> Figure:
    """Each measure against a covariate."""
    figure, axes = plt.subplots(
        1, values.shape[1], figsize=(3.6 * values.shape[1] + 0.5, 3.3), layout="constrained", squeeze=False
    )
    x = covariate.to_numpy() if pd.api.types.is_numeric_dtype(covariate) else [literal(value) for value in covariate]
    for ax, (name, y) in zip(axes[0], values.items(), strict=True):
        ax.scatter(x, y, **POINTS)
        ax.set(xlabel=literal(covariate.name), ylabel=literal(name))
    figure.suptitle(literal(title), fontsize=10)
    return figure
