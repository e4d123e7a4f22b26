"""The result of ``delta_age``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from mixedimg._errors import ModelError, counted
from mixedimg._files import make_folder
from mixedimg._summary import Summary, TextTable
from mixedimg._types import Array, PathLike
from mixedimg.aging._compare import DeltaAgeComparison
from mixedimg.aging._curve import AgeingCurve, fit_curve
from mixedimg.aging._voxels import density
from mixedimg.execution._memory import release_pages
from mixedimg.execution._workers import Workers
from mixedimg.io._export import Entry, export_maps, require_room
from mixedimg.io._space import Grid, Meaning
from mixedimg.io._tables import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Voxels(NamedTuple):
    """Delta age at the selected voxels."""

    selected: Grid
    delta: Array  # (voxels, subjects)
    threshold: float
    direction: str
    workers: Workers


class DeltaAge:
    """Each subject's delta age: positive for one who looks older. It comes from ``delta_age`` of a result."""

    def __init__(
        self,
        subjects: pd.DataFrame,
        scans: pd.DataFrame,
        response: str,
        time: str,
        at: str | float,
        level: float,
        voxels: Voxels | None,
    ) -> None:
        self._subjects, self._scans, self._voxels = subjects, scans, voxels
        self._response, self._time, self._at, self._level = response, time, at, level

    def __repr__(self) -> str:
        return f"<DeltaAge of {counted(len(self._subjects), 'subject')} from {self._response}>"

    @property
    def subjects(self) -> pd.DataFrame:
        """A row for each subject, with ``delta_age`` and its ``se``, ``lower`` and ``upper``.

        For one response it also has the ``offset`` and ``slope`` at ``age``, whose ratio delta age is. For maps
        delta age is the ``median`` over the selected voxels, beside their ``mean``, ``sd``, ``mode``, their
        number (``voxels``) and whether their density has ``one_peak``; the mode and the peaks need 20 voxels.
        """
        return self._subjects.copy()

    @property
    def scans(self) -> pd.DataFrame:
        """A row for each scan: its ``subject``, ``age``, ``aligned_age``, ``value`` and the population's ``expected``.

        The aligned age is the age plus delta age. For maps the values are means over the selected voxels.
        """
        return self._scans.copy()

    def _require_voxels(self) -> Voxels:
        if self._voxels is None:
            raise ModelError("This needs delta age from maps, but it was computed from one response.")
        return self._voxels

    @property
    def maps(self) -> Any:
        """A map for each subject, in the order of :attr:`subjects`; NaN outside the selected voxels."""
        voxels = self._require_voxels()
        return voxels.selected.wrap(voxels.delta, meaning=Meaning(labels=self._subjects.index))

    @property
    def selected(self) -> Any:
        """A map of the voxels that were used."""
        voxels = self._require_voxels()
        return voxels.selected.wrap(np.ones(len(voxels.delta), bool), False)

    def summary(self) -> Summary:
        """How delta age was computed, and its spread over the subjects."""
        age = {"cohort": "the reference's mean", "subject": "each subject's mean"}.get(str(self._at), self._at)
        lines = [
            f"Delta age of {counted(len(self._subjects), 'subject')} from {self._response}, at {self._time} = {age}"
        ]
        if self._voxels is not None:
            _, delta, threshold, direction, _ = self._voxels
            rule = {"falling": f"z < -{threshold:g}", "rising": f"z > {threshold:g}", "both": f"|z| > {threshold:g}"}[
                direction
            ]
            peaks = self._subjects["one_peak"]
            lines.append(f"Median over {counted(len(delta), 'voxel')} whose slope has {rule}")
            lines += [f"Subjects whose density has one peak: {peaks.sum()} of {peaks.count()}"] * bool(peaks.count())
        rows = [
            [name, *(f"{x:.2f}" for x in self._subjects[name].quantile([0, 0.25, 0.5, 0.75, 1]))]
            for name in ("delta_age", "se")
        ]
        spread = TextTable(
            f"In units of {self._time}; positive looks older", [["", "Min", "1Q", "Median", "3Q", "Max"], *rows]
        )
        return Summary(["\n".join(lines), spread])

    def curve(self) -> AgeingCurve:
        """Fit ``a + b * exp(c * age)`` to the aligned scans, or with a warning a line if they do not bend."""
        return fit_curve(self._scans)

    def compare(self, other: DeltaAge, names: tuple[str, str] = ("A", "B")) -> DeltaAgeComparison:
        """Ask whether another model's delta age scatters less over a subject's voxels, by a paired t test."""
        if not isinstance(other, DeltaAge):
            raise ModelError(f"Expected the delta age of another model, not a {type(other).__name__}.")
        self._require_voxels()
        other._require_voxels()
        return DeltaAgeComparison(self._subjects, other._subjects, names)

    def plot_subjects(self) -> Figure:
        """Each subject's delta age in order, with its interval."""
        from mixedimg.plotting._ageing import subjects_figure

        return subjects_figure(self._subjects, self._time, self._level)

    def plot_offsets(self) -> Figure:
        """How an offset from the population's line becomes years, drawn for a subject on either side of it."""
        from mixedimg.plotting._ageing import offsets_figure

        if self._voxels is not None:
            raise ModelError("This figure is for one response; draw it from maps.at(voxel).delta_age.")
        return offsets_figure(self._subjects, self._scans, self._time, self._response)

    def plot_densities(self) -> Figure:
        """The density of delta age over the selected voxels, for each subject."""
        from mixedimg.plotting._ageing import densities_figure

        densities = []
        for column in self._require_voxels().delta.T:
            release_pages()
            if len(values := column[np.isfinite(column)]) > 1:
                densities.append(density(values))
        return densities_figure(densities, self._time)

    def plot_alignment(self) -> Figure:
        """The scans over age and over aligned age, with the fitted :meth:`curve`."""
        from mixedimg.plotting._ageing import alignment_figure

        value = self._response if self._voxels is None else f"{self._response}, mean of the selected voxels"
        return alignment_figure(self._scans, self.curve(), self._time, value)

    def export(self, folder: PathLike, *, overwrite: bool = False) -> list[Path]:
        """Write ``subjects.csv`` and ``scans.csv``, and for maps a map for each subject under ``maps``."""
        path = Path(folder).expanduser()
        tables = {path / "subjects.csv": self._subjects, path / "scans.csv": self._scans}
        require_room(path / "maps", overwrite, list(tables))
        make_folder(path)
        for file, table in tables.items():
            write_csv(table, file)
        if self._voxels is None:
            return list(tables)
        selected, delta, threshold, direction, workers = self._voxels
        entries = [
            Entry(f"{name} delta_age", {"subject": str(name), "field": "delta_age"}, delta[:, k].copy)
            for k, name in enumerate(self._subjects.index)
        ]
        about = {
            "response": self._response,
            "time": self._time,
            "at": self._at,
            "threshold": float(threshold),
            "direction": direction,
        }
        return [*tables, *export_maps(path / "maps", selected, entries, about, overwrite, workers)]
