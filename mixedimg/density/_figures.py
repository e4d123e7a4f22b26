"""Figures of density regression, after Figures 2 to 5 of Kim et al. (2016)."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mixedimg._types import Array
from mixedimg.report._style import classes_of, literal

_MOST_REGIONS, _MOST_TERMS = 40, 4


def _curve(ax: Any, table: pd.DataFrame, name: Any, colour: Any, label: str | None, categorical: bool) -> None:
    y, lower, upper = (table[key].to_numpy() for key in (name, f"{name}_lower", f"{name}_upper"))
    if categorical:
        shift = 0.04 * len(ax.containers)
        ax.errorbar(
            np.arange(len(y)) + shift,
            y,
            [y - lower, upper - y],
            fmt="o-",
            color=colour,
            linewidth=1,
            markersize=4,
            label=label,
        )
        ax.set_xticks(range(len(y)), [literal(level) for level in table.index])
        ax.set_xlim(-0.4, len(y) - 0.4)
    else:
        ax.fill_between(table.index, lower, upper, color=colour, alpha=0.2, linewidth=0)
        ax.plot(table.index, y, color=colour, label=label)


def curves_figure(
    covariate: str, probabilities: pd.DataFrame, centiles: pd.DataFrame, moments: pd.DataFrame, *, categorical: bool
) -> Figure:
    """Each table has its estimates, and then their lower and upper limits."""
    figure = plt.figure(figsize=(11, 6.2), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[1.3, 1], squeeze=False)[:, 0]
    for ax, table, title in zip(
        top.subplots(1, 2), (probabilities, centiles), ("Mixing probabilities", "Centiles"), strict=True
    ):
        names = table.columns[: table.shape[1] // 3]
        for k, name in enumerate(names):
            colour = f"C{k % 10}" if table is probabilities else plt.get_cmap("viridis")(0.9 * k / len(names))
            _curve(ax, table, name, colour, f"{name:.1%}" if table is centiles else f"component {name}", categorical)
        ax.set(title=title, xlabel=literal(covariate))
        ax.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    for ax, name in zip(bottom.subplots(1, 4), moments.columns, strict=False):
        _curve(ax, moments, name, "C0", None, categorical)
        ax.set(title=name.capitalize().replace("Kurt", "Excess kurt"), xlabel=literal(covariate))
    return figure


def densities_figure(
    column: pd.Series, edges: Array, counts: Array, values: Array, fitted: pd.DataFrame, normalised: bool
) -> Figure:
    """For each class of a covariate, the mean of its scans' histograms and of their fitted densities."""
    figure, ax = plt.subplots(figsize=(7.5, 3.6), layout="constrained")
    classes = classes_of(column)
    heights = counts / np.diff(edges) / np.maximum(values, 1)[:, None]
    for k, name in enumerate(classes.cat.categories):
        if (own := (classes == name).to_numpy() & (values > 0)).any():
            ax.stairs(heights[own].mean(axis=0), edges, color=f"C{k % 10}", alpha=0.6)
            ax.plot(
                fitted.columns,
                fitted[own].mean(),
                color=f"C{k % 10}",
                linewidth=2,
                label=literal(f"{column.name} = {name}"),
            )
    ax.set(xlabel="Normalised value" if normalised else "Value", ylabel="Density", xlim=edges[[0, -1]])
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def regions_figure(tests: dict[str, pd.DataFrame]) -> Figure:
    """A panel for each term, with the regions that are most significant for any."""
    shown = dict(list(tests.items())[:_MOST_TERMS])
    names = (
        pd.concat([table["p_uncorrected"] for table in shown.values()], axis=1)
        .min(axis=1)
        .sort_values()
        .index[:_MOST_REGIONS]
    )
    size = (2.5 + 3.2 * len(shown), 1.6 + 0.22 * len(names))
    figure, axes = plt.subplots(1, len(shown), figsize=size, layout="constrained", sharey=True, squeeze=False)
    for ax, (term, table) in zip(axes[0], shown.items(), strict=True):
        for column, marker, label in (("p", "o", "distribution"), ("p_mean", "x", "mean")):
            heights = -np.log10(table.loc[names, column].clip(lower=1e-300))
            ax.scatter(heights, np.arange(len(names)), marker=marker, label=label if ax is axes[0, 0] else None)
        ax.axvline(-np.log10(0.05), color="0.3", linestyle="--", linewidth=0.8)
        ax.set(title=literal(term), xlabel="−log10 corrected p", ylim=(len(names) - 0.5, -0.5))
    axes[0, 0].set_yticks(range(len(names)), [literal(name)[:40] for name in names], fontsize=8)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure
