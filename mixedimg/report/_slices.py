"""Slices of maps on an anatomical background. They are cut in world coordinates, so any grid comes out upright."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from scipy import ndimage

from mixedimg._types import Array
from mixedimg.report._style import literal

COLD_HOT = LinearSegmentedColormap.from_list(
    "cold_hot",
    [(0, "#b0ffff"), (0.25, "#0080ff"), (0.4999, "#2030c0"), (0.5001, "#c02010"), (0.75, "#ff7000"), (1, "#ffff80")],
)
_PIXELS = 260  # along the longest side of a slice


class Layer(NamedTuple):
    """A volume and its affine."""

    values: Array
    affine: Array


class Scale(NamedTuple):
    """The colours of a map."""

    low: float
    high: float
    colours: Any = COLD_HOT
    opaque_from: float = 0.0  # smaller values fade

    @classmethod
    def around(cls, centre: float, values: Array) -> Scale:
        """Warm above the centre and cold below it, so that a few extreme values do not set the range."""
        known = np.abs(values[np.isfinite(values)] - centre)
        reach = (float(np.quantile(known, 0.99)) if len(known) else 0.0) or 1.0
        return cls(low=centre - reach, high=centre + reach, colours="RdBu_r")

    @classmethod
    def spanning(cls, values: Array) -> Scale:
        """For values with no natural centre."""
        low, high = np.nanquantile(values, [0.005, 0.995])
        return cls(low=float(low), high=float(high), colours="viridis")

    def opacity(self, values: Array) -> Array:
        """Zero where a value is NaN."""
        shown = np.minimum(np.abs(values) / self.opaque_from, 1.0) ** 2 if self.opaque_from else 0.0 * values + 1.0
        return np.nan_to_num(shown)


class Row(NamedTuple):
    """One map, NaN where it is not shown, and where to cut it: pairs of a world axis and a position."""

    label: str
    layer: Layer
    scale: Scale
    unit: str
    cuts: Sequence[tuple[int, float]]


def colour_bar(figure: Figure, axes: Any, scale: Scale, unit: str) -> None:
    """For one row of a dark figure."""
    colours = ScalarMappable(Normalize(scale.low, scale.high), scale.colours)
    bar = figure.colorbar(colours, ax=axes, shrink=0.85, aspect=14, pad=0.01)
    bar.set_label(literal(unit), color="white")
    bar.ax.tick_params(colors="white", labelsize=8)
    bar.ax.yaxis.get_offset_text().set_color("white")


def bounds(inside: Array, affine: Array) -> Array:
    """The (2, 3) lowest and highest world coordinates of a mask's box."""
    box = ndimage.find_objects(inside.astype(np.uint8))[0]
    corners = np.array(np.meshgrid(*([part.start - 0.5, part.stop - 0.5] for part in box))).reshape(3, -1)
    world = (affine[:3, :3] @ corners).T + affine[:3, 3]
    return np.array([world.min(axis=0), world.max(axis=0)])


def _plane(layer: Layer, axis: int, position: float, box: Array, order: int) -> Array:
    counts = np.maximum(np.round(_PIXELS * np.ptp(box, axis=0) / np.ptp(box, axis=0).max()), 2).astype(int)
    along = [low + (np.arange(n) + 0.5) * (high - low) / n for low, high, n in zip(*box, counts, strict=True)]
    along[axis] = np.array([position])
    world = np.array(np.meshgrid(*along, indexing="ij")).squeeze(axis + 1)
    back = np.linalg.inv(layer.affine)
    index = np.tensordot(back[:3, :3], world, 1) + back[:3, 3, None, None]
    outside = 0.0 if order else np.nan
    return np.asarray(ndimage.map_coordinates(layer.values, index, order=order, mode="grid-constant", cval=outside)).T


def draw_slices(figure: Figure, rows: Sequence[Row], background: Layer, box: Array, *, placed: bool = True) -> None:
    """Fill a figure. Values that are not ``placed`` in a head get no sides and no millimetres."""
    size = np.ptp(box, axis=0)
    count = len(rows[0].cuts)
    shapes = [np.delete(size, axis) for axis, _ in rows[0].cuts]
    widths = [float(np.clip(width / size.max(), 0.4, 1.0)) for width, _ in shapes]
    figure.set_size_inches(max(1.85 * sum(widths) + 2.0, 7.0), 1.85 * len(rows) + 0.5)
    figure.set_facecolor("black")
    known = background.values[np.isfinite(background.values)]
    low = min(np.quantile(known, 0.01), 0.0)
    high = np.quantile(known[known != 0], 0.99) if known.any() else 1.0
    anatomy = background._replace(values=np.nan_to_num(background.values - low))
    small: dict[str, Any] = {"color": "white", "fontsize": 8}
    for row, axes in zip(rows, figure.subplots(len(rows), count, squeeze=False, width_ratios=widths), strict=True):
        for (axis, position), ax in zip(row.cuts, axes, strict=True):
            frame: dict[str, Any] = {"origin": "lower", "extent": np.delete(box, axis, 1).T.ravel()}
            ax.imshow(_plane(anatomy, axis, position, box, 1), "gray", vmin=0, vmax=1.3 * (high - low) or 1, **frame)
            values = _plane(row.layer, axis, position, box, 0)
            ax.imshow(
                values,
                row.scale.colours,
                vmin=row.scale.low,
                vmax=row.scale.high,
                alpha=row.scale.opacity(values),
                interpolation="nearest",
                **frame,
            )
            where = f"{'xyz'[axis]} = {round(position)} mm" if placed else f"{'ijk'[axis]} = {round(position)}"
            ax.text(0.5, -0.02, where, ha="center", va="top", transform=ax.transAxes, **small)
            ax.text(0.0, 0.95, "PLL"[axis] * placed, transform=ax.transAxes, **small)
            ax.set_axis_off()
        axes[0].text(
            -0.08, 0.5, literal(row.label), color="white", ha="right", va="center", transform=axes[0].transAxes
        )
        colour_bar(figure, axes, row.scale, row.unit)
