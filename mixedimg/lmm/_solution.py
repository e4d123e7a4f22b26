"""The numbers of a fitted model, for one response or many, and the way to compute more from them in chunks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixedimg._errors import ModelError
from mixedimg._parallel import Workers
from mixedimg._types import Array
from mixedimg.formula._design import Design
from mixedimg.lmm._covariance import Covariance
from mixedimg.lmm._estimator import Basis, Estimator, Settings
from mixedimg.lmm._status import Status
from mixedimg.lmm.kernel._entry import Estimates


@dataclass(frozen=True)
class Chunk:
    """Some voxels of a solution that have a fit."""

    solution: Solution
    voxels: Array
    estimates: Estimates
    present: Array  # (voxels, rows)
    covariates: dict[str, Array]
    X: Array  # (1 or voxels, rows, p)
    basis: Basis

    def responses(self) -> Array:
        """The (voxels, rows) responses."""
        return np.asarray(self.solution.require_responses()[self.voxels])

    def level_counts(self, codes: Array) -> Array:
        """The observed rows of each level: (voxels, levels)."""
        order = np.argsort(codes, kind="stable")
        starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        return np.asarray(np.add.reduceat(self.present[:, order], starts, axis=1, dtype=np.int64))


@dataclass(frozen=True)
class Solution:
    """Arrays have voxels on their first axis. ``responses`` may be absent from a saved result."""

    estimator: Estimator
    settings: Settings
    estimates: Estimates
    packed_present: Array  # (voxels, rows / 8) bits
    responses: Array | None  # (voxels, rows)
    covariates: Mapping[str, Array]  # each (voxels, rows)
    workers: Workers

    @property
    def design(self) -> Design:
        """The design."""
        return self.estimator.design

    @property
    def covariance(self) -> Covariance:
        """The layout of the covariance parameters."""
        return self.estimator.covariance

    @property
    def has_fit(self) -> Array:
        """Which voxels have estimates."""
        return np.asarray(self.estimates.status < Status.TOO_FEW_SCANS)

    @property
    def n_parameters(self) -> Array:
        """Each voxel's count of fixed effects and covariance parameters, ``sigma`` included."""
        return np.where(self.has_fit, self.estimates.kept.sum(axis=1) + self.covariance.size + 1, np.nan)

    def require_responses(self) -> Array:
        """The responses, if they were kept."""
        if self.responses is None:
            raise ModelError("This needs the scans' values, but the result was saved without them; fit it again.")
        return self.responses

    def chunk(self, voxels: Array) -> Chunk:
        """Unpack some voxels."""
        covariates = {name: np.asarray(values[voxels], dtype=float) for name, values in self.covariates.items()}
        X, basis, _ = _matrices(self.estimator, covariates)
        present = np.unpackbits(self.packed_present[voxels], axis=1, count=len(self.design.rows)).view(bool)
        return Chunk(self, voxels, Estimates(*(part[voxels] for part in self.estimates)), present, covariates, X, basis)

    def chunk_size(self, load: int) -> int:
        """The voxels in a chunk, for work that holds ``load`` numbers for each."""
        return _chunk_size(self.estimator, load)

    def collect(
        self, compute: Callable[[Chunk], Sequence[Array]], label: str, *, where: Array | None = None, load: int = 0
    ) -> list[Array]:
        """Compute arrays, with voxels first, for the voxels that have a fit; the others get NaN.

        ``load`` is how many numbers the computation holds per voxel, if that is more than usual.
        """
        voxels = np.flatnonzero(self.has_fit if where is None else where)
        size = self.chunk_size(load)

        def work(part: slice) -> tuple[Array, Sequence[Array]]:
            with np.errstate(divide="ignore", invalid="ignore"):  # what cannot be estimated comes out as NaN
                return voxels[part], compute(self.chunk(voxels[part]))

        results: list[Array] = []
        for done, parts in self.workers.run(work, len(voxels), size, label, "voxels"):
            results = results or [np.full((len(self.has_fit), *part.shape[1:]), np.nan) for part in parts]
            for result, part in zip(results, parts, strict=True):
                result[done] = part
        return results

    def voxel(self, position: int) -> Solution:
        """One voxel by itself, with any image covariates turned into ordinary columns."""
        one = slice(position, position + 1)
        estimator = self.estimator
        if self.covariates:
            design = self.design.at_voxel({name: values[one] for name, values in self.covariates.items()})
            estimator = Estimator(design, self.covariance.scaling)
        return replace(
            self,
            estimator=estimator,
            estimates=Estimates(*(np.array(part[one]) for part in self.estimates)),
            packed_present=np.array(self.packed_present[one]),
            responses=None if self.responses is None else np.array(self.responses[one], dtype=float),
            covariates={},
        )

    def refit(
        self, *, reml: bool | None = None, design: Design | None = None, responses: Array | None = None
    ) -> Solution:
        """Fit again on the same rows, with another criterion, design or (for one response) responses."""
        settings = self.settings if reml is None else replace(self.settings, reml=reml)
        if settings == self.settings and design is None and responses is None:
            return self
        estimator = self.estimator if design is None else Estimator(design)
        Y = self.require_responses() if responses is None else responses
        allowed = np.broadcast_to(self.packed_present, (len(Y), self.packed_present.shape[1]))
        return solve(estimator, settings, Y, self.covariates, self.workers, allowed)


def _chunk_size(estimator: Estimator, load: int = 0) -> int:
    """Voxels per chunk: enough to hide Python's overhead, within some tens of megabytes."""
    n, p, s = len(estimator.design.rows), estimator.p, estimator.covariance.size
    numbers = max(load, n * (p if estimator.design.image_columns else 1), (s * p) ** 2)
    return int(np.clip(2**21 // numbers, 1, 1024))


def _matrices(estimator: Estimator, covariates: Mapping[str, Array]) -> tuple[Array, Basis, Array]:
    """``X``, its basis, and the rows on which it is finite."""
    if not covariates:
        return estimator.design.fixed.X[None], estimator.common_basis, np.array(True)
    X = estimator.design.voxel_matrices(covariates)
    finite = np.asarray(np.isfinite(X).all(axis=2))
    X = np.where(finite[..., None], X, 0.0)
    return X, estimator.basis(X), finite


def solve(
    estimator: Estimator,
    settings: Settings,
    responses: Array,
    covariates: Mapping[str, Array],
    workers: Workers,
    allowed: Array | None = None,
) -> Solution:
    """Fit (voxels, rows) responses, each on the rows where it is finite and, if given, the bits ``allowed``."""

    def work(part: slice) -> Iterable[Array]:
        Y = np.asarray(responses[part])
        _, basis, finite = _matrices(
            estimator, {name: np.asarray(v[part], dtype=float) for name, v in covariates.items()}
        )
        present = np.isfinite(Y) & finite if covariates else np.isfinite(Y)
        if allowed is not None:
            present &= np.unpackbits(allowed[part], axis=1, count=Y.shape[1]).view(bool)
        return np.packbits(present, axis=1), *estimator.fit(basis, Y, present, settings)

    parts = workers.run(work, len(responses), _chunk_size(estimator), "Fitting", "voxels")
    present, *estimates = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    return Solution(estimator, settings, Estimates(*estimates), present, responses, covariates, workers)
