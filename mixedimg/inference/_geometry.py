"""The neighbourhood that belongs to a form of data, or that the user supplies."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedimg._errors import DataError, ModelError
from mixedimg._types import Array
from mixedimg.inference._neighbourhood import Neighbourhood, edge_graph, lattice_graph, numbered
from mixedimg.inference._options import CorrectionOptions
from mixedimg.io.images._cifti import Greyordinates
from mixedimg.io.images._space import Grid

_REACH = {6: (1, "a face"), 18: (2, "a face or an edge"), 26: (3, "a face, an edge or a corner")}


def find_neighbourhood(space: Grid, tested: Array, options: CorrectionOptions, neighbours: Any) -> Neighbourhood | None:
    """Over the ``tested`` voxels of the mask. It is None if the data have none, and the method can do without."""
    inside = space.subset(tested).mask
    count = int(tested.sum())
    reach, shared = _REACH[options.connectivity]
    if isinstance(neighbours, str) and neighbours == "chain" and inside.ndim == 1:
        return Neighbourhood.of_graph(lattice_graph(numbered(inside), count, 1), 1, "consecutive nodes", inside)
    if neighbours is not None:
        graph = _adjacency(space.in_order(neighbours), inside.size)[np.flatnonzero(inside)][:, np.flatnonzero(inside)]
        return Neighbourhood.of_graph(graph, 3, "neighbours in the given graph", None)
    voxels = space.is_voxel[inside] if isinstance(space, Greyordinates) else np.zeros(count, bool)
    if space.mesh is not None or voxels.all():
        graph = sparse.csr_array((count, count), dtype=bool)
        areas = np.ones(count)
        if space.mesh is not None:
            edges = numbered(inside)[space.mesh.edges()[0]]
            graph = edge_graph(edges[(edges >= 0).all(axis=1)], count)
            areas = space.mesh.vertex_areas()[inside]
        if not (isinstance(space, Greyordinates) and voxels.any()):
            mesh = space.mesh and space.mesh.restricted(inside)
            return Neighbourhood.of_graph(graph, 2, "vertices that share an edge", mesh, areas)
        number = np.full(space.volume_shape or (), -1)
        number[tuple(space.places[inside][voxels, 2:].T)] = np.flatnonzero(voxels)
        # Areas and volumes do not add up, so a voxel counts as much as the average vertex.
        extents = np.where(voxels, 1.0, areas / (1.0 if voxels.all() else areas[~voxels].mean()))
        description = f"vertices that share an edge, and voxels that share {shared}"
        return Neighbourhood.of_graph(
            graph + lattice_graph(number, count, reach), 3 if voxels.all() else 2, description, None, extents
        )
    if inside.ndim > 1:
        graph = lattice_graph(numbered(inside), count, reach)
        dimension = sum(size > 1 for size in inside.shape)
        return Neighbourhood.of_graph(graph, dimension, f"voxels that share {shared}", inside)
    require_neighbours(space, options)
    return None


def require_neighbours(space: Grid, options: CorrectionOptions) -> None:
    """Refuse a method that needs a neighbourhood if the space has none of its own."""
    deep = isinstance(space, Greyordinates) and space.is_voxel[space.mask].all()
    if options.kind.neighbours and space.mask.ndim == 1 and space.mesh is None and not deep:
        raise ModelError(
            f"{options.method!r} needs to know which values are neighbours. For a surface, fit with mesh=. For nodes "
            "along a tract pass neighbours='chain', and otherwise an adjacency matrix; or use 'max', which needs none."
        )


def _adjacency(neighbours: Any, size: int) -> Any:
    try:
        graph = sparse.csr_array(neighbours.fillna(0) if isinstance(neighbours, pd.DataFrame) else neighbours) != 0
    except (TypeError, ValueError):
        graph = None
    if graph is None or graph.shape != (size, size):
        raise DataError(
            f"neighbours must be a {size} by {size} adjacency matrix, with a row for each value of a scan, or 'chain' "
            "if a scan is one row of values."
        )
    return graph + graph.T
