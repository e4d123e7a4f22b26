"""A forest plot: each region's estimate with its confidence limits."""

from __future__ import annotations

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mixedimg._types import Array
from mixedimg.report._style import COLD, WARM, literal

_MOST_REGIONS = 200


def forest_figure(panels: Mapping[str, pd.DataFrame], found: Array, title: str, null: float = 0.0) -> Figure:
    """A panel for each table of estimate, lower, upper and p by region. Those ``found`` are in colour.

    ``null`` is the estimate that means no effect.
    """
    first = next(iter(panels.values()))
    shown = np.sort(np.argsort(first["p"].fillna(2.0).to_numpy(), kind="stable")[:_MOST_REGIONS])
    size = 3.5 + 3.6 * len(panels), 1.4 + 0.17 * len(shown)
    figure, axes = plt.subplots(1, len(panels), figsize=size, layout="constrained", sharey=True, squeeze=False)
    rows = np.arange(len(shown))
    for ax, (label, table) in zip(axes[0], panels.items(), strict=True):
        estimate, lower, upper = table.iloc[shown][["estimate", "lower", "upper"]].to_numpy().T
        colours = list(np.where(found[shown], np.where(estimate > null, WARM, COLD), "0.55"))
        for row in rows[::2]:
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
        ax.axvline(null, color="0.3", linewidth=0.8)
        ax.hlines(rows, lower, upper, colours, linewidth=1.3)
        ax.scatter(estimate, rows, 16, colours, zorder=3)
        ax.set(xlabel=f"{label}, with 95% limits", ylim=(len(shown) - 0.5, -0.5))
        ax.tick_params(axis="x", labeltop=len(shown) > 30, labelsize=8)
        ax.locator_params(axis="x", nbins=5)
    axes[0, 0].set_yticks(rows, [literal(name)[:50] for name in first.index[shown]], fontsize=8)
    which = f"; the {len(shown)} smallest p of {len(first):,} regions" if len(shown) < len(first) else ""
    figure.suptitle(literal(f"{title} in colour{which}"), fontsize=11)
    return figure
