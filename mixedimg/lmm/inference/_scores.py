"""Splits the evidence for a hypothesis among independent blocks of rows, for resampling and for smoothness.

At each voxel the fixed columns are turned so that the null model keeps the first and the hypothesis concerns the
rest, and are then made orthonormal under ``V^-1``. A block's score is its share of ``x'V^-1 r / sigma`` for each
of those last columns ``x``, and its overlap is its share of ``x'V^-1 X_0``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from mixedimg._linalg import transposed
from mixedimg._types import Array
from mixedimg.formula._design import Serial
from mixedimg.inference._sign_flips import SignFlips, gather_flips
from mixedimg.lmm.estimation._covariance import serial_lags
from mixedimg.lmm.estimation._estimator import Estimator, OrthonormalBasis, Settings
from mixedimg.lmm.estimation._solution import Chunk, Solution
from mixedimg.lmm.inference._blocks import FEWEST_BLOCKS, Blocks, blocks_for, independent_blocks, require_enough
from mixedimg.lmm.inference._wald import Restriction

_SMOOTHNESS_SUMS = 32  # blocks are pooled into so many independent sums; thousands of voxels supply the precision


def _turned(M: Array, d: Array) -> tuple[Array, Array]:
    """An orthogonal (1 or voxels, p, p) matrix whose last columns span ``M``, and a beta with ``M beta = d``.

    A contrast and its negative get exactly opposite last columns.
    """
    r = M.shape[1]
    sign = np.sign(np.take_along_axis(M, np.abs(M).argmax(axis=2)[..., None], 2))
    Q, R = np.linalg.qr(transposed(M * sign + 0.0), mode="complete")
    axes = Q[..., :r]
    direction = transposed(sign) * np.sign(np.diagonal(R, axis1=1, axis2=2))[:, None]
    beta = axes @ np.linalg.solve(transposed(R[:, :r]), d[..., None] * sign)
    return np.concatenate([Q[..., r:], axes * direction], axis=2), beta


def _plain_basis(Qt: Array) -> OrthonormalBasis:
    identity = np.eye(Qt.shape[1])[None]
    return OrthonormalBasis(Qt=np.ascontiguousarray(Qt), R=identity, inverse=identity)


def _decorrelated(serial: Serial, tau: Array, present: Array, values: Array) -> Array:
    """The inverse of each voxel's serial correlation, which is tridiagonal over the rows that it has, times values."""
    order = serial_lags(serial)[0]
    voxels = np.arange(len(values))[:, None]
    time = serial.time[order]
    chain = serial.chain[order]
    seen = present[:, order]
    x = values[:, order]
    latest = np.maximum.accumulate(np.where(seen, np.arange(len(order)), -1), axis=1)
    before = np.column_stack([np.full(len(x), -1), latest[:, :-1]])
    follows = seen & (before >= 0) & (chain[before] == chain)
    rho = np.exp(-np.where(follows, time - time[before], np.inf) * np.exp(-tau)[:, None])
    innovation = (x - rho * x[voxels, before]) / (1.0 - rho**2)
    out = innovation.copy()
    at, row = np.nonzero(follows)
    out[at, before[at, row]] -= (rho * innovation)[at, row]
    return np.asarray(out[:, np.argsort(order)])


class _ScoreSplitter:
    """Splits one restriction's evidence among blocks, under the null model or under the fitted one."""

    def __init__(self, solution: Solution, restriction: Restriction, rank: int, blocks: Blocks, *, null: bool) -> None:
        self.full = Estimator(blocks.design) if blocks.given else solution.estimator
        codes = blocks.codes
        self.restriction = restriction
        self.rank = rank
        self.k = self.full.p - rank
        self.null = null
        self.blocks = blocks
        self.bare, self.reduced = (
            Estimator(blocks.design.with_columns(p), self.full.covariance.scaling) for p in (0, self.k)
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
        design, present, k = self.full.design, chunk.present, self.k
        X = self.blocks.widened(chunk.X)
        L, d = self.restriction.constraints(chunk)
        own = self.full.basis(X) if chunk.covariates else self.full.common_basis
        rotation, beta = _turned(self.blocks.padded(L) @ own.inverse, d)
        X = X @ own.inverse
        Y = chunk.responses() - design.offset
        basis = _plain_basis(transposed(rotation) @ own.Qt)
        if self.null:
            Y = Y - (X @ beta)[..., 0]
            fit = self.reduced.fit(_plain_basis(basis.Qt[:, :k]), Y, present, Settings.choose(design))
            residual = Y - (X @ rotation[..., :k] @ fit.beta[..., None])[..., 0]
        else:
            fit = chunk.estimates
            residual = chunk.departures()
        theta = np.nan_to_num(fit.theta)
        residual = np.nan_to_num(residual / fit.sigma[:, None], posinf=0, neginf=0)
        columns = self.full.moments(basis, present, theta).whitener @ transposed(X @ rotation)
        others = np.concatenate([residual[:, None], columns[:, : k * self.null]], axis=1)
        terms = (others * self._solved(columns[:, k + a], present, theta)[:, None] for a in range(self.rank))
        sums = [(self.adding @ part.reshape(-1, Y.shape[1]).T).T.reshape(*others.shape[:2], -1) for part in terms]
        return np.stack(sums, axis=2)

    def residuals(self, chunk: Chunk) -> list[Array]:
        """The scores alone."""
        return [self.split(chunk).reshape(len(chunk.voxels), -1).astype(np.float32)]


@dataclass(frozen=True)
class BlockScores:
    """The source of a Wald test's corrections: the fit, the restriction, and the voxels where it has a test."""

    solution: Solution
    restriction: Restriction
    voxels: Array
    rank: int
    df: float

    def _gather(
        self, blocks: Blocks, compute: Callable[[Chunk], list[Array]], voxels: Array, label: str
    ) -> list[Array]:
        return self.solution.gather(compute, voxels, label, blocks.design.fixed.X.size * (1 + self.rank))

    @cached_property
    def residuals(self) -> Array:
        """The fitted model's standardised residuals, weighted as the test weighs them and pooled by block.

        A test between subjects rests on their intercepts and one within subjects on their changes, and the two
        need not be equally smooth.
        """
        design = self.solution.design
        blocks = independent_blocks(design)
        codes = design.groupings[0].codes if blocks.shortage and design.groupings else blocks.codes
        pooled = replace(blocks, codes=codes % max(_SMOOTHNESS_SUMS // self.rank, FEWEST_BLOCKS))
        splitter = _ScoreSplitter(self.solution, self.restriction, self.rank, pooled, null=False)
        return self._gather(pooled, splitter.residuals, self.voxels, "Measuring smoothness")[0]

    @cached_property
    def resampler(self) -> SignFlips:
        """The blocks' scores under the null model, which is fitted once."""
        L = self.restriction.typical_rows(self.solution, self.voxels)
        blocks = require_enough(blocks_for(self.solution.design, L))
        splitter = _ScoreSplitter(self.solution, self.restriction, self.rank, blocks, null=True)
        return gather_flips(splitter.split, partial(self._gather, blocks), self.voxels, self.df, blocks.unit)
