"""Sets delta ages side by side: those of two models, or those from several measures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from mixedimg._errors import DataError, MissingDataWarning, counted, warn
from mixedimg.formula._values import label
from mixedimg.lmm._model import lm

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mixedimg.aging._result import DeltaAge


def _joined(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The subjects that every table has values for, with the tables' names as the first level of columns."""
    every = pd.concat({name: table.rename(index=label) for name, table in tables.items()}, axis=1)
    common = every.dropna()
    if len(common) < 3:
        raise DataError(
            f"Only {counted(len(common), 'subject')} can be compared; all results must be of the same subjects."
        )
    if len(common) < len(every):
        warn(f"Left out {counted(len(every) - len(common), 'subject')} that some result lacks.", MissingDataWarning)
    return common


class DeltaAgeComparison:
    """Two models' delta ages, from :meth:`DeltaAge.compare`.

    Attributes
    ----------
    subjects
        Each subject's ``delta_age`` and ``sd`` over voxels, under each model's name.
    test
        The paired t test of the second model's ``sd`` less the first's. It takes both fits as given, although
        their errors are common to all subjects, so its p-value is too small: read it as a description.
    """

    def __init__(self, first: pd.DataFrame, second: pd.DataFrame, names: tuple[str, str]) -> None:
        if len(set(names)) != 2:
            raise DataError(f"Give two different names, not {names!r}.")
        self.subjects = _joined(
            {name: table[["delta_age", "sd"]] for name, table in zip(names, (first, second), strict=True)}
        )
        self._names = names
        differences = self.subjects[names[1], "sd"] - self.subjects[names[0], "sd"]
        self.test = lm("difference ~ 1", {"difference": differences}).test("(Intercept)")

    def __repr__(self) -> str:
        means = ", ".join(f"{name} {self.subjects[name, 'sd'].mean():.3g}" for name in self._names)
        test = f"paired t = {self.test.stat:.3g}, df = {self.test.df:.0f}, p = {self.test.p:.3g}"
        return f"Mean SD over voxels: {means}\n{test}, which is too small: it ignores the error of the fits."

    def plot(self) -> Figure:
        """Each subject's delta age, and its SD over voxels, under both models."""
        from mixedimg.plotting._ageing import models_figure

        return models_figure(self.subjects, self._names)


class DeltaAgeAgreement:
    """Delta ages from several measures, from :func:`delta_age_agreement`.

    Attributes
    ----------
    subjects
        Each subject's delta age from each measure.
    correlation
        Pearson's correlations between the measures.
    regressions
        For each measure but the first, the intercept and the slope of its regression on the first, with
        estimate, se, df, t and p.
    """

    def __init__(self, subjects: pd.DataFrame) -> None:
        self.subjects, self.correlation = subjects, subjects.corr()
        first, *others = subjects.columns
        tables = {name: lm("y ~ x", {"y": subjects[name], "x": subjects[first]}).coef_table() for name in others}
        self.regressions = pd.concat({name: table.set_axis(["intercept", "slope"]) for name, table in tables.items()})

    def __repr__(self) -> str:
        return f"Correlations:\n{self.correlation}\n\nRegressions on {self.subjects.columns[0]}:\n{self.regressions}"

    def plot(self) -> Figure:
        """Each measure's delta age against the first's, with the regression and the line of equality."""
        from mixedimg.plotting._ageing import agreement_figure

        return agreement_figure(self.subjects, self.regressions["estimate"])


def delta_age_agreement(measures: Mapping[str, DeltaAge]) -> DeltaAgeAgreement:
    """How well the delta ages from two or more measures agree, as in ``{"FA": ..., "MD": ..., "RD": ...}``."""
    tables = (
        {name: getattr(result, "subjects", None) for name, result in measures.items()}
        if isinstance(measures, Mapping)
        else {}
    )
    if len(tables) < 2 or not all(
        isinstance(table, pd.DataFrame) and "delta_age" in table for table in tables.values()
    ):
        raise DataError("Expected a dictionary of two or more results of delta_age, by the name of their measure.")
    return DeltaAgeAgreement(
        _joined({name: measures[name].subjects[["delta_age"]] for name in tables}).droplevel(1, axis=1)
    )
