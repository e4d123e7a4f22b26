"""Splits the evidence for a hypothesis among independent blocks of rows, for resampling and for smoothness.

At each voxel the fixed columns are turned so that the null model keeps the first and the hypothesis concerns the
rest, and are then made orthonormal under ``V^-1``. A block's score is its share of ``x'V^-1 r / sigma`` for each
of those last columns ``x``, and its overlap is its share of ``x'V^-1 X_0``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mixedimg._errors import ModelError, listing
from mixedimg._linalg import transposed
from mixedimg._types import Array
from mixedimg.correction._signs import SignFlips, gather_flips
from mixedimg.formula._design import Design, Serial
from mixedimg.lmm._covariance import serial_lags
from mixedimg.lmm._estimator import Basis, Estimator, Settings
from mixedimg.lmm._solution import Chunk, Solution
from mixedimg.lmm._wald import Question

_FEWEST_BLOCKS = 6  # the smallest two-sided p of five is 1/16
_SMOOTHNESS_SUMS = 32  # blocks are pooled into so many independent sums; thousands of voxels supply the precision


def independent_blocks(design: Design) -> tuple[Array, str]:
    """The finest blocks of rows that share no random effect and no serial correlation, and what to call them."""
    n, factors = len(design.rows), {grouping.name: grouping.codes for grouping in design.groupings}
    if design.serial is not None:
        factors.setdefault(design.serial.group_name, design.serial.chain)
    if not factors:
        return np.arange(n), "observations"
    first = np.concatenate([np.unique(codes, return_index=True)[1][codes] for codes in factors.values()])
    links = sparse.coo_array((np.ones(len(first)), (np.tile(np.arange(n), len(factors)), first)), (n, n))
    count, blocks = connected_components(links, directed=False)
    for name, codes in factors.items():
        if codes.max() + 1 == count:
            return codes, f"levels of {name}"
    return blocks, f"separate blocks of {listing(factors)}"


def require_blocks(design: Design) -> tuple[Array, str]:
    """The independent blocks, if there are enough to resample."""
    codes, unit = independent_blocks(design)
    if (count := codes.max() + 1) < _FEWEST_BLOCKS:
        cause = (
            f"The design has no independent blocks of scans to resample: they are all linked through "
            f"{listing(grouping.name for grouping in design.groupings)}."
            if count == 1
            else f"Resampling needs at least {_FEWEST_BLOCKS} independent blocks, but there are {count} {unit}."
        )
        raise ModelError(f"{cause} Make a factor with few levels a fixed effect, or use 'fdr', 'holm' or 'rft-peak'.")
    return codes, unit


def _turned(chunk: Chunk, question: Question) -> tuple[Array, Array]:
    """An orthogonal (1 or voxels, p, p) matrix whose last columns span the hypothesis, and a beta that obeys it.

    Both are in the chunk's orthonormal basis. A contrast and its negative get exactly opposite last columns.
    """
    rows = question.rows(chunk)
    chosen = slice(None) if question.independent is None else question.independent
    M, d = (rows[..., :-1] @ chunk.basis.inverse)[:, chosen], (question.d - rows[..., -1])[:, chosen]
    r, sign = M.shape[1], np.sign(np.take_along_axis(M, np.abs(M).argmax(axis=2)[..., None], 2))
    Q, R = np.linalg.qr(transposed(M * sign + 0.0), mode="complete")
    axes, direction = Q[..., :r], transposed(sign) * np.sign(np.diagonal(R, axis1=1, axis2=2))[:, None]
    beta = axes @ np.linalg.solve(transposed(R[:, :r]), d[..., None] * sign)
    return np.concatenate([Q[..., r:], axes * direction], axis=2), beta


def _plain_basis(Qt: Array) -> Basis:
    identity = np.eye(Qt.shape[1])[None]
    return Basis(np.ascontiguousarray(Qt), identity, identity)


def _decorrelated(serial: Serial, tau: Array, present: Array, values: Array) -> Array:
    """The inverse of each voxel's serial correlation, which is tridiagonal over the rows that it has, times values."""
    order, voxels = serial_lags(serial)[0], np.arange(len(values))[:, None]
    time, chain, seen, x = serial.time[order], serial.chain[order], present[:, order], values[:, order]
    latest = np.maximum.accumulate(np.where(seen, np.arange(len(order)), -1), axis=1)
    before = np.column_stack([np.full(len(x), -1), latest[:, :-1]])
    follows = seen & (before >= 0) & (chain[before] == chain)
    rho = np.exp(-np.where(follows, time - time[before], np.inf) * np.exp(-tau)[:, None])
    innovation = (x - rho * x[voxels, before]) / (1.0 - rho**2)
    out = innovation.copy()
    at, row = np.nonzero(follows)
    out[at, before[at, row]] -= (rho * innovation)[at, row]
    return np.asarray(out[:, np.argsort(order)])


class _Splitter:
    """Splits one question's evidence among the blocks ``codes``, under the null model or under the fitted one."""

    def __init__(self, solution: Solution, question: Question, rank: int, codes: Array, *, null: bool) -> None:
        self.question, self.rank, self.k, self.null = question, rank, solution.estimator.p - rank, null
        self.bare, self.reduced = (
            Estimator(solution.design.with_columns(p), solution.covariance.scaling) for p in (0, self.k)
        )
        self.adding = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))

    def _solved(self, column: Array, present: Array, theta: Array) -> Array:
        """``V^-1`` times a column of each voxel: what its BLUPs leave, over the residuals' own covariance."""
        design = self.bare.design
        left = self.bare.less_effects(self.bare.common_basis, column, column, present, theta) * np.sqrt(design.weights)
        if design.serial is not None:
            left = _decorrelated(design.serial, theta[:, -1], present, left)
        return np.asarray(left * np.sqrt(design.weights))

    def split(self, chunk: Chunk) -> Array:
        """Each block's scores and, under the null model, its overlaps: (voxels, 1 + k, r, blocks)."""
        solution, present, k = chunk.solution, chunk.present, self.k
        rotation, beta = _turned(chunk, self.question)
        X, Y = chunk.X @ chunk.basis.inverse, chunk.responses() - solution.design.offset
        basis = _plain_basis(transposed(rotation) @ chunk.basis.Qt)
        if self.null:
            Y = Y - (X @ beta)[..., 0]
            fit = self.reduced.fit(_plain_basis(basis.Qt[:, :k]), Y, present, Settings.choose(solution.design))
            residual = Y - (X @ rotation[..., :k] @ fit.beta[..., None])[..., 0]
        else:
            fit = chunk.estimates
            residual = Y - (chunk.X @ fit.beta[..., None])[..., 0]
        theta, residual = np.nan_to_num(fit.theta), np.nan_to_num(residual / fit.sigma[:, None], posinf=0, neginf=0)
        columns = solution.estimator.moments(basis, present, theta).whitener @ transposed(X @ rotation)
        others = np.concatenate([residual[:, None], columns[:, : k * self.null]], axis=1)
        terms = (others * self._solved(columns[:, k + a], present, theta)[:, None] for a in range(self.rank))
        sums = [(self.adding @ part.reshape(-1, Y.shape[1]).T).T.reshape(*others.shape[:2], -1) for part in terms]
        return np.stack(sums, axis=2)

    def residuals(self, chunk: Chunk) -> list[Array]:
        """The scores alone."""
        return [self.split(chunk).reshape(len(chunk.voxels), -1).astype(np.float32)]


@dataclass(frozen=True)
class Scores:
    """The source of a Wald test's corrections: the fit, the question, and the voxels where it has an answer."""

    solution: Solution
    question: Question
    voxels: Array
    rank: int
    df: float

    def _gather(self, compute: Callable[[Chunk], list[Array]], voxels: Array, label: str) -> list[Array]:
        return self.solution.gather(compute, voxels, label, self.solution.design.fixed.X.size * (1 + self.rank))

    @cached_property
    def residuals(self) -> Array:
        """The fitted model's standardised residuals, weighted as the test weighs them and pooled by block.

        A test between subjects rests on their intercepts and one within subjects on their changes, and the two
        need not be equally smooth.
        """
        design = self.solution.design
        if (blocks := independent_blocks(design)[0]).max() + 1 < _FEWEST_BLOCKS and design.groupings:
            blocks = design.groupings[0].codes
        codes = blocks % max(_SMOOTHNESS_SUMS // self.rank, _FEWEST_BLOCKS)
        splitter = _Splitter(self.solution, self.question, self.rank, codes, null=False)
        return self._gather(splitter.residuals, self.voxels, "Measuring smoothness")[0]

    @cached_property
    def resampler(self) -> SignFlips:
        """The blocks' scores under the null model, which is fitted once."""
        codes, unit = require_blocks(self.solution.design)
        splitter = _Splitter(self.solution, self.question, self.rank, codes, null=True)
        return gather_flips(splitter.split, self._gather, self.voxels, self.df, unit)
