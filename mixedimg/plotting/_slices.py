"""Axial slices of thresholded maps on an anatomical background."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from mixedimg._types import Array

_COLD_HOT = LinearSegmentedColormap.from_list(
    "cold_hot", ["#b0ffff", "#0080ff", "#1010a0", "#a01010", "#ff6000", "#ffff80"]
)


class Row(NamedTuple):
    """One map, on the background's grid, and the heights in millimetres at which to cut it."""

    label: str
    values: Array
    threshold: float
    unit: str
    heights: Sequence[float]


def slice_figure(rows: Sequence[Row], background: Any, title: str) -> Figure:
    """Warm colours are positive and cold ones negative. The background's axes must run right, forward and up."""
    anatomy, affine = background.get_fdata(), background.affine
    figure = Figure(
        figsize=(2.1 * len(rows[0].heights) + 2.2, 2.2 * len(rows) + 0.7), layout="constrained", facecolor="black"
    )
    figure.suptitle(title, color="white", fontsize=11)
    for row, axes in zip(rows, figure.subplots(len(rows), len(rows[0].heights), squeeze=False), strict=True):
        shown = np.ma.masked_where(~(np.abs(row.values) > row.threshold), row.values)
        limit = max(float(np.nanmax(np.abs(row.values))), row.threshold, 1e-12)
        for height, ax in zip(row.heights, axes, strict=True):
            k = round((height - affine[2, 3]) / affine[2, 2])
            ax.imshow(
                anatomy[:, :, k].T,
                cmap="gray",
                origin="lower",
                vmin=0,
                vmax=1.3 * anatomy.max(),
                interpolation="bicubic",
            )
            overlay = ax.imshow(
                shown[:, :, k].T, cmap=_COLD_HOT, origin="lower", vmin=-limit, vmax=limit, interpolation="nearest"
            )
            ax.text(
                0.02,
                0.0,
                f"z = {affine[2, 2] * k + affine[2, 3]:.0f} mm",
                color="white",
                fontsize=8,
                transform=ax.transAxes,
            )
            ax.set_axis_off()
        axes[0].text(0.04, 0.9, "L", color="white", fontsize=8, transform=axes[0].transAxes)
        axes[0].text(-0.05, 0.5, row.label, color="white", ha="right", va="center", transform=axes[0].transAxes)
        bar = figure.colorbar(overlay, ax=axes, shrink=0.8, aspect=14)
        bar.set_label(row.unit, color="white")
        bar.ax.tick_params(colors="white", labelsize=8)
    return figure
