"""Maps on a triangle mesh, seen from the left and from the right."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mixedimg._types import Array
from mixedimg.io._mesh import Mesh
from mixedimg.plotting._slices import COLD_HOT


def _sheets(mesh: Mesh) -> list[Mesh]:
    """The two hemispheres, left first, if the mesh is two large parts; otherwise the whole."""
    edges, count = mesh.edges()[0], len(mesh.points)
    part = connected_components(sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), (count, count)))[1]
    owner = part[mesh.faces[:, 0]]
    large = np.flatnonzero(np.bincount(owner) > 0.3 * len(owner))
    return [Mesh(mesh.points, mesh.faces[owner == k]) for k in large] if len(large) == 2 else [mesh]


def draw_surfaces(figure: Figure, mesh: Mesh, rows: dict[str, tuple[Array, float]], limit: float) -> None:
    """Each row has a value for every vertex, NaN where none is shown, and the size below which values fade."""
    sheets, norm = _sheets(mesh), Normalize(-limit, limit)
    views = [(sheet, side) for sheet in sheets for side in (-1, 1)]
    figure.set_size_inches(2.7 * len(views) + 2.0, 2.0 * len(rows) + 0.5)
    figure.set_facecolor("black")
    axes = figure.subplots(len(rows), len(views), squeeze=False)
    for column, (sheet, side) in zip(axes.T, views, strict=True):
        corners = sheet.points[sheet.faces]
        size = np.ptp(corners, axis=(0, 1))
        depth = 0 if size[0] < 2 * size[1:].min() else int(size.argmin())  # a flat map is seen from above
        order, normals = np.argsort(side * corners[..., depth].mean(axis=1)), sheet.normals()
        outline: Any = np.delete(corners[order], depth, axis=2) * [side, 1]
        light = 0.3 + 0.7 * np.abs(normals[order, depth]) / np.maximum(np.linalg.norm(normals[order], axis=1), 1e-30)
        for ax, (values, opaque_from) in zip(column, rows.values(), strict=True):
            own = np.nan_to_num(values[sheet.faces[order]])
            value = np.take_along_axis(own, np.abs(own).argmax(axis=1)[:, None], 1)[:, 0]  # so that one vertex shows
            alpha = np.minimum(np.abs(value) / max(opaque_from, 1e-30), 1.0)[:, None] ** 2
            colours = (
                alpha * COLD_HOT(norm(value))[:, :3] * np.sqrt(light)[:, None] + (1 - alpha) * 0.7 * light[:, None]
            )
            ax.add_collection(
                PolyCollection(outline, facecolors=colours, linewidths=0, antialiased=False, rasterized=True)
            )
            ax.autoscale_view()
            ax.set_aspect("equal")
            ax.set_axis_off()
        seen = f"from the {'left' if side < 0 else 'right'}" if depth == 0 else "front" if side > 0 else "back"
        column[-1].text(
            0.5, -0.02, seen, color="white", fontsize=8, ha="center", va="top", transform=column[-1].transAxes
        )
    for label, ax in zip(rows, axes[:, 0], strict=True):
        ax.text(-0.05, 0.5, label, color="white", ha="right", va="center", transform=ax.transAxes)
    bar = figure.colorbar(ScalarMappable(norm, COLD_HOT), ax=axes, shrink=0.7, aspect=20, pad=0.01)
    bar.set_label("z", color="white")
    bar.ax.tick_params(colors="white", labelsize=8)
