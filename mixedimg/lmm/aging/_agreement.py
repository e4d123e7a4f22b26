"""How well the delta ages from several measures agree: Figure 30, and Tables 8 and 9, of Masaki (2014)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from mixedimg._errors import DataError
from mixedimg.lmm.aging._compare import common_subjects
from mixedimg.lmm.aging._result import DeltaAge

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _robust_line(x: pd.Series, y: pd.Series, leverage: float) -> pd.DataFrame:
    """Least squares with HC2 errors and Bell and McCaffrey's degrees of freedom, which allow for unequal variances.

    New subjects share the error of the reference's line, which adds ``leverage`` residual variances to the intercept.
    """
    X = np.column_stack([np.ones(len(x)), x])
    Q, rows = np.linalg.qr(X)[0], np.linalg.pinv(X)
    estimate = rows @ y.to_numpy()
    left = np.maximum(1.0 - np.sum(Q**2, axis=1), 1e-12)
    squares = (y.to_numpy() - X @ estimate) ** 2
    weights = rows**2 / left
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
        self.subjects = subjects
        self.correlation = subjects.corr()
        first, *others = subjects.columns
        self.regressions = pd.concat({name: _robust_line(subjects[first], subjects[name], leverage) for name in others})

    def __repr__(self) -> str:
        return f"Correlations:\n{self.correlation}\n\nRegressions on {self.subjects.columns[0]}:\n{self.regressions}"

    def plot(self) -> Figure:
        """Each measure's delta age against the first's, with the regression and the line of equality."""
        from mixedimg.lmm.aging._figures import agreement_figure

        return agreement_figure(self.subjects, self.regressions["estimate"])


def delta_age_agreement(measures: Mapping[str, DeltaAge]) -> DeltaAgeAgreement:
    """How well the delta ages from two or more measures agree, as in ``{"FA": ..., "MD": ..., "RD": ...}``."""
    results = list(measures.values()) if isinstance(measures, Mapping) else []
    if len(results) < 2 or not all(isinstance(result, DeltaAge) for result in results):
        raise DataError("Expected a dictionary of two or more results of delta_age, by the name of their measure.")
    subjects = common_subjects({name: result.subjects[["delta_age"]] for name, result in measures.items()})
    return DeltaAgeAgreement(subjects.droplevel(1, axis=1), max(result._source.leverage for result in results))
