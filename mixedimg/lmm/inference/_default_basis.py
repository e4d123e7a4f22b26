"""The p-values that a correction rests on when the user has named no method: the safest that the fit allows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mixedimg._distributions import log_f_tail
from mixedimg._errors import counted, listing
from mixedimg._types import Array
from mixedimg.inference._evidence import CorrectionBasis, WaldStatistics
from mixedimg.lmm.estimation._solution import Solution
from mixedimg.lmm.inference._blocks import Blocks, blocks_for
from mixedimg.lmm.inference._pooled import PooledSandwich
from mixedimg.lmm.inference._smooths import for_correction
from mixedimg.lmm.inference._wald import DDF, Restriction, wald_statistics

POOLED = "pooled sandwich"
_LARGEST_COVARIANCE = 2**25  # numbers in the blocks' dense matrices


def _log_p(statistics: WaldStatistics, restriction: Restriction) -> Array:
    stat, df = statistics.stat[:, 0], statistics.df[:, 0]
    if restriction.independent is None:
        return log_f_tail(stat**2, 1, df)
    return log_f_tail(stat, restriction.independent.sum(), df)


def _from_model(solution: Solution, restriction: Restriction) -> CorrectionBasis:
    """Kenward and Roger's test, which trusts the model's covariance but holds its level under it."""
    solution = solution if solution.responses is None else solution.refit(reml=True)
    ddf = "satterthwaite" if solution.design.fixed.n_penalised else "kenward-roger"
    (statistics,) = wald_statistics(solution, ddf, [restriction], load=solution.design.fixed.X.size)
    if restriction.independent is not None:
        statistics = statistics._replace(
            estimate=statistics.estimate[:, restriction.independent], se=statistics.se[:, restriction.independent]
        )
    if not solution.design.groupings:
        return CorrectionBasis(
            statistics, _log_p(statistics, restriction), method="least squares", account="least squares"
        )
    account = f"{DDF[ddf]}'s method" + (" at the ML estimates" if not solution.settings.reml else "")
    return CorrectionBasis(statistics, _log_p(statistics, restriction), method=DDF[ddf], account=account)


def _fallback(solution: Solution, restriction: Restriction, reason: str) -> CorrectionBasis:
    found = _from_model(solution, restriction)
    caution = (
        f"The correction rests on {found.account}, because {reason}. That trusts the model's covariance: it finds too "
        "much if groups differ in variance or a random slope is missing."
    )
    return found._replace(caution=caution)


def _larger(pooled: CorrectionBasis, model: CorrectionBasis, reason: str) -> CorrectionBasis:
    """At each voxel, the test with the larger p."""
    own = np.isnan(model.log_p) | (pooled.log_p >= model.log_p)
    account = f"the larger of those of {pooled.account} and of {model.account}"
    return CorrectionBasis(
        statistics=WaldStatistics(
            *(np.where(own[:, None], a, b) for a, b in zip(pooled.statistics, model.statistics, strict=True))
        ),
        log_p=np.where(own, pooled.log_p, model.log_p),
        method=f"{POOLED} or {model.method}",
        account=account,
        caution=f"The correction's p-values are {account}, because {reason}. So few cannot show how much they vary: "
        "expect little power, and a finding that rests on one alone assumes that it varies like the others.",
    )


def _obstacles(solution: Solution, blocks: Blocks) -> Iterator[str]:
    if solution.responses is None:
        yield "the result was saved without the scans' values"
    if blocks.count == 1:
        yield blocks.shortage
    if np.sum(np.bincount(blocks.codes) ** 2) > _LARGEST_COVARIANCE:
        yield f"the {blocks.count} {blocks.unit} hold too many scans each for a sandwich"


def _doubts(blocks: Blocks, sandwich: PooledSandwich, undefined: float) -> Iterator[str]:
    if blocks.shortage:
        yield blocks.shortage
    if len(few := sandwich.smallest_groups()):
        yield f"the test concerns a group of only one or two {blocks.name} ({listing(blocks.labels[few])})"
    if undefined > 0.5:
        equations = sandwich.typical.axes.shape[1]
        yield f"{blocks.count} {blocks.unit} are too few for a sandwich to test {counted(equations, 'equation')}"


def _safest(solution: Solution, restriction: Restriction, tested: Array) -> CorrectionBasis:
    voxels = np.flatnonzero(tested)
    if solution.design.fixed.n_penalised and solution.responses is not None:
        plain, restriction = for_correction(solution, restriction, voxels)
        found = _safest(plain, restriction, tested & plain.has_fit)
        return found._replace(account=f"{found.account}, with the smooths unpenalised")
    blocks = blocks_for(solution.design, restriction.typical_rows(solution, voxels))
    if obstacle := next(_obstacles(solution, blocks), None):
        return _fallback(solution, restriction, obstacle)
    sandwich = PooledSandwich.prepare(solution, restriction, blocks, voxels)
    statistics = sandwich.test(solution, tested)
    account = f"the {POOLED} over {blocks.count:,} {blocks.unit}"
    pooled = CorrectionBasis(statistics, _log_p(statistics, restriction), method=POOLED, account=account)
    if doubt := next(_doubts(blocks, sandwich, np.isnan(pooled.log_p[tested]).mean()), None):
        return _larger(pooled, _from_model(solution, restriction), doubt)
    return pooled


def robust_test(solution: Solution, restriction: Restriction, tested: Array) -> CorrectionBasis:
    """Test the same voxels as the model did. One whose scans are too few for that counts as a test, with p = 1."""
    found = _safest(solution, restriction, tested)
    undefined = tested & np.isnan(found.log_p)
    stat = np.where(undefined, 0.0, found.statistics.stat[:, 0])
    account = found.account
    if undefined.any():
        account += f", with p = 1 for {counted(int(undefined.sum()), 'test')} whose scans cannot bear it"
    return found._replace(
        statistics=found.statistics._replace(stat=np.where(tested, stat, np.nan)[:, None]),
        log_p=np.where(tested, np.nan_to_num(found.log_p), np.nan),
        account=account,
    )
