"""Sets delta ages side by side: those of two models, or those from several measures."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from mixedimg._errors import DataError, InferenceWarning, MissingDataWarning, counted, listing, warn
from mixedimg._types import Array
from mixedimg.aging._voxelwise import Voxels
from mixedimg.formula._values import label
from mixedimg.io._space import Single
from mixedimg.lmm._model import lm
from mixedimg.lmm._test import HypothesisTest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mixedimg.aging._result import DeltaAge

_FOLDS = 10


def _joined(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The subjects that every table has values for, with the tables' names as the first level of columns."""
    if empty := [name for name, table in tables.items() if table["delta_age"].isna().all()]:
        raise DataError(f"{listing(empty)} has no delta age, because nothing in it changes beyond chance.")
    every = pd.concat({name: table.rename(index=label) for name, table in tables.items()}, axis=1)
    common = every.dropna()
    if len(common) < 3:
        raise DataError(
            f"Only {counted(len(common), 'subject')} can be compared; all results must be of the same subjects."
        )
    if len(common) < len(every):
        warn(f"Left out {counted(len(every) - len(common), 'subject')} that some result lacks.", MissingDataWarning)
    return common


def _scatter_without(voxels: Voxels, left_out: pd.Index) -> pd.Series:
    """Each scored subject's SD over voxels, if some subjects are neither fitted nor scored."""
    subjects = voxels.scans.subjects
    grouping = subjects.reference.groupings[subjects.position]
    rows = grouping.levels.map(label).isin(left_out)[grouping.codes]
    return pd.Series(voxels.scatter_without(rows), subjects.levels.map(label)).drop(left_out, errors="ignore")


def _jackknife(first: Voxels, second: Voxels, compared: pd.Index) -> Array:
    """The mean difference in scatter without each fold of all subjects, be they fitted, scored or both."""
    everyone = compared
    for subjects in (first.scans.subjects, second.scans.subjects):
        everyone = everyone.union(subjects.reference.groupings[subjects.position].levels.map(label), sort=False)
    count = len(everyone) if len(everyone) < 2 * _FOLDS else _FOLDS  # so that the folds are of about one size

    def replicate(fold: slice) -> float:
        left_out = everyone[fold.start :: count]
        differences = _scatter_without(second, left_out) - _scatter_without(first, left_out)
        return float(differences.reindex(compared).mean())

    return np.array(list(replace(first.workers, n_jobs=1).run(replicate, count, 1, "Fitting again", "folds")))


def _jackknife_test(estimate: float, replicates: Array) -> HypothesisTest:
    if np.isnan(replicates).any():
        warn(
            "Without some of the subjects a model selects fewer than two voxels, so the models cannot be compared "
            "and the test is NaN.",
            InferenceWarning,
        )
    df = len(replicates) - 1.0
    se = np.sqrt(df * np.var(replicates))
    values = {"estimate": estimate, "se": se, "stat": estimate / se if se else np.nan, "num_df": 1.0, "df": df}
    arrays = {name: np.array([value]) for name, value in values.items()}
    return HypothesisTest("the difference in mean SD", "jackknife", "t", Single(), arrays)


class DeltaAgeComparison:
    """Two models' delta ages, from :meth:`DeltaAge.compare`.

    Attributes
    ----------
    subjects
        Each subject's ``delta_age`` and ``sd`` over voxels, under each model's name.
    test
        The t test of the mean of the second model's ``sd`` less the first's. Its standard error comes from fitting
        both again without each tenth of the subjects.
    paired_test
        The thesis's paired t test of the same mean. It takes both fits as given, although their errors are common
        to all subjects, so its p-value is too small.
    """

    def __init__(
        self, tables: tuple[pd.DataFrame, pd.DataFrame], voxels: tuple[Voxels, Voxels], names: tuple[str, str]
    ) -> None:
        if len(set(names)) != 2:
            raise DataError(f"Give two different names, not {names!r}.")
        self.subjects = _joined({name: table[["delta_age", "sd"]] for name, table in zip(names, tables, strict=True)})
        self._names = names
        differences = self.subjects[names[1], "sd"] - self.subjects[names[0], "sd"]
        self.paired_test = lm("difference ~ 1", {"difference": differences}).test("(Intercept)")
        if any(one.solution.responses is None for one in voxels):
            warn(
                "A result was saved without its responses and cannot be fitted again, so the test is the paired "
                "one, whose p-value is too small.",
                InferenceWarning,
            )
            self.test = self.paired_test
        else:
            self.test = _jackknife_test(differences.mean(), _jackknife(*voxels, self.subjects.index))

    def __repr__(self) -> str:
        means = ", ".join(f"{name} {self.subjects[name, 'sd'].mean():.3g}" for name in self._names)
        test = f"t = {self.test.stat:.3g}, df = {self.test.df:.0f}, p = {self.test.p:.3g} ({self.test.method})"
        return f"Mean SD over voxels: {means}\n{test}"

    def plot(self) -> Figure:
        """Each subject's delta age, and its SD over voxels, under both models."""
        from mixedimg.plotting._ageing import models_figure

        return models_figure(self.subjects, self._names)


def _robust_line(x: pd.Series, y: pd.Series, leverage: float) -> pd.DataFrame:
    """Least squares with HC2 errors and Bell and McCaffrey's degrees of freedom, which allow for unequal variances.

    New subjects share the error of the reference's line, which adds ``leverage`` residual variances to the intercept.
    """
    X = np.column_stack([np.ones(len(x)), x])
    Q, rows = np.linalg.qr(X)[0], np.linalg.pinv(X)
    estimate, left = rows @ y.to_numpy(), np.maximum(1.0 - np.sum(Q**2, axis=1), 1e-12)
    squares, weights = (y.to_numpy() - X @ estimate) ** 2, rows**2 / left
    se = np.sqrt(weights @ squares + np.array([leverage, 0.0]) * squares.sum() / (len(x) - 2))
    overlap = np.array([np.sum(((Q.T * row) @ Q) ** 2) for row in weights])
    df = (weights @ left) ** 2 / (weights**2 @ (2.0 * left - 1.0) + overlap)
    t = estimate / np.where(se > 0, se, np.nan)
    columns = {"estimate": estimate, "se": se, "df": df, "t": t, "p": 2.0 * special.stdtr(df, -np.abs(t))}
    return pd.DataFrame(columns, ["intercept", "slope"])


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
        estimate, se, df, t and p. The errors allow for subjects of unequal variance.
    """

    def __init__(self, subjects: pd.DataFrame, leverage: float = 0.0) -> None:
        self.subjects, self.correlation = subjects, subjects.corr()
        first, *others = subjects.columns
        self.regressions = pd.concat({name: _robust_line(subjects[first], subjects[name], leverage) for name in others})

    def __repr__(self) -> str:
        return f"Correlations:\n{self.correlation}\n\nRegressions on {self.subjects.columns[0]}:\n{self.regressions}"

    def plot(self) -> Figure:
        """Each measure's delta age against the first's, with the regression and the line of equality."""
        from mixedimg.plotting._ageing import agreement_figure

        return agreement_figure(self.subjects, self.regressions["estimate"])


def delta_age_agreement(measures: Mapping[str, DeltaAge]) -> DeltaAgeAgreement:
    """How well the delta ages from two or more measures agree, as in ``{"FA": ..., "MD": ..., "RD": ...}``."""
    from mixedimg.aging._result import DeltaAge

    results = list(measures.values()) if isinstance(measures, Mapping) else []
    if len(results) < 2 or not all(isinstance(result, DeltaAge) for result in results):
        raise DataError("Expected a dictionary of two or more results of delta_age, by the name of their measure.")
    subjects = _joined({name: result.subjects[["delta_age"]] for name, result in measures.items()})
    return DeltaAgeAgreement(subjects.droplevel(1, axis=1), max(result._source.leverage for result in results))
