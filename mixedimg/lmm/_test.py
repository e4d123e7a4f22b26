"""The outcome of a test, for one response or as maps."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixedimg._errors import ModelError, counted, require_level
from mixedimg._types import Array
from mixedimg.io._space import Single, Space
from mixedimg.lmm._distributions import log_f_tail, normal_score, t_quantile
from mixedimg.lmm._wald import Answer


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest:
    """A test. Each field is a number for one response, and otherwise a map in the form the data came in.

    Attributes
    ----------
    hypothesis
        What was tested.
    method
        How the p-value was found.
    kind
        The statistic: ``"t"``, ``"F"`` or ``"chi2"``.
    """

    hypothesis: str
    method: str
    kind: str
    _space: Space
    _values: dict[str, Array] = field(repr=False)  # voxels first: estimate, se, stat, num_df, df and perhaps log_p

    @cached_property
    def _log_p(self) -> Array:
        values = self._values
        if "log_p" in values:
            return values["log_p"]
        return log_f_tail(values["stat"] ** 2 if self.kind == "t" else values["stat"], values["num_df"], values["df"])

    def _vector(self, name: str) -> Array:
        """A field over the voxels in the mask."""
        if name == "p":
            return np.asarray(np.exp(self._log_p))
        if name == "neg_log10_p":
            return np.asarray(np.abs(self._log_p) / np.log(10.0))
        if name == "z":
            return normal_score(self._log_p) * (np.sign(self._values["stat"]) if self.kind == "t" else 1.0)
        return self._values.get(name, np.full(len(self._values["stat"]), np.nan))

    @property
    def estimate(self) -> Any:
        """``L beta``. An F test has one for each row of ``L``, stacked like the subjects of a BLUP map."""
        return self._space.wrap(self._vector("estimate"))

    @property
    def se(self) -> Any:
        """The standard error of the estimate, adjusted under Kenward-Roger's method."""
        return self._space.wrap(self._vector("se"))

    @property
    def stat(self) -> Any:
        """The t, F or chi-square statistic."""
        return self._space.wrap(self._vector("stat"))

    @property
    def num_df(self) -> Any:
        """The number of constraints."""
        return self._space.wrap(self._vector("num_df"))

    @property
    def df(self) -> Any:
        """The (denominator) degrees of freedom; NaN for a likelihood ratio."""
        return self._space.wrap(self._vector("df"))

    @property
    def p(self) -> Any:
        """The two-sided p-value, not corrected for the number of voxels."""
        return self._space.wrap(self._vector("p"))

    @property
    def neg_log10_p(self) -> Any:
        """Minus the base-10 logarithm of p, which is finite even where p underflows to zero."""
        return self._space.wrap(self._vector("neg_log10_p"))

    @property
    def z(self) -> Any:
        """The normal score with the same two-sided p. It has the sign of t, and is positive for other tests."""
        return self._space.wrap(self._vector("z"))

    def confint(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper confidence limits of a t test's estimate, with no adjustment for multiplicity."""
        require_level(level)
        if self.kind != "t":
            raise ModelError(
                f"Only a t test has one estimate to give limits for; this test's statistic is {self.kind}."
            )
        estimate, margin = self._values["estimate"], t_quantile(level, self._values["df"]) * self._values["se"]
        return self._space.wrap(estimate - margin), self._space.wrap(estimate + margin)

    def __repr__(self) -> str:
        title = f"{self.kind} test of {self.hypothesis} ({self.method})"
        if not isinstance(self._space, Single):
            return f"<{title} at {counted(int(np.isfinite(self._values['stat']).sum()), 'voxel')}>"
        names = {"t": ["estimate", "se", "df"], "F": ["num_df", "df"], "chi2": ["num_df"]}[self.kind]
        return f"{title}: " + ", ".join(f"{name} = {getattr(self, name):.6g}" for name in [*names, "stat", "p"])


def t_tests(
    answer: Answer, labels: list[str], method: str, space: Space, log_p: Array | None = None
) -> list[HypothesisTest]:
    """A test for each row of an answer."""
    columns = answer._asdict() | {"num_df": np.where(np.isnan(answer.stat), np.nan, 1.0)}
    columns |= {} if log_p is None else {"log_p": log_p}
    return [
        HypothesisTest(label, method, "t", space, {name: values[:, k] for name, values in columns.items()})
        for k, label in enumerate(labels)
    ]


def f_test(answer: Answer, label: str, rank: int, method: str, space: Space) -> HypothesisTest:
    """The joint test of an answer."""
    stat = answer.stat[:, 0]
    values = answer._asdict() | {"stat": stat, "df": answer.df[:, 0], "num_df": np.where(np.isnan(stat), np.nan, rank)}
    return HypothesisTest(label, method, "F", space, values)


def tabulate(tests: list[HypothesisTest], index: pd.Index, columns: dict[str, str], space: Space) -> Any:
    """For one response a DataFrame, whose ``columns`` name the tests' fields; for maps, the tests by label."""
    if not isinstance(space, Single):
        return dict(zip(index, tests, strict=True))
    rows = [[getattr(test, name) for name in columns.values()] for test in tests]
    return pd.DataFrame(rows, index, list(columns), dtype=float)


T_COLUMNS = {"estimate": "estimate", "se": "se", "df": "df", "t": "stat", "p": "p"}
F_COLUMNS = {"num_df": "num_df", "den_df": "df", "F": "stat", "p": "p"}
