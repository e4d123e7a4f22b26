"""Speed and memory beside peers: ``python -m validation.benchmark [NAME ...]``.

It needs R with lme4, lmerTest and pbkrtest, and the extra ``benchmark``. Run nothing else meanwhile.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

import mixedimg as mi
from validation.corrections import pain_study
from validation.peers import beside_glmm
from validation.regenerate import run_r
from validation.results import write_table
from validation.running import machine, one_core, peak_megabytes, run_steps, timed
from validation.studies import FORMULA, cohort, fixed_matrix, responses

_TESTS = {"fit": "fit", "satterthwaite": "fit and Satterthwaite", "kenward-roger": "fit and Kenward-Roger"}


def _ours(formula: str, table: pd.DataFrame, Y: np.ndarray, test: str = "fit", **options: Any) -> mi.Maps:
    """From the formula and the array to the map of z."""
    maps = (mi.lmer_maps if "|" in formula else mi.lm_maps)(
        formula, table, images=Y, n_jobs=1, progress=False, **options
    )
    if test != "fit":
        maps.test("Age", ddf=test).z  # noqa: B018
    return maps


def _with_gaps(Y: np.ndarray) -> np.ndarray:
    return np.where(np.random.default_rng(0).random(Y.shape) < 0.1, np.nan, Y)


def _in_r(formula: str, table: pd.DataFrame, Y: np.ndarray) -> dict[str, Any]:
    columns = pd.DataFrame(Y).add_prefix("v")
    jobs = {"formula": formula, "voxels": list(columns), "work": list(_TESTS)}
    return run_r("timing", jobs, {"table.csv": table.join(columns)})


def _row(name: str, work: str, seconds: float, ours: float, criteria: Any, best: np.ndarray) -> list[str]:
    missed = np.sum(np.array(criteria) > best[: len(criteria)] + 0.01)
    return [
        name,
        work,
        f"{1e3 * seconds:,.1f}",
        f"{1e3 * ours:.3f}",
        f"{seconds / ours:,.0f}",
        f"{missed} of {len(criteria)}",
    ]


_HEADER = ["Peer", "Our work", "Peer, ms a voxel", "mixedimg, ms", "Ratio", "Peer's fits more than 0.01 above ours"]


def _beside_r(formula: str, table: pd.DataFrame, Y: np.ndarray) -> tuple[list[list[str]], np.ndarray, dict[str, str]]:
    ours = {test: timed(partial(_ours, formula, table, Y, test)) / Y.shape[1] for test in _TESTS}
    best, found = -2 * _ours(formula, table, Y[:, :200]).loglik, _in_r(formula, table, Y[:, :30])
    peers = {"fit": "lme4", "satterthwaite": "lmerTest", "kenward-roger": "lmerTest with pbkrtest"}
    rows = [
        _row(peers[test], _TESTS[test], r["seconds"], ours[test], r["criteria"], best)
        for test, r in found["answers"].items()
    ]
    return rows, best, found["versions"]


@one_core()
def one_factor() -> None:
    """The random-slope model on 176 subjects."""
    import mixedlm_rs
    from statsmodels.regression.mixed_linear_model import MixedLM

    table = cohort(176)
    Y, X, groups = responses(table, 20_000), fixed_matrix(table), pd.factorize(table["subject"])[0]
    rows, best, versions = _beside_r(FORMULA, table, Y)
    warnings.simplefilter("ignore")  # statsmodels turns its own on when imported
    for name, model, rounds, count in (("statsmodels", MixedLM, 1, 4), ("mixedlm-rs", mixedlm_rs.MixedLM, 5, 40)):
        criteria, times = [], []
        for voxels in np.split(np.ascontiguousarray(Y.T[: rounds * count]), rounds):  # in turns, as the machine drifts
            start = time.perf_counter()
            criteria += [-2 * model(y, X, groups, exog_re=X[:, :2]).fit().llf for y in voxels]
            middle = time.perf_counter()
            _ours(FORMULA, table, Y, "satterthwaite")
            times.append([(middle - start) / count, (time.perf_counter() - middle) / Y.shape[1]])
        rows.insert(0, _row(f"{name}, fit only", _TESTS["satterthwaite"], *np.median(times, axis=0), criteria, best))
        versions[name] = version(name)
    seconds, ours, criteria = beside_glmm(FORMULA, FORMULA, table, Y, 200)
    rows.insert(0, _row("glmm", _TESTS["satterthwaite"], seconds, ours, criteria, best))
    versions["glmm"] = version("glmm")
    write_table("one-factor", _HEADER, rows, f"{len(table)} scans. {machine(versions)}")


@one_core()
def sites() -> None:
    """The same with a random intercept for each of 20 sites."""
    table = cohort(176)
    rows, _, versions = _beside_r(f"{FORMULA} + (1 | site)", table, responses(table, 10_000, site_sd=0.015))
    write_table("sites", _HEADER, rows, machine(versions))


@one_core()
def variations() -> None:
    """What other models and missing scans cost, relative to the random-slope model."""
    table = cohort(176)
    Y, fixed = responses(table, 10_000), "FA ~ Age + GRP + PLV"
    cases = {
        "(Age | subject)": (FORMULA, Y, {}),
        "(Age | subject), 10% of scans missing at random": (FORMULA, _with_gaps(Y), {}),
        "(Age | subject), an image covariate": (
            f"{FORMULA} + GM",
            Y[:, :3000],
            {"covariates": {"GM": Y[:, 3000:6000]}},
        ),
        "(Age | subject), method='em'": (FORMULA, Y[:, :100], {"method": "em"}),
        "(1 | subject)": (f"{fixed} + (1 | subject)", Y, {}),
        "(1 | subject), CAR1": (f"{fixed} + (1 | subject)", Y[:, :100], {"correlation": mi.CAR1("Age")}),
        "least squares": (fixed, Y, {}),
    }
    costs = {
        name: timed(partial(_ours, formula, table, values, "satterthwaite", **options)) / values.shape[1]
        for name, (formula, values, options) in cases.items()
    }
    rows = [[name, f"{cost / costs['(Age | subject)']:.2f}"] for name, cost in costs.items()]
    write_table("variations", ["Model, with a Satterthwaite test", "Relative time"], rows)


@one_core()
def correction() -> None:
    """What a default correction adds to the fit and its test."""
    table = cohort(176)
    Y, fixed = responses(table, 20_000), "FA ~ Age + GRP + PLV"
    cases = {
        "(Age | subject)": (FORMULA, Y),
        "(Age | subject), 10% of scans missing at random": (FORMULA, _with_gaps(Y)),
        "(1 | subject)": (f"{fixed} + (1 | subject)", Y),
        "(Age | subject) + (1 | site)": (f"{FORMULA} + (1 | site)", responses(table, 5000, site_sd=0.015)),
        "least squares": (fixed, Y),
    }

    def ratio(formula: str, values: np.ndarray, hypothesis: str) -> float:
        start = time.perf_counter()
        test = _ours(formula, table, values).test(hypothesis)
        test.z  # noqa: B018
        middle = time.perf_counter()
        test.correct("fdr").p  # noqa: B018
        return (time.perf_counter() - start) / (middle - start)

    rows = [
        [name, *(f"{np.median([ratio(*case, hypothesis) for _ in range(5)]):.2f}" for hypothesis in ("Age", "GRP"))]
        for name, case in cases.items()
    ]
    write_table("correction", ["Model", "t test of Age", "F test of GRP"], rows, machine())


@one_core()
def insteval() -> None:
    """lme4's large crossed example."""
    formula = "y ~ service + (1 | s) + (1 | d) + (1 | dept)"
    found = run_r("insteval", {"formula": formula}, {})
    theirs, fits = found["answers"], []
    table = pd.DataFrame(theirs["table"])
    seconds = timed(lambda: fits.append(mi.lmer(formula, table)), repeats=1)
    rows = [
        ["lme4", f"{theirs['seconds']:.1f}", f"{theirs['criterion']:.4f}"],
        ["mixedimg", f"{seconds:.1f}", f"{-2 * fits[0].loglik:.4f}"],
    ]
    write_table("insteval", ["Fitter", "Seconds", "REML criterion"], rows, f"`{formula}` on {len(table):,} rows.")


@one_core()
def tfce() -> None:
    """Resampling on the scans of Woo et al. (2014), beside nilearn's permutations of least squares."""
    import nibabel as nib
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    table, scans, mask = pain_study()
    maps = mi.lmer_maps("y ~ task * aversive + (task | subject)", table, images=scans, mask=mask, missing=0, n_jobs=1)
    maps.test("aversive").correct("tfce", resamples=19)
    rows = []
    for resamples in (500, 5000):

        def work(resamples: int = resamples) -> None:
            maps.test("aversive").correct("tfce", resamples=resamples)

        rows.append(["mixedimg", f"{resamples:,}", timed(work, 1, warm=False), f"{peak_megabytes(work):.0f}"])
    masker, heat = NiftiMasker(nib.Nifti1Image(mask.astype(np.uint8), np.eye(4))).fit(), table["task"] == "physical"
    differences = (scans[heat & (table["aversive"] == 1)] - scans[heat & (table["aversive"] == 0)])[:, mask]
    times = []
    for count in (10, 110):
        start = time.perf_counter()
        permuted_ols(np.ones((59, 1)), differences, n_perm=count, tfce=True, masker=masker, random_state=0)
        times.append(time.perf_counter() - start)
    rows.append(["nilearn, extrapolated from 110", "5,000", times[0] + 49.9 * (times[1] - times[0]), ""])
    table_rows = [[name, count, f"{seconds:,.1f}", peak] for name, count, seconds, peak in rows]
    note = f"That is {rows[2][2] / rows[1][2]:.0f} times as fast. {machine({'nilearn': version('nilearn')})}"
    write_table("tfce", ["Program", "Resamples", "Seconds", "Peak MB allocated"], table_rows, note)


@one_core()
def arithmetic() -> None:
    """The pace of one evaluation with both derivatives, beside that of a large matrix product."""
    table = cohort(176)
    solution = _ours(FORMULA, table, responses(table, 4096))._solution
    chunk, w, square = solution.chunk(np.arange(4096)), solution.estimator.p + 1, np.ones((1500, 1500))
    seconds = timed(partial(solution.estimator.moments, chunk.basis, chunk.present, chunk.estimates.theta), 9) / 4096
    # For a subject: the factor and A, three passes over the columns, and the products of t, the whitening, B and AH.
    operations = 176 * (39 + 18 * w + 2 * w * (w + 1) + 2 * w * (w + 1) + 2 * w * (2 * w + 1) + 42)
    ours, peak = operations / seconds / 1e9, 2 * 1500**3 / timed(lambda: square @ square, 9) / 1e9
    row = [f"{solution.estimates.evaluations.mean():.1f}", f"{1e6 * seconds:.1f}", f"{ours:.0f}", f"{peak:.0f}"]
    header = ["Evaluations a voxel", "Microseconds each", "GFLOP/s", "BLAS's matrix product", "Share"]
    write_table("arithmetic", header, [[*row, f"{ours / peak:.0%}"]])


def threads() -> None:
    """Two threads beside one, in turns."""
    table = cohort(176)
    Y = responses(table, 100_000)

    def work(n_jobs: int) -> None:
        mi.lmer_maps(FORMULA, table, images=Y, n_jobs=n_jobs, progress=False).test("Age").z  # noqa: B018

    work(2)
    one, two = np.median([[timed(partial(work, k), 1, warm=False) for k in (1, 2)] for _ in range(7)], axis=0)
    header = ["Voxels", "One thread, seconds", "Two threads", "Ratio"]
    write_table("threads", header, [["100,000", f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}"]])


def startup() -> None:
    """Whole processes that print the summary of sleepstudy."""
    formula, table = "Reaction ~ Days + (Days | Subject)", "validation/data/sleepstudy.csv"
    script = f"suppressMessages(library(lmerTest)); summary(lmer({formula}, read.csv('{table}')))"
    with tempfile.TemporaryDirectory() as cache:
        run = partial(subprocess.run, check=True, capture_output=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
        ours = partial(run, [sys.executable, "-m", "mixedimg", "fit", formula, table])
        rows = [
            ["`mixedimg fit`, the first time, which compiles", f"{timed(ours, 1, warm=False):.0f}"],
            ["`mixedimg fit`", f"{timed(ours, 7):.2f}"],
            ["`Rscript` with lmerTest", f"{timed(partial(run, ['Rscript', '-e', script]), 7):.2f}"],
        ]
    write_table("startup", ["Process", "Seconds"], rows)


if __name__ == "__main__":
    run_steps(one_factor, arithmetic, threads, startup, sites, variations, correction, insteval, tfce)
