"""Turns a solution's statistics into tests that can be corrected."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from mixedimg._types import Array
from mixedimg.inference._evidence import Answer, Supplied
from mixedimg.inference._hypothesis_test import HypothesisTest
from mixedimg.io.images._space import Single, Space
from mixedimg.lmm.estimation._solution import Solution
from mixedimg.lmm.inference._default_basis import robust_test
from mixedimg.lmm.inference._scores import Scores
from mixedimg.lmm.inference._wald import Question, tail_caution

T_COLUMNS = {"estimate": "estimate", "se": "se", "df": "df", "t": "stat", "p": "p"}
F_COLUMNS = {"num_df": "num_df", "den_df": "df", "F": "stat", "p": "p"}


class Origin(NamedTuple):
    """The fit and the question that an answer came from."""

    solution: Solution
    question: Question

    def row(self, k: int) -> Origin:
        """That of one of the rows by itself."""
        return self._replace(question=self.question.row(k))

    def support(self, voxels: Array, rank: int, df: float, method: str, /) -> Supplied:
        """The blocks' scores, for resampling and for smoothness."""
        solution = self.solution
        return Supplied(
            source=Scores(solution=solution, question=self.question, voxels=voxels, rank=rank, df=df),
            workers=solution.workers,
            mean_scan=solution.mean_scan,
            caution=tail_caution(solution.design, method),
        )


def by_default(test: HypothesisTest, origin: Origin | None = None) -> HypothesisTest:
    """The same test for a user who named no method, whose corrections then rest on the safest p-values."""
    solution, question = origin or cast(Origin, test._origin)
    return replace(test, _robust=partial(robust_test, solution, question, np.isfinite(test._values["stat"])))


def t_tests(
    answer: Answer, labels: list[str], method: str, space: Space, origin: Origin | str, log_p: Array | None = None
) -> list[HypothesisTest]:
    """A test for each row of an answer."""
    columns = answer._asdict() | {"num_df": np.where(np.isnan(answer.stat), np.nan, 1.0)}
    columns |= {} if log_p is None else {"log_p": log_p}
    return [
        HypothesisTest(
            label, method, "t", space, {name: values[:, k] for name, values in columns.items()},
            Supplied.lacking(origin) if isinstance(origin, str) else origin.row(k),
        )
        for k, label in enumerate(labels)
    ]  # fmt: skip


def f_test(answer: Answer, label: str, rank: int, method: str, space: Space, origin: Origin) -> HypothesisTest:
    """The joint test of an answer."""
    stat = answer.stat[:, 0]
    values = answer._asdict() | {"stat": stat, "df": answer.df[:, 0], "num_df": np.where(np.isnan(stat), np.nan, rank)}
    return HypothesisTest(label, method, "F", space, values, origin)


def tabulate(tests: list[HypothesisTest], index: pd.Index, columns: dict[str, str], space: Space) -> Any:
    """For one response a DataFrame, whose ``columns`` name the tests' fields; for maps, the tests by label."""
    if not isinstance(space, Single):
        return dict(zip(index, tests, strict=True))
    rows = [[getattr(test, name) for name in columns.values()] for test in tests]
    return pd.DataFrame(rows, index, list(columns), dtype=float)
