"""Simulations and the benchmark of density regression: ``python -m validation.density [NAME ...]``."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import special

import mixedimg as mi
from validation.results import write_table
from validation.running import machine, one_core, peak_megabytes, rate, repeat, run_steps, timed

_QUIET: dict[str, Any] = {"n_jobs": 1, "progress": False}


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


def _trial(simulation: dict[str, Any], options: dict[str, Any], seed: int) -> dict[str, float]:
    study, visits = mi.simulate_densities(seed=seed, **simulation), "subject" in options
    table, Y = study.table, study.images.get_fdata().reshape(-1, len(study.table)).T
    if visits:  # each subject's voxels become those of one to three scans
        Y = (Y - study.truth["mean"].get_fdata().ravel()) / study.truth["scale"].get_fdata().ravel()
        rows = np.repeat(np.arange(len(table)), counts := 1 + np.arange(len(table)) // 2 % 3)
        table, Y = table.iloc[rows], Y.reshape(len(Y), 3, -1)[rows, np.concatenate([np.arange(k) for k in counts])]
    dr = mi.density_regression("FA ~ group", table, images=Y, **{"components": 3, "starts": 2} | options, **_QUIET)
    found = {
        "term": dr.test("group").p,
        "coefficient": dr.coef_table()["p"].iloc[-1],
        "model": dr.test("group", se="model").p,
    }
    return found | {"mean": dr.mean_fit.test("group").p, "components": len(dr.components)}


def error_rates() -> None:
    """Section 3 of the paper, with its effect and without."""
    null = {
        "Independent voxels": ({}, {}),
        "Correlated voxels, 400 with a FWHM of 2": ({"shape": (8, 10, 5), "fwhm": 4.0}, {}),
        "One to three scans a subject": ({"shape": (15, 5, 4)}, {"subject": "subject"}),
        "16 subjects": ({"n_subjects": 16}, {}),
    }
    runs = {
        name: repeat(partial(_trial, simulation | {"effect": 0}, options), 1000)
        for name, (simulation, options) in null.items()
    }
    rows = [
        [name, *(rate(run[kind]) for kind in ("term", "coefficient", "model", "mean"))] for name, run in runs.items()
    ]
    header = ["Null study", "Term", "One coefficient", "Term, model-based", "Mean"]
    write_table("density-levels", header, rows, "Per cent of 1,000 studies that reject at 0.05.")
    ways = {
        "3 components": {},
        "AIC, the default": {"components": "aic"},
        "AIC from two": {"components": "aic", "min_components": 2},
    }
    runs = {
        name: repeat(partial(_trial, {}, options), 200)
        for name, options in (ways | {"Indirect, 3": {"method": "indirect"}}).items()
    }
    rows = [
        [
            name,
            f"{np.mean(run['components'] == 3):.0%}",
            f"{run['term'].median():.1g}",
            rate(run["term"], 0.001),
            rate(run["term"]),
            rate(run["mean"]),
        ]
        for name, run in runs.items()
    ]
    header = ["Fit", "Three components", "Median p", "p ≤ 0.001", "p ≤ 0.05", "Mean, p ≤ 0.05"]
    write_table("density-power", header, rows, "Per cent of 200 studies.")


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
    run_steps(error_rates, benchmark)
