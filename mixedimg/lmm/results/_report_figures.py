"""The figures that only a report has: the fit of each scan, and the data at a test's peaks."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mixedimg.lmm.results._figures import draw_trajectories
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
    """A panel for each peak, by its title."""
    size = (3.4 * len(peaks) + 2.2, 3.2)
    figure, axes = plt.subplots(1, len(peaks), figsize=size, layout="constrained", squeeze=False)
    legend: dict[str, Any] = {}
    for ax, (title, trajectories) in zip(axes[0], peaks.items(), strict=True):
        legend |= draw_trajectories(ax, trajectories)
        ax.set_title(literal(title), fontsize=10)
    figure.legend(list(legend.values()), list(legend), loc="outside right upper", frameon=False, fontsize=9)
    return figure
