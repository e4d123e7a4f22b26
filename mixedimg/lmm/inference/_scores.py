"""Splits the evidence for a hypothesis among independent blocks of rows, for resampling and for smoothness.

At each voxel the fixed columns are turned so that the null model keeps the first and the hypothesis concerns the
rest, and are then made orthonormal under ``V^-1``. A block's score is its share of ``x'V^-1 r / sigma`` for each
of those last columns ``x``, and its overlap is its share of ``x'V^-1 X_0``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixedimg._linalg import combined, transposed
from mixedimg._types import Array
from mixedimg.formula._design import Serial
from mixedimg.inference._sign_flips import SignFlips, gather_flips
from mixedimg.lmm.estimation._basis import OrthonormalBasis
from mixedimg.lmm.estimation._covariance import serial_lags
from mixedimg.lmm.estimation._estimator import Estimator
from mixedimg.lmm.estimation._settings import Settings
from mixedimg.lmm.estimation._solution import Chunk, Solution
from mixedimg.lmm.inference._block_covariance import block_products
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
    return OrthonormalBasis.of(Qt, np.eye(Qt.shape[1])[None])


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


class _Turned(NamedTuple):
    """The fixed columns, turned for a restriction. Arrays start with an axis of 1 or of the voxels."""

    columns: Array  # (p, rows) orthonormal once weighted
    basis: OrthonormalBasis  # the same, weighted and in the kernel's order
    null_basis: OrthonormalBasis  # those of the null model
    null_offset: Array  # (rows,) with what the restriction fixes


class _ScoreSplitter:
    """Splits one restriction's evidence among blocks, under the null model or under the fitted one."""

    def __init__(self, source: BlockScores, blocks: Blocks, *, null: bool) -> None:
        solution, voxels = source.solution, source.voxels
        self.original = Estimator(blocks.design) if blocks.given else solution.estimator
        self.restriction, self.rank, self.null, self.blocks = source.restriction, source.rank, null, blocks
        self.k = self.original.p - self.rank
        self.full = self.original
        self.reduced = Estimator(blocks.design.with_columns(self.k), self.original.covariance.scaling)
        nobs = solution.estimates.nobs[voxels]
        unlike = solution.chunk(voxels[[np.argmin(nobs), np.argmax(nobs)]])
        self.common = None
        if not unlike.covariates and len(self.restriction.rows(unlike)) == 1:
            self.common = self._turn(unlike)
            self.full = self.original.with_basis(self.common.basis)
            self.reduced = self.reduced.with_basis(self.common.null_basis)

    @property
    def load(self) -> int:
        """The numbers that are held for one voxel."""
        n, p = self.blocks.design.fixed.X.shape
        sums = (1 + self.k * self.null) * self.rank * self.blocks.count
        return int(max(sums // 2, n * (1 + self.rank) * (1 if self.common else p)))

    def _turn(self, chunk: Chunk) -> _Turned:
        X = self.blocks.widened(chunk.X)
        L, d = self.restriction.constraints(chunk)
        own = self.original.basis(X) if chunk.covariates else self.original.common_basis
        rotation, beta = _turned(self.blocks.padded(L) @ own.inverse, d)
        X = X @ own.inverse
        Qt = transposed(rotation) @ own.Qt
        return _Turned(
            columns=np.ascontiguousarray(transposed(X @ rotation)),
            basis=_plain_basis(Qt),
            null_basis=_plain_basis(Qt[:, : self.k]),
            null_offset=self.original.design.offset + (X @ beta)[..., 0],
        )

    def _solved(self, column: Array, present: Array, theta: Array) -> Array:
        """``V^-1`` times a column of each voxel: what its BLUPs leave, over the residuals' own covariance."""
        design = self.original.design
        left = self.original.less_effects(column, present, theta) * np.sqrt(design.weights)
        if design.serial is not None:
            left = _decorrelated(design.serial, theta[:, -1], present, left)
        return np.asarray(left * (self.original.covariance.precisions(theta) / np.sqrt(design.weights)))

    def split(self, chunk: Chunk) -> Array:
        """Each block's scores and, under the null model, its overlaps: (voxels, 1 + k, r, blocks)."""
        turned, present, k, codes = self.common or self._turn(chunk), chunk.present, self.k, self.blocks.codes
        if self.null:
            residual = chunk.responses() - turned.null_offset
            fit = self.reduced.fit(turned.null_basis, residual, present, Settings.choose(self.full.design))
            residual -= combined(fit.beta[:, None], turned.columns[:, :k])[:, 0]
        else:
            fit = chunk.estimates
            residual = chunk.departures()
        theta = np.nan_to_num(fit.theta)
        residual = np.nan_to_num(residual / fit.sigma[:, None], posinf=0, neginf=0, copy=False)
        whitener = self.full.moments(turned.basis, present, theta).whitener
        tested = combined(whitener[:, k:], turned.columns)
        solved = np.stack([self._solved(tested[:, a], present, theta) for a in range(self.rank)], axis=1)
        out = np.empty((len(theta), 1 + k * self.null, self.rank * self.blocks.count))
        out[:, :1] = block_products(residual[:, None], solved, codes).reshape(len(out), 1, -1)
        if self.null:
            overlaps = block_products(turned.columns[:, :k], solved, codes)
            np.matmul(whitener[:, :k, :k], overlaps.reshape(len(out), k, out.shape[2]), out=out[:, 1:])
        return out.reshape(len(out), -1, self.rank, self.blocks.count)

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

    @cached_property
    def residuals(self) -> Array:
        """The fitted model's standardised residuals, weighted as the test weighs them and pooled by block.

        A test between subjects rests on their intercepts and one within subjects on their changes, and the two
        need not be equally smooth.
        """
        design = self.solution.design
        blocks = independent_blocks(design)
        codes = design.groupings[0].codes if blocks.shortage and design.groupings else blocks.codes
        codes = codes % max(_SMOOTHNESS_SUMS // self.rank, FEWEST_BLOCKS)
        pooled = replace(blocks, codes=codes, labels=pd.RangeIndex(codes.max() + 1))
        splitter = _ScoreSplitter(self, pooled, null=False)
        return self.solution.gather(splitter.residuals, self.voxels, "Measuring smoothness", splitter.load)[0]

    @cached_property
    def resampler(self) -> SignFlips:
        """The blocks' scores under the null model, which is fitted once."""
        L = self.restriction.typical_rows(self.solution, self.voxels)
        blocks = require_enough(blocks_for(self.solution.design, L))
        splitter = _ScoreSplitter(self, blocks, null=True)
        gather = partial(self.solution.gather, load=splitter.load)
        return gather_flips(splitter.split, gather, self.voxels, self.df, blocks.unit)
