"""The pooled sandwich: tests of fixed effects whose smallest p-values hold, also under a wrong covariance.

A covariance that is fitted to one voxel overfits it, so all voxels are weighted by one: the median over the map. It
need not be right, because each voxel's standard error comes from its own blocks' residuals. The degrees of freedom
follow from the design, and are lowered where the map shows that some blocks vary more than others.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mixedimg._types import Array
from mixedimg.inference._evidence import WaldStatistics
from mixedimg.lmm.estimation._solution import Chunk, Solution
from mixedimg.lmm.inference._block_covariance import block_products
from mixedimg.lmm.inference._blocks import Blocks
from mixedimg.lmm.inference._pooled_contrast import BlockContrast, Split, Spread
from mixedimg.lmm.inference._wald import Restriction
from mixedimg.lmm.inference._working_model import WorkingModel

_SAMPLE = 100, 1000  # the fewest and the most voxels from which the blocks' variances are judged
_SAMPLED_SCORES = 2**22
_PRIOR_VOXELS = 5  # a map that is worth so many independent voxels keeps half of its slopes' variance
_WHOLE = 0.999  # a leverage that counts as 1
_CONCERNED = 0.1  # the share of an estimate's variance that makes a group matter
_LEAST_SHRINKAGE = 0.05  # less is not worth a second pass


class _PooledSplitter:
    """Splits one restriction's evidence among the blocks. It holds no scans, so it can be sent to a cluster."""

    def __init__(self, working: WorkingModel, blocks: Blocks, restriction: Restriction, typical: Chunk) -> None:
        self.working, self.blocks, self.restriction = working, blocks, restriction
        self.columns, self.to_basis = working.orthonormal(blocks.widened(typical.X))
        self.typical = self._contrast(typical, self.columns, self.to_basis)
        # Voxels with all scans need no whitening, since it can be moved over to what they are multiplied with.
        self.plain_columns = working.acting_on_scans(self.columns[0])
        self.plain_loadings = working.acting_on_scans(self.typical.loadings[0])[None]

    def _contrast(self, chunk: Chunk, columns: Array, to_basis: Array) -> BlockContrast:
        L, d = self.restriction.constraints(chunk)
        return BlockContrast.on(columns, self.working.codes, np.nan_to_num(self.blocks.padded(L)) @ to_basis, d)

    def load(self, solution: Solution) -> int:
        """The numbers that are held for one voxel."""
        _, r, p, blocks = self.typical.covariance.H.shape
        n = len(solution.design.rows)
        if solution.covariates or solution.has_gaps:
            return int(4 * max(n * p, r * p * blocks, (r * p) ** 2))
        return int(4 * max(n, r * blocks))

    def parts(self, chunk: Chunk) -> Iterator[tuple[Array, BlockContrast, Split]]:
        """The voxels that share the typical contrast, and then the others."""
        working = self.working
        Y = chunk.responses()
        offset = chunk.solution.design.offset
        Y = Y - offset if offset.any() else Y.astype(float, copy=False)
        shared = np.asarray(chunk.present.all(axis=1) & (not chunk.covariates))
        if shared.any():
            whole = Y if shared.all() else Y[shared]
            sums = block_products(self.plain_loadings, whole[:, None], self.blocks.codes)[:, :, 0]
            yield shared, self.typical, self.typical.split(whole @ self.plain_columns.T, sums)
        if not shared.all():
            own = chunk.subset(~shared)
            columns, to_basis = (
                working.orthonormal(self.blocks.widened(own.X)) if own.covariates else (self.columns, self.to_basis)
            )
            columns, y = working.without_gaps(columns, Y[~shared], own.present)
            contrast = self._contrast(own, columns, to_basis)
            sums = block_products(contrast.loadings, y[:, None], working.codes)[:, :, 0]
            yield ~shared, contrast, contrast.split((columns @ y[..., None])[..., 0], sums)

    def standardised(self, chunk: Chunk) -> list[Array]:
        """Each block's scores over their expected length."""
        scores = np.empty((len(chunk.voxels), self.typical.axes.shape[1], self.blocks.count))
        for places, contrast, split in self.parts(chunk):
            scores[places] = split.scores / np.sqrt(contrast.variances[:, None])
        return [scores]

    def test(self, spread: Spread, chunk: Chunk) -> list[Array]:
        """The fields of a `WaldStatistics`."""
        r, (_, d, independent) = self.typical.axes.shape[1], self.restriction
        found = [np.empty((len(chunk.voxels), width)) for width in (r, r, 1, 1)]
        for places, contrast, split in self.parts(chunk):
            # At the edge of the scans' coverage a group may be down to one subject, whose variance is anyone's guess.
            blank = np.where(contrast.rests_on_one & ~self.typical.rests_on_one, np.nan, 0.0)[:, None]
            for whole, part in zip(found, contrast.test(split, spread, joint=independent is not None), strict=True):
                whole[places] = part + blank
        found[0] += d if independent is None or np.ndim(d) == 0 else np.asarray(d)[independent]
        return found


@dataclass(frozen=True)
class PooledSandwich:
    """One restriction, with what the whole map says of the covariance."""

    splitter: _PooledSplitter
    spread: Spread

    @classmethod
    def prepare(cls, solution: Solution, restriction: Restriction, blocks: Blocks, voxels: Array) -> PooledSandwich:
        """Pool the covariance over the fitted voxels, and the blocks' variances over some of the given ones.

        A few regions, or voxels that mostly repeat each other, overfit random slopes as one voxel does. The fewer
        independent voxels a map is worth, the less its slopes count.
        """
        typical = solution.typical_chunk(voxels)
        size = np.clip(_SAMPLED_SCORES // (restriction.constraints(typical)[1].shape[1] * blocks.count), *_SAMPLE)
        sample = solution.sample(voxels, int(size))

        def pooled(shrinkage: float) -> PooledSandwich:
            splitter = _PooledSplitter(WorkingModel.pooled(solution, blocks, shrinkage), blocks, restriction, typical)
            (scores,) = solution.gather(splitter.standardised, sample, "Pooling", splitter.load(solution))
            return cls(splitter, Spread.of(splitter.typical, scores))

        first = pooled(0.0)
        prior = _PRIOR_VOXELS * first.spread.overlap
        shrinkage = prior / (prior + 1.0)
        has_slopes = any(len(grouping.names) > 1 for grouping in blocks.design.groupings)
        return pooled(shrinkage) if has_slopes and shrinkage > _LEAST_SHRINKAGE else first

    @property
    def typical(self) -> BlockContrast:
        """That of every voxel with all scans; with image covariates, of the fullest voxel."""
        return self.splitter.typical

    def smallest_groups(self) -> Array:
        """The blocks that are a group by themselves or with one other, if the hypothesis concerns that group.

        A group is whatever has a combination of the fixed columns to itself: its leverage along that combination is 1.
        """
        typical, codes = self.typical, self.splitter.working.codes
        Q = typical.whitener @ self.splitter.columns
        leverages = np.bincount(codes, np.sum(Q[0] ** 2, axis=0))
        members = set(np.flatnonzero((typical.weights[0] == 0) & typical.rests_on_one[0]))
        for block in np.flatnonzero(leverages > 0.5 * _WHOLE):
            own = Q[0][:, codes == block]
            links = np.bincount(codes, np.sum((own.T @ Q[0]) ** 2, axis=0) * (codes != block))
            for group in ([block], [block, np.argmax(links)]):
                columns = Q[0][:, np.isin(codes, group)]
                shares, combinations = np.linalg.eigh(columns @ columns.T)
                if np.sum((typical.axes[0] @ combinations[:, shares > _WHOLE]) ** 2) > _CONCERNED:
                    members.update(group)
                    break
        return np.array(sorted(members), int)

    def test(self, solution: Solution, where: Array) -> WaldStatistics:
        """Test the voxels ``where``. It is NaN at the others, and where too few blocks have a value."""
        compute = partial(self.splitter.test, self.spread)
        load = self.splitter.load(solution)
        return WaldStatistics(*solution.collect(compute, "Testing for the correction", where=where, load=load))
