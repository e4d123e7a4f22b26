"""A smooth's effective degrees of freedom, and the unpenalised model in which it is tested.

A test of a penalised curve has no exact distribution, for the data have chosen the penalty. So the model is fitted
again with the smooth's line and its slowest wiggles as ordinary columns, and those get an ordinary F test. Their number
follows from the design alone. All that holds for other terms, the corrections too, then holds for a smooth.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from mixedimg._errors import ModelError
from mixedimg._linalg import orthonormalise
from mixedimg._types import Array
from mixedimg.formula._design import Design, Fixed
from mixedimg.lmm.estimation._solution import Chunk, Solution
from mixedimg.lmm.inference._wald import Restriction, RestrictionRows, joint_restriction

_FEWEST_TESTED = 3  # wiggles
_SUBJECTS_PER_COLUMN = 5  # with so many, a smooth that is only adjusted for keeps all its wiggles
_NEGLIGIBLE = 1e-5  # of the slowest wiggle's size: the smooth's rows have too few values for such a one
_SAMPLE = 200  # voxels


def _edf(chunk: Chunk) -> list[Array]:
    solution, fixed, theta = chunk.solution, chunk.solution.design.fixed, chunk.estimates.theta
    whitener = solution.estimator.moments(chunk.basis, chunk.present, theta).whitener
    prior = solution.covariance.wiggle_variances(theta)
    learnt = np.where(prior > 0, 1.0 - np.sum(whitener[..., fixed.n_free :] ** 2, axis=1) / prior, 0.0)
    each = np.hstack([chunk.estimates.kept[:, : fixed.n_free], learnt])
    return [each[:, fixed.terms()[name]].sum(axis=1) for name in fixed.wiggles()]


def effective_df(solution: Solution) -> dict[str, Array]:
    """Of each smooth at each voxel: 1 for a straight line, and ``k - 1`` without any penalty."""
    names = solution.design.fixed.wiggles()
    return dict(zip(names, solution.collect(_edf, "Counting degrees of freedom"), strict=True)) if names else {}


def _n_tested(wiggles: list[int]) -> int:
    return max(_FEWEST_TESTED, len(wiggles) // 2 - 1)


def _columns(design: Design, counts: Mapping[str, int]) -> Array:
    """The unpenalised columns, so many wiggles of some smooths, and as many of the others as the subjects can bear."""
    fixed = design.fixed
    plenty = len(design.groupings[0].levels) >= _SUBJECTS_PER_COLUMN * len(fixed.names)
    columns = list(range(fixed.n_free))
    for name, wiggles in sorted(fixed.wiggles().items(), key=lambda item: item[0] in counts):
        sizes = np.linalg.norm(fixed.X[:, wiggles], axis=0)
        count = counts.get(name, len(wiggles) if plenty else _n_tested(wiggles) + 1)
        columns += [k for k, size in zip(wiggles[:count], sizes, strict=False) if size > _NEGLIGIBLE * sizes[0]]
    return np.array(columns)[orthonormalise(fixed.X[:, columns])[2]]


def unpenalised(solution: Solution, counts: Mapping[str, int]) -> tuple[Solution, Array]:
    """The fit with those `_columns`, and which they are."""
    design, fixed = solution.design, solution.design.fixed
    columns = _columns(design, counts)
    names, sources = (tuple(labels[k] for k in columns) for labels in (fixed.names, fixed.sources))
    plain = Fixed(X=fixed.X[:, columns], names=names, sources=sources, aliased=(), aliases=np.zeros((len(columns), 0)))
    found = solution.refit(design=replace(design, fixed=plain))
    if not found.has_fit.any():
        raise ModelError(f"The rows are too few to test a smooth, which takes {len(columns)} columns; lower its k.")
    return found, columns


def concerned(fixed: Fixed, L: Array) -> dict[str, list[int]]:
    """The smooths whose wiggles some combinations weigh."""
    size = np.abs(np.nan_to_num(L)).max(axis=0)
    return {name: own for name, own in fixed.wiggles().items() if size[own].max() > 1e-9 * size.max()}


def smooth_restriction(solution: Solution, L: Array, d: Array) -> tuple[Solution, Restriction] | None:
    """The unpenalised form of a hypothesis that whole smooths are flat or straight, or None for any other."""
    if not (smooths := concerned(solution.design.fixed, L)):
        return None
    tested = np.asarray(L.any(axis=0))
    if d.any() or (np.count_nonzero(L, axis=1) > 1).any() or not all(tested[own].all() for own in smooths.values()):
        if len(L) > 1:
            raise ModelError(f"A joint test must take {next(iter(smooths))} whole, or its departure from a line.")
        return None
    found, columns = unpenalised(solution, {name: _n_tested(own) for name, own in smooths.items()})
    rows = np.eye(len(columns))[tested[columns]]
    if not len(rows):
        raise ModelError(f"Other terms explain all of {next(iter(smooths))}, which leaves nothing to test.")
    return found, joint_restriction(found, rows, np.zeros(len(rows)))


def _some_columns(rows: RestrictionRows, columns: Array, chunk: Chunk) -> Array:
    return rows(chunk)[..., [*columns, -1]]


def for_correction(solution: Solution, restriction: Restriction, voxels: Array) -> tuple[Solution, Restriction]:
    """The unpenalised form of any restriction. A curve that it concerns gets more wiggles than most voxels use."""
    smooths = concerned(solution.design.fixed, restriction.typical_rows(solution, voxels))
    used = solution.gather(_edf, solution.sample(voxels, _SAMPLE), "Counting degrees of freedom", 0)
    edf = dict(zip(solution.design.fixed.wiggles(), used, strict=True))
    counts = {name: max(_n_tested(own), math.ceil(np.quantile(edf[name], 0.9))) for name, own in smooths.items()}
    found, columns = unpenalised(solution, counts)
    return found, restriction._replace(rows=partial(_some_columns, restriction.rows, columns))
