"""The table of clusters: how large each is, where its peak lies, and what an atlas calls the place."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mixedimg._types import Array
from mixedimg.inference._correct import CorrectedValues
from mixedimg.inference._evidence import Evidence
from mixedimg.inference._neighbourhood import Neighbourhood
from mixedimg.io.images._atlas import Atlas
from mixedimg.io.images._both_sides import BothSides

_MOST_REGIONS = 3
_MOST_PEAKS = 16  # of one cluster
_PEAKS_APART, _VOXELS_APART = 8.0, 4  # in millimetres, as in SPM, and where there are none


def cluster_table(
    evidence: Evidence,
    tested: Array,
    outcome: CorrectedValues,
    found: Array,
    neighbourhood: Neighbourhood | None,
    atlas: Atlas | None,
) -> tuple[pd.DataFrame, Array]:
    """Join the tested voxels that were ``found`` into clusters, of which the most significant comes first.

    Returns the table, and for each voxel of the mask the number of its cluster, or zero.
    """
    members = np.flatnonzero(found)
    space = evidence.space
    roots = members if neighbourhood is None else neighbourhood.clusters(outcome.heights, members)[members]
    voxels = np.flatnonzero(tested)[members]
    cluster = np.unique(roots, return_inverse=True)[1]
    sizes = np.bincount(cluster)
    height = np.abs(evidence.z[voxels])
    by_height = np.lexsort([-height, cluster])
    peaks = voxels[by_height[np.cumsum(sizes) - sizes]]
    p = np.ones(len(sizes))
    np.minimum.at(p, cluster, outcome.p[members])
    columns: dict[str, Any] = {"voxels": sizes}
    columns |= {unit: np.bincount(cluster, each[voxels], len(sizes)) for unit, each in space.sizes().items()}
    columns |= {"p": p} | _places(evidence, peaks, atlas)
    if atlas is not None:
        within = np.split(atlas.numbers[voxels[by_height]], np.cumsum(sizes))[:-1]
        columns["regions"] = pd.Series([_shares(atlas, numbers) for numbers in within], dtype=object)
    order = np.lexsort([peaks, -np.abs(evidence.z[peaks]), -sizes, p])
    numbers = np.zeros(len(tested), np.int32)
    numbers[voxels] = np.argsort(order)[cluster] + 1
    return pd.DataFrame(columns).iloc[order].set_axis(pd.RangeIndex(1, len(order) + 1, name="cluster")), numbers


def _places(evidence: Evidence, peaks: Array, atlas: Atlas | None) -> dict[str, Any]:
    """The columns that describe some voxels of the mask."""
    space = evidence.space
    columns: dict[str, Any] = {"peak_z": evidence.z[peaks]}
    columns |= {} if evidence.estimate is None else {"estimate": evidence.estimate[peaks]}
    if (points := space.points(peaks)) is not None:
        columns |= dict(zip("xyz", points.T, strict=True))
    columns["peak"] = pd.Series(space.keys(peaks), dtype=object)
    if isinstance(space, BothSides):
        columns["hemisphere"] = pd.Series([side for side, _ in columns["peak"]], dtype=object)
    if atlas is not None:
        columns["label"] = pd.Series(atlas.names_of(atlas.numbers[peaks]), dtype=object)
    return columns


def _local_maxima(height: Array, numbers: Array, neighbourhood: Neighbourhood | None) -> Array:
    """Which tested voxels of the clusters have no higher neighbour in their own."""
    highest = numbers > 0
    if neighbourhood is not None and highest.any():
        members = np.flatnonzero(highest)
        starts = neighbourhood.indptr[members].astype(int)
        counts = neighbourhood.indptr[members + 1] - starts
        own = np.repeat(members, counts)
        other = neighbourhood.indices[np.arange(len(own)) + np.repeat(starts - np.cumsum(counts) + counts, counts)]
        highest[own[(height[other] > height[own]) & (numbers[other] == numbers[own])]] = False
    return highest


def peak_table(
    evidence: Evidence, p: Array, numbers: Array, neighbourhood: Neighbourhood | None, atlas: Atlas | None
) -> pd.DataFrame:
    """Each cluster's highest local maxima that lie apart. ``p`` and ``numbers`` run over the voxels in the mask."""
    space, height, tested = evidence.space, np.abs(evidence.z), np.flatnonzero(~np.isnan(evidence.log_p))
    maxima = tested[_local_maxima(height[tested], numbers[tested], neighbourhood)]
    maxima = maxima[np.lexsort([-height[maxima], numbers[maxima]])]
    points = space.points(maxima)
    if points is None:
        points = np.argwhere(space.mask)[maxima] * (_PEAKS_APART / _VOXELS_APART)
    kept = list[int]()
    for left in np.split(np.arange(len(maxima)), np.flatnonzero(np.diff(numbers[maxima])) + 1):
        for _ in range(_MOST_PEAKS):
            if not len(left):
                break
            kept.append(left[0])
            left = left[np.linalg.norm(points[left] - points[left[0]], axis=1) >= _PEAKS_APART - 1e-6]  # noqa: PLW2901
    peaks = maxima[kept]
    return pd.DataFrame({"cluster": numbers[peaks], "p": p[peaks]} | _places(evidence, peaks, atlas))


def _shares(atlas: Atlas, numbers: Array) -> str:
    values, counts = np.unique(numbers, return_counts=True)
    most = np.argsort(-counts, kind="stable")[:_MOST_REGIONS]
    shares = zip(atlas.names_of(values[most]), counts[most] / len(numbers), strict=True)
    return "; ".join(f"{name} {share:.0%}" for name, share in shares if share >= 0.005)
