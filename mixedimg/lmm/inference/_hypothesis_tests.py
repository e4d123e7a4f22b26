"""Turns a solution's statistics into tests that can be corrected."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from mixedimg._errors import InferenceWarning, warn
from mixedimg._types import Array
from mixedimg.inference._evidence import Support, WaldStatistics
from mixedimg.inference._hypothesis_test import HypothesisTest
from mixedimg.inference._sign_flips import SignFlips
from mixedimg.io.images._space import Single, Space
from mixedimg.lmm.estimation._solution import Solution
from mixedimg.lmm.inference._default_basis import robust_test
from mixedimg.lmm.inference._scores import BlockScores
from mixedimg.lmm.inference._smooths import for_correction
from mixedimg.lmm.inference._wald import Restriction, tail_caution

T_COLUMNS = {"estimate": "estimate", "se": "se", "df": "df", "t": "stat", "p": "p"}
F_COLUMNS = {"num_df": "num_df", "den_df": "df", "F": "stat", "p": "p"}


@dataclass(frozen=True)
class _UnpenalisedScores:
    """The source of corrections for a model with smooths: that of its unpenalised form, which is fitted on demand."""

    scores: BlockScores

    def _plain(self) -> BlockScores:
        solution, restriction = for_correction(self.scores.solution, self.scores.restriction, self.scores.voxels)
        return replace(self.scores, solution=solution, restriction=restriction)

    @cached_property
    def residuals(self) -> Array:
        return self._plain().residuals

    @cached_property
    def resampler(self) -> SignFlips:
        return self._plain().resampler


class FittedRestriction(NamedTuple):
    """The fit and the restriction that a test came from."""

    solution: Solution
    restriction: Restriction

    def row(self, k: int) -> FittedRestriction:
        """That of one of the rows by itself."""
        return self._replace(restriction=self.restriction.row(k))

    def support(self, voxels: Array, rank: int, df: float, method: str, /) -> Support:
        """The blocks' scores, for resampling and for smoothness."""
        solution = self.solution
        scores = BlockScores(solution=solution, restriction=self.restriction, voxels=voxels, rank=rank, df=df)
        return Support(
            source=_UnpenalisedScores(scores) if solution.design.fixed.n_penalised else scores,
            workers=solution.workers,
            mean_scan=solution.mean_scan,
            caution=tail_caution(solution.design, method),
        )


def by_default(test: HypothesisTest, fitted: FittedRestriction | None = None) -> HypothesisTest:
    """The same test for a user who named no method, whose corrections then rest on the safest p-values."""
    solution, restriction = fitted or cast(FittedRestriction, test._provenance)
    return replace(test, _robust=partial(robust_test, solution, restriction, np.isfinite(test._values["stat"])))


def robust_throughout(test: HypothesisTest) -> HypothesisTest:
    """A test that need not equal lmerTest's has the safest p-values also before any correction."""
    if test._robust is None or not test._tested.any():
        return test
    robust = test._robust()
    df = robust.statistics.df  # where p is 1 for want of scans, it has none
    robust = robust._replace(
        statistics=robust.statistics._replace(df=np.where(np.isnan(df), test._values["df"][:, None], df))
    )
    if robust.caution:
        warn(robust.caution.replace("The correction", f"The test of {test.hypothesis}"), InferenceWarning)
    return replace(test._on(robust), _robust=lambda: robust)


def t_tests(
    statistics: WaldStatistics, labels: list[str], method: str, space: Space, fitted: FittedRestriction
) -> list[HypothesisTest]:
    """A test for each row of the statistics."""
    columns = statistics._asdict() | {"num_df": np.where(np.isnan(statistics.stat), np.nan, 1.0)}
    return [
        HypothesisTest(
            label,
            method,
            "t",
            space,
            {name: values[:, k] for name, values in columns.items()},
            fitted.row(k),
        )
        for k, label in enumerate(labels)
    ]


def f_test(
    statistics: WaldStatistics, label: str, rank: int, method: str, space: Space, fitted: FittedRestriction
) -> HypothesisTest:
    """The joint test of all rows."""
    stat = statistics.stat[:, 0]
    values = statistics._asdict() | {
        "stat": stat,
        "df": statistics.df[:, 0],
        "num_df": np.where(np.isnan(stat), np.nan, rank),
    }
    return HypothesisTest(label, method, "F", space, values, fitted)


def tabulate(tests: list[HypothesisTest], index: pd.Index, columns: dict[str, str], space: Space) -> Any:
    """For one response a DataFrame, whose ``columns`` name the tests' fields; for maps, the tests by label."""
    if not isinstance(space, Single):
        return dict(zip(index, tests, strict=True))
    rows = [[getattr(test, name) for name in columns.values()] for test in tests]
    return pd.DataFrame(rows, index, list(columns), dtype=float)
