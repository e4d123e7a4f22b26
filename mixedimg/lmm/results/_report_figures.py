"""The figures that only a report has: the fit of each scan, and the data at a test's peaks."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mixedimg.lmm.results._figures import draw_population, draw_trajectories
from mixedimg.lmm.results._trajectories import Trajectories
from mixedimg.report._style import POINTS, literal


def scans_figure(scans: pd.DataFrame) -> Figure:
    """The size of each scan's residuals, in the table's order."""
    figure, ax = plt.subplots(figsize=(9, 2.6), layout="constrained")
    flagged = scans["stands_out"].to_numpy()
    position = np.arange(len(scans))
    ax.scatter(position[~flagged], scans["rms"][~flagged], color="0.35", **POINTS)
    ax.scatter(position[flagged], scans["rms"][flagged], color="#d84010", s=24)
    for k in np.argsort(-scans["rms"].fillna(0).to_numpy())[: min(flagged.sum(), 8)]:
        where = (position[k], scans["rms"].iloc[k])
        ax.annotate(literal(scans.index[k]), where, (4, 0), textcoords="offset points", fontsize=8, va="center")
    ax.set(xlabel="Scan, in the table's order", ylabel="RMS scaled residual", ylim=(0, 1.2 * scans["rms"].max()))
    return figure


def peaks_figure(peaks: dict[str, Trajectories]) -> Figure:
    """A column for each peak, by its title: all data, and below them the population alone on its own scale."""
    rows = 1 + any(trajectories.population for trajectories in peaks.values())
    size = (3.4 * len(peaks) + 2.4, 0.4 + 2.6 * rows)
    figure, axes = plt.subplots(rows, len(peaks), figsize=size, layout="constrained", squeeze=False, sharex="col")
    legend: dict[str, Any] = {}
    for column, (title, trajectories) in zip(axes.T, peaks.items(), strict=True):
        legend |= draw_trajectories(column[0], trajectories)
        column[0].set_title(literal(title), fontsize=10)
        for ax in column[1:]:
            draw_population(ax, trajectories)
            column[0].set_xlabel("")
    figure.legend(list(legend.values()), list(legend), loc="outside right upper", frameon=False, fontsize=9)
    return figure
