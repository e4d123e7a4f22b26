"""Simulations and the benchmark of density regression: ``python -m validation.density [NAME ...]``."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import mixedimg as mi
from validation.battery.density import normalised, with_covariates
from validation.corrections import pain_study
from validation.results import write_table
from validation.running import machine, one_core, peak_megabytes, rate, repeat, run_steps, timed

_QUIET: dict[str, Any] = {"n_jobs": 1, "progress": False}
NULL_STUDIES, SHUFFLES, POWER_STUDIES, AIC_STUDIES = 100, 10, 200, 200


def plain_em(
    Z: np.ndarray, means: np.ndarray, sd: float, mixing: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, float]:
    """One step of the paper's Table 1 on (scans, voxels) values, a scan at a time, and the log-likelihood before it."""
    sums, updated, loglik = np.zeros((3, len(means))), np.empty(mixing.shape), -Z.size * np.log(sd * np.sqrt(2 * np.pi))
    for i, z in enumerate(Z):
        shares = mixing[i, :, None] * np.exp(-0.5 * ((z - means[:, None]) / sd) ** 2)
        shares /= (density := shares.sum(axis=0))
        updated[i], loglik = shares.mean(axis=1), loglik + np.log(density).sum()
        sums += [updated[i] * len(z), shares @ z, shares @ z**2]
    means = sums[1] / sums[0]
    return means, np.sqrt(np.sum(sums[2] - means * sums[1]) / Z.size), updated, loglik


def exact_loglik(Z: np.ndarray, means: np.ndarray, sd: float, mixing: np.ndarray) -> float:
    """Eq. 4, without bins."""
    squares = (-0.5 * ((z - means[:, None]) / sd) ** 2 for z in Z)
    total = sum(special.logsumexp(own, axis=0, b=p[:, None]).sum() for own, p in zip(squares, mixing, strict=True))
    return float(total - Z.size * np.log(sd * np.sqrt(2 * np.pi)))


def _p_values(dr: mi.DensityRegression) -> dict[str, float]:
    term = dr.anova().loc["group"]
    found = {"term": term["p"], "coefficient": dr.test("group", component=len(dr.components)).p}
    return found | {"model": dr.test("group", se="model").p, "mean": term["p_mean"]}


def _fitted(simulation: dict[str, Any], options: dict[str, Any], seed: int) -> tuple[pd.DataFrame, Any]:
    study, options = mi.simulate_densities(seed=seed, **simulation), {"components": 3, "starts": 2} | options
    return study.table, mi.density_regression("FA ~ group", study.table, images=study.images, **options, **_QUIET)


def _null_trial(simulation: dict[str, Any], seed: int) -> dict[Any, float]:
    """Step 1 does not see the groups, so one fit serves several shuffles of them."""
    (table, dr), rng = _fitted(simulation | {"effect": 0}, {}, seed), np.random.default_rng([seed, 1])
    shuffled = (with_covariates(dr, table.assign(group=rng.permutation(table["group"]))) for _ in range(SHUFFLES))
    return {(kind, k): p for k, one in enumerate(shuffled) for kind, p in _p_values(one).items()}


def _power_trial(options: dict[str, Any], seed: int) -> dict[str, float]:
    dr = _fitted({}, options, seed)[1]
    return _p_values(dr) | {"components": len(dr.components)}


@cache
def _pain() -> tuple[pd.DataFrame, np.ndarray]:
    table, scans, mask = pain_study()
    return table, np.where(scans == 0, np.nan, scans)[:, mask].astype(float)


@cache
def _pain_fit(**options: Any) -> mi.DensityRegression:
    table, Y = _pain()
    return mi.density_regression("y ~ task * aversive", table, images=Y, subject="subject", **options, **_QUIET)


def _pain_trial(size: int, seed: int) -> dict[str, float]:
    table = _pain()[0]
    codes = table["subject"].factorize()[0]
    group = np.random.default_rng(seed).permutation(codes.max() + 1)[codes] < size
    return _p_values(with_covariates(_pain_fit(), table.assign(group=1.0 * group), "y ~ group"))


def error_rates() -> None:
    """Section 3 of the paper without its effect, and real scans in random groups."""
    null = {
        "Independent voxels": {},
        "Correlated voxels, 400 with a FWHM of 2": {"shape": (8, 10, 5), "fwhm": 4.0},
        "16 subjects": {"n_subjects": 16},
    }
    kinds, runs = ("term", "coefficient", "model", "mean"), {}
    for name, simulation in null.items():
        run = repeat(partial(_null_trial, simulation), NULL_STUDIES)
        runs[name] = {kind: np.concatenate([run[kind, k] for k in range(SHUFFLES)]) for kind in kinds}
    runs["`pain-rejection`, 45 against 14 at random"] = repeat(partial(_pain_trial, 14), NULL_STUDIES * SHUFFLES)
    rows = [[name, *(rate(run[kind]) for kind in kinds)] for name, run in runs.items()]
    header = ["Null study", "Term", "One coefficient", "Term, model-based", "Mean"]
    note = (
        f"Per cent of {NULL_STUDIES * SHUFFLES:,} tests that reject at 0.05. A simulated row has {NULL_STUDIES} "
        f"studies, each with its groups shuffled {SHUFFLES} times."
    )
    write_table("density-levels", header, rows, note)


def power() -> None:
    """Section 3 of the paper with its effect."""
    ways = {
        "3 components": ({}, POWER_STUDIES),
        "AIC, the default": ({"components": "aic"}, AIC_STUDIES),
        "AIC from two": ({"components": "aic", "min_components": 2}, AIC_STUDIES),
        "Indirect, 3": ({"method": "indirect"}, POWER_STUDIES),
    }
    rows = []
    for name, (options, count) in ways.items():
        run = repeat(partial(_power_trial, options), count)
        rates = [rate(run["term"], 0.001), rate(run["term"]), rate(run["mean"])]
        rows.append([name, count, f"{np.mean(run['components'] == 3):.0%}", f"{run['term'].median():.1g}", *rates])
    header = ["Fit", "Studies", "Three components", "Median p", "p ≤ 0.001", "p ≤ 0.05", "Mean, p ≤ 0.05"]
    write_table("density-power", header, rows, "Rates are per cent of the studies.")


def differences() -> None:
    """How much of the differences between the four conditions of real scans the fitted moments keep."""
    table, Y = _pain()
    Z = normalised(Y, table["subject"].factorize()[0])
    powers = table.assign(first=np.nanmean(Z, axis=1), second=np.nanmean(Z**2, axis=1))
    first, second = powers.groupby(["task", "aversive"])[["first", "second"]].transform("mean").T.to_numpy()
    own = {"mean": first, "variance": second - first**2}
    ways = {
        "AIC, the default": {},
        "3 components": {"components": 3},
        "Indirect, 3": {"components": 3, "method": "indirect"},
    }
    rows = []
    for name, options in ways.items():
        rows.append([name, len(_pain_fit(**options).components)])
        for fit in (_pain_fit(**options), _pain_fit(**options, calibrate=False)):
            rows[-1] += [f"{np.polyfit(values, fit.moments()[kind], 1)[0]:.1%}" for kind, values in own.items()]
    header = ["Fit", "Components", "Mean", "Variance", "Mean, `calibrate=False`", "Variance, `calibrate=False`"]
    note = "The slope of the fitted moment on the values' own, over the four conditions of `pain-rejection`."
    write_table("density-differences", header, rows, note)


def _parameters(dr: mi.DensityRegression) -> tuple[np.ndarray, float, np.ndarray]:
    return dr.components["mean"].to_numpy(), dr.components["sd"].iloc[0], dr.mixing.to_numpy()


@one_core()
def benchmark() -> None:
    """49 subjects by 500,000 voxels beside plain EM, whose steps are counted on 2,000 of those voxels."""
    study = mi.simulate_densities(n_subjects=49, shape=(100, 100, 50))
    Y = np.asarray(study.images.dataobj).reshape(-1, 49, order="F").T
    Z = (Y - Y.mean(axis=0, dtype=float)) / Y.std(axis=0, ddof=1, dtype=float)

    def fit(values: np.ndarray, **options: Any) -> mi.DensityRegression:
        return mi.density_regression("FA ~ group", study.table, images=values, **{"components": 3} | options, **_QUIET)

    ours, peak, some = timed(partial(fit, Y)), peak_megabytes(partial(fit, Y)), np.ascontiguousarray(Z[:, :2000])
    binned, exact = fit(Y[:, :2000]), fit(Y[:, :2000], bin_width=0)
    start = special.ndtri([1 / 6, 0.5, 5 / 6]), 3**-0.4, np.full((49, 3), 1 / 3)
    target, steps, state = exact_loglik(some, *_parameters(binned)), 0, (*start, -np.inf)
    while state[3] < target - 0.01 and steps < 20_000:
        state, steps = plain_em(some, *state[:3]), steps + 1
    each = timed(partial(plain_em, Z, *start), 1)
    apart = [np.abs(a - b).max() for a, b in zip(_parameters(binned), _parameters(exact), strict=True)]
    rows = [
        ["mixedimg, with five starts", f"{ours:.1f} s, and {peak:.0f} MB beyond the data"],
        ["The same, choosing by AIC", f"{timed(partial(fit, Y, components='aic'), 1, warm=False):.1f} s"],
        [
            "Plain EM from one start, extrapolated",
            f"{steps:,} steps of {each:.2f} s: {steps * each / ours:,.0f} times as long",
        ],
        ["Binning's largest change of a mean, the SD and a probability", ", ".join(f"{x:.1g}" for x in apart)],
        ["Binning's change of the exact log-likelihood", f"{abs(exact.loglik - target):.1g}"],
    ]
    write_table("density-speed", ["Fit", "Result"], rows, machine())


if __name__ == "__main__":
    run_steps(error_rates, power, differences, benchmark)
