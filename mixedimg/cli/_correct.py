"""The options of corrections, for the commands that test maps."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any

from mixedimg.correction._options import Options
from mixedimg.correction._result import CorrectedTest
from mixedimg.lmm._test import HypothesisTest


def _options(args: argparse.Namespace) -> dict[str, Any]:
    names = "alternative", "alpha", "resamples", "seed", "cluster_p", "measure", "connectivity"
    return {name: getattr(args, name) for name in names}


def chosen_corrections(args: argparse.Namespace) -> list[Options]:
    """Check them."""
    return [Options.choose(method, **_options(args)) for method in dict.fromkeys(args.correct or ["fdr"])]


def correct_all(tests: Iterable[HypothesisTest], args: argparse.Namespace) -> list[CorrectedTest]:
    """Each test that has a value somewhere, by each method."""
    results, names = [], {"atlas": args.atlas, "labels": args.labels if args.atlas else None}
    for test in (test for test in tests if test._tested.any()):
        sides = {"alternative": "two-sided"} if test.kind != "t" else {}
        results += [test.correct(one.method, **_options(args) | sides, **names) for one in chosen_corrections(args)]
        test._forget_scores()
    return results


def findings(corrected: Iterable[CorrectedTest]) -> str:
    """A line for each."""
    return "\n".join(str(test)[1:-1] for test in corrected)
