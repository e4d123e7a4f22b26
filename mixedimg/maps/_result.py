"""The result of fitting many responses."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedimg._errors import ModelError, counted
from mixedimg._types import Array, PathLike
from mixedimg.io._export import export_maps
from mixedimg.io._space import Grid
from mixedimg.lmm._covariance import distinct
from mixedimg.lmm._effects import blup_covariances, blups
from mixedimg.lmm._fit import Fit
from mixedimg.lmm._model import NO_FIT
from mixedimg.lmm._result import Result
from mixedimg.lmm._solution import Solution
from mixedimg.lmm._status import Status
from mixedimg.lmm._summary import Summary, TextTable, design_notes, heading
from mixedimg.lmm._wald import estimable_coefficients

if TYPE_CHECKING:
    from mixedimg.aging._least_squares import LeastSquaresComparison

_EXPORTED = {"t": ("estimate", "se", "stat", "df", "p", "z"), "F": ("stat", "df", "p", "z")}


class Maps(Result):
    """The result of :func:`lmer_maps` or :func:`lm_maps`. It is not constructed directly.

    A map has the form that the data came in: a NIfTI image, an array, or a Series by region. It is NaN
    outside the mask and where there is no fit. A map per subject has the subjects in the order of
    :attr:`levels`, on the last axis of an image and the first of an array or DataFrame.
    """

    _space: Grid

    def __init__(self, solution: Solution, space: Grid) -> None:
        super().__init__(solution, space)

    def __repr__(self) -> str:
        return f"<Maps of {self.formula} at {counted(len(self._solution.has_fit), 'voxel')}>"

    @property
    def status(self) -> Any:
        """Each voxel's :class:`Status`, as a map of integers."""
        return self._space.wrap(self._solution.estimates.status, Status.OUTSIDE.value)

    @property
    def levels(self) -> dict[str, pd.Index]:
        """The levels of each grouping factor, sorted."""
        return {grouping.name: grouping.levels.copy() for grouping in self._solution.design.groupings}

    def summary(self) -> Summary:
        """The model, the design, and how many voxels ended in each way."""
        solution, design = self._solution, self._solution.design
        groups = "; ".join(f"{grouping.name}, {len(grouping.levels)}" for grouping in design.groupings)
        size = f"Number of scans: {len(design.rows)}" + (f", groups: {groups}" if groups else "")
        notes = [size, f"Coefficients: {', '.join(design.fixed.names)}", *design_notes(design)]
        if incomplete := int(np.sum(solution.estimates.nobs < len(design.rows))):
            notes.append(f"Some scans are missing at {counted(incomplete, 'voxel')}")
        counts = np.bincount(solution.estimates.status, minlength=len(Status))
        rows = [
            [status.name.lower().replace("_", " "), f"{counts[status]:,}", f"{counts[status] / counts.sum():.1%}"]
            for status in list(Status)[1:]
        ]
        return Summary(
            [heading(solution), "\n".join(notes), TextTable("Voxels", [["Status", "Count", "Share"], *rows])]
        )

    def at(self, voxel: Any) -> Fit:
        """The full result of one voxel, given its index (not millimetres) or its region's name."""
        position = self._space.locate(voxel)
        status = Status(int(self._solution.estimates.status[position]))
        if status in NO_FIT:
            raise ModelError(f"Voxel {voxel!r} has no fit: {NO_FIT[status]}.")
        return Fit(self._solution.voxel(position))

    def fixef(self) -> dict[str, Any]:
        """A map of each fixed effect."""
        beta = estimable_coefficients(self._solution)
        return {name: self._space.wrap(beta[:, k]) for k, name in enumerate(self._solution.design.fixed.names)}

    def _variance_parameters(self) -> dict[str, Array]:
        return self._solution.covariance.parameters(self._solution.estimates.theta, self._solution.estimates.sigma)

    def varcorr(self) -> dict[str, Any]:
        """Maps of the SDs and correlations, named like ``"sd_Age|subject"``, and of ``"sigma"``."""
        return {name: self._space.wrap(values) for name, values in self._variance_parameters().items()}

    def confint(self, level: float = 0.95, *, ddf: str = "satterthwaite") -> dict[str, tuple[Any, Any]]:
        """For each fixed effect, maps of its lower and upper Wald limits."""
        return {test.hypothesis: test.confint(level) for test in self._coefficient_tests(ddf)}

    def _per_level(self, values: list[Array]) -> dict[str, dict[str, Any]]:
        return {
            g.name: {name: self._space.wrap(part[..., k], labels=g.levels) for k, name in enumerate(distinct(g.names))}
            for g, part in zip(self._solution.design.groupings, values, strict=True)
        }

    def ranef(self) -> dict[str, dict[str, Any]]:
        """The BLUPs as maps per subject: ``ranef()["subject"]["Age"]``. A subject with no scan at a voxel is NaN."""
        return self._per_level(blups(self._solution))

    def ranef_se(self, *, given_beta: bool = False) -> dict[str, dict[str, Any]]:
        """The standard errors of :meth:`ranef`; see :meth:`Fit.ranef_cov`."""
        covariances = blup_covariances(self._solution, given_beta)
        return self._per_level([np.sqrt(np.maximum(np.diagonal(part, 0, 2, 3), 0.0)) for part in covariances])

    def against_lm(
        self, hypothesis: Any, *, threshold: float = 1.96, direction: str = "auto"
    ) -> LeastSquaresComparison:
        """Set one contrast beside that of least squares, which ignores that a subject's scans are alike.

        ``threshold`` and ``direction`` choose the voxels whose estimates are compared, as for :meth:`delta_age`.
        """
        from mixedimg.aging._least_squares import LeastSquaresComparison

        return LeastSquaresComparison(self, hypothesis, threshold, direction)

    def export(
        self,
        folder: PathLike,
        tests: Sequence[Any] = (),
        *,
        anova: int | None = None,
        ddf: str = "satterthwaite",
        overwrite: bool = False,
    ) -> list[Path]:
        """Write maps for other programs: NIfTI files for images, and otherwise one CSV table.

        They hold the test of every coefficient, the variances, ``loglik``, ``nobs`` and ``status``. The file
        ``index.json`` says what each is.

        Parameters
        ----------
        folder
            Where to write.
        tests
            Further hypotheses, each as for :meth:`test`.
        anova
            A type of analysis of variance, whose F tests are added.
        ddf
            The method of degrees of freedom.
        overwrite
            Whether to replace an earlier export in that folder.
        """
        design, estimates = self._solution.design, self._solution.estimates
        asked = [tests] if isinstance(tests, str) else tests
        hypotheses = [*design.fixed.names, *(h for h in asked if not (isinstance(h, str) and h in design.fixed.names))]
        results = self._tests([(hypothesis, None) for hypothesis in hypotheses], ddf)
        if anova is not None:
            results += [
                replace(test, hypothesis=f"{term} type {anova}") for term, test in self.anova(anova, ddf).items()
            ]

        def groups() -> Iterator[tuple[str, dict[str, Any], dict[str, Array]]]:
            for test in results:
                fields = {test.kind if name == "stat" else name: test._vector(name) for name in _EXPORTED[test.kind]}
                num_df = np.nanmax(test._vector("num_df"), initial=0.0)
                yield test.hypothesis, {"hypothesis": test.hypothesis, "method": test.method, "num_df": num_df}, fields
            for name, values in self._variance_parameters().items():
                yield name, {"parameter": name}, {"": values}
            for name, values in {
                "loglik": -0.5 * self._deviance(),
                "nobs": estimates.nobs,
                "status": estimates.status,
            }.items():
                yield name, {"parameter": name}, {"": values}

        return export_maps(folder, self._space, list(groups()), {"formula": design.formula}, overwrite)
