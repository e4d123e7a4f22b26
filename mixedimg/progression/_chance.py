"""Whether the scans share a pattern beyond chance.

With many voxels some score always fits the noise, and the likelihood cannot tell. But a score that is made from one
half of the voxels says nothing of the other half, unless the pattern is real.
"""

from __future__ import annotations

import numpy as np

from mixedimg._types import Array
from mixedimg.progression._em import Visits

_FLIPS = 1999
_LEVEL = 0.004  # for each of three ways to halve the voxels
_MOST_SUBJECTS = 500


def _on_lines(values: Array, visits: Visits) -> Array:
    """The (voxels, scans) values that each subject's own least-squares line gives."""
    t = visits.q[:, 0]
    counts = visits.sums(np.ones(len(visits.q)))
    within = t - (visits.sums(t) / counts)[visits.subject]
    slopes = visits.sums(values * within) / (visits.sums(within**2) + 1e-12)
    return np.asarray((visits.sums(values) / counts)[:, visits.subject] + slopes[:, visits.subject] * within)


def _leading_scores(values: Array) -> Array:
    """The first principal component, over the scans."""
    gram = values.T @ values if len(values) > values.shape[1] else None
    scores = np.random.default_rng(0).standard_normal((values.shape[1], 4))
    for _ in range(20):
        scores = np.linalg.qr(values.T @ (values @ scores) if gram is None else gram @ scores)[0]
    return np.asarray(scores @ np.linalg.svd(values @ scores, full_matrices=False)[2][0])


def _between_subjects(values: Array, visits: Visits) -> Array:
    """The inner products of different subjects' scans, without the bias that centring each voxel gave them."""
    apart = visits.subject[:, None] != visits.subject
    gram = (values.T @ values) * apart
    for _ in range(4):
        means = gram.sum(axis=1) / apart.sum(axis=1)
        gram -= (means[:, None] + means - means.mean()) * apart
    return np.asarray(gram)


def _p_value(first: Array, second: Array, visits: Visits) -> float:
    """Of the hypothesis that the second half is unrelated to the first half's scores, by flipping subjects' signs."""
    size = np.sqrt(np.sum(first**2, axis=0))
    weights = 1.0 / np.maximum(size, np.median(size) + 1e-300)  # so that one wild scan does not become the pattern
    scores = weights * _leading_scores(_on_lines(first * weights, visits))
    agreement = visits.sums(visits.sums(_between_subjects(second, visits) * np.outer(scores, scores)).T)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_FLIPS, len(agreement)))
    flipped = np.sum(signs @ agreement * signs, axis=1)
    return float((1 + np.sum(flipped >= agreement.sum() - 1e-9 * np.abs(agreement).sum())) / (1 + _FLIPS))


def has_pattern(white: Array, visits: Visits) -> bool:
    """From (voxels, scans) values that are centred and whitened. Pure noise passes about once in a hundred times."""
    step = -(-len(visits.baseline) // _MOST_SUBJECTS)
    kept = visits.subject % step == 0
    white = white[:, kept]
    visits = Visits(visits.q[kept, 0], visits.subject[kept] // step)
    # A few subjects have only a few ways to flip, and no p can be smaller than one of those.
    level = _LEVEL + 2.0 ** (4 - len(visits.baseline))
    voxels = np.arange(len(white))
    halves = voxels % 2 == 0, voxels // 2 % 2 == 1, voxels < len(voxels) // 2
    return any(half.any() and _p_value(white[half], white[~half], visits) <= level for half in halves)
