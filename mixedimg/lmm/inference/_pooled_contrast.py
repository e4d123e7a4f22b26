"""The arithmetic of the pooled sandwich for one hypothesis, on whitened arrays. docs/methods.md derives it.

Arrays start with an axis of 1 if all voxels share them, and otherwise with the voxels.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedimg._linalg import orthonormalise, ridge_whitener, transposed
from mixedimg._types import Array
from mixedimg.inference._evidence import WaldStatistics
from mixedimg.lmm.inference._block_covariance import ScoreCovariance, ScoreMoments, best_contrast, block_products

_ALONE = 0.99  # the leverage above which a block's residuals say nothing of its variance
_MOST_UNSEEN = 0.1  # of an estimate's variance may lie in such blocks; it is inferred from the others
_MOST_PAIRED = 200  # blocks whose pairs show how many independent voxels a map is worth


def _products(A: Array, B: Array) -> Array:
    """``A B'`` for stacks of long rows. For five rows of 750, dot products take 3.3 us and a matrix product 5.7."""
    return np.asarray(np.vecdot(A[:, :, None], B[:, None]) if A.shape[1] < 8 else A @ transposed(B))


class Split(NamedTuple):
    """What some responses say of a hypothesis, along its orthonormal axes."""

    estimates: Array  # (voxels, r)
    scores: Array  # (voxels, r, blocks)


@dataclass(frozen=True)
class BlockContrast:
    """A hypothesis on some whitened fixed columns."""

    whitener: Array  # (p, p) makes those columns orthonormal
    axes: Array  # (r, p) orthonormal combinations of the orthonormal columns, which span the hypothesis
    triangle: Array  # (r, r) the hypothesis is its transpose times those
    d: Array  # (r,) what the hypothesis says that its rows equal
    loadings: Array  # (r, rows) the weight of each row in the estimates along the axes
    covariance: ScoreCovariance

    @classmethod
    def on(cls, columns: Array, codes: Array, L: Array, d: Array) -> BlockContrast:
        """``L beta = d`` for the coefficients of (p, rows) columns, whose rows lie in the blocks ``codes``."""
        whitener = ridge_whitener(_products(columns, columns))
        axes, triangle, _ = orthonormalise(whitener @ transposed(L))
        loadings = axes @ whitener @ columns
        H = whitener[:, None] @ block_products(loadings, columns, codes)
        covariance = ScoreCovariance(D=axes[:, None] @ H, H=H)
        return cls(whitener=whitener, axes=axes, triangle=triangle, d=d, loadings=loadings, covariance=covariance)

    @cached_property
    def shares(self) -> Array:
        """Each block's part in the variance of the estimates, which is ``r`` in all."""
        return np.asarray(np.einsum("vaai->vi", self.covariance.D))

    @cached_property
    def leverages(self) -> Array:
        """How much of that part the fit takes out of the block's own residuals."""
        return np.asarray(np.einsum("vaai->vi", self.covariance.absorbed) / np.maximum(self.shares, 1e-12))

    @cached_property
    def weights(self) -> Array:
        """What gives each squared score that part back, as CR2 does."""
        return np.asarray((self.leverages < _ALONE) / (1.0 - np.minimum(self.leverages, _ALONE)))

    @property
    def rests_on_one(self) -> Array:
        """Whether much of the variance lies in blocks that are alone in their group."""
        return np.asarray(np.sum(self.shares * (self.weights == 0), axis=1) > _MOST_UNSEEN)

    @cached_property
    def moments(self) -> ScoreMoments:
        """Of the sandwich, under the working covariance."""
        return self.covariance.moments(self.weights)

    def split(self, products: Array, sums: Array) -> Split:
        """From the responses' (voxels, p) products with the columns, and their blocks' ``sums`` with the loadings."""
        beta, H = (self.whitener @ products[..., None])[..., 0], self.covariance.H
        fitted = np.swapaxes(beta @ H[0], 0, 1) if len(H) == 1 else (beta[:, None, None] @ H)[:, :, 0]
        return Split(estimates=(self.axes @ beta[..., None])[..., 0], scores=np.subtract(sums, fitted, out=fitted))

    @cached_property
    def variances(self) -> Array:
        """The expected squared length of each block's scores; NaN if they say nothing."""
        total = np.einsum("vaai->vi", self.covariance.own)
        return np.where((total > 1e-6 / total.shape[1]) & (self.weights > 0), total, np.nan)

    def test(self, split: Split, spread: Spread, *, joint: bool) -> WaldStatistics:
        """The t or F test. Its estimates lack the hypothesis's ``d``."""
        r, unbiased = split.estimates.shape[1], self.moments.whitener
        departure = split.estimates - np.linalg.solve(transposed(self.triangle), self.d[..., None])[..., 0]
        V = unbiased @ _products(split.scores * self.weights[:, None], split.scores) @ unbiased
        best = best_contrast(V, departure)
        noise, loss = self.moments.noise_and_loss(best, departure) * spread.inflation(best, departure)
        kept = np.where(loss < 1.0, 1.0 - loss, np.nan)
        F = kept * np.sum(best * departure, axis=1) / r
        return WaldStatistics(
            estimate=(departure[:, None] @ self.triangle)[:, 0],
            se=np.sqrt(np.einsum("vab,vac,vcb->vb", self.triangle, V, self.triangle)),
            stat=(F if joint else np.copysign(np.sqrt(F), departure[:, 0]))[:, None],
            df=(kept / noise)[:, None],
        )


def _mean(values: Array, axis: int) -> Array:
    """Of those that are known; 1 if none is, or if all are zero."""
    known = np.isfinite(values)
    mean = np.sum(values, axis=axis, where=known, keepdims=True) / np.maximum(known.sum(axis=axis, keepdims=True), 1)
    return np.where(mean > 0, mean, 1.0)


def _overlap(scores: Array, typical: BlockContrast) -> float:
    """One over the number of independent voxels that (voxels, r, blocks) standardised scores are worth.

    Neighbouring voxels repeat each other, so their number overstates how well a block's variance is known. But the
    products of two blocks' scores average out just as slowly as one block's squares, and their mean is known.
    """
    variances = np.nan_to_num(typical.variances[0])
    paired = np.flatnonzero(variances > 1e-3 * variances.max())
    paired = paired[:: -(-len(paired) // _MOST_PAIRED) or 1]
    if len(paired) < 2:
        return 1.0

    def products(values: Array) -> Array:
        flat = values[..., paired].reshape(-1, len(paired))
        return np.asarray(flat.T @ flat)

    observed = products(np.nan_to_num(scores))
    outer = np.outer(variances[paired], variances[paired])
    observed /= max(observed.diagonal().mean(), 1e-300)
    expected = -products(typical.covariance.H) * np.sqrt(np.outer(observed.diagonal(), observed.diagonal()) / outer)
    of_one_voxel = products(typical.covariance.own) / outer
    pairs = np.triu_indices(len(paired), 1)
    return float(min(np.sum((observed - expected)[pairs] ** 2) / max(of_one_voxel[pairs].sum(), 1e-300), 1.0))


@dataclass(frozen=True)
class Spread:
    """What it does to the sandwich that some blocks vary more than the working covariance says, over the whole map."""

    even: ScoreMoments  # if none did
    uneven: ScoreMoments
    overlap: float  # one over the number of independent voxels that the map is worth

    @classmethod
    def of(cls, typical: BlockContrast, scores: Array) -> Spread:
        """From some voxels' scores over their expected length, as a scale for each voxel times one for each block."""
        ratios = np.sum(scores**2, axis=1)
        scales = np.ones((1, ratios.shape[1]))
        for _ in range(3):
            by_voxel = _mean(ratios / scales, axis=1)
            scales = _mean(ratios / by_voxel, axis=0)
        return cls(
            even=typical.moments,
            uneven=typical.covariance.moments(typical.weights * scales / scales.mean()),
            overlap=_overlap(scores / np.sqrt(by_voxel[..., None]), typical),
        )

    def inflation(self, contrast: Array, departure: Array) -> Array:
        """The factors, of at least 1, by which that raises `ScoreMoments.noise_and_loss`."""
        even, uneven = (moments.noise_and_loss(contrast, departure) for moments in (self.even, self.uneven))
        chance = 1.0 + 2.0 * self.overlap  # what the scales' own errors add to a sum of their squares
        return np.asarray(np.fmax(uneven / even / chance, 1.0))
