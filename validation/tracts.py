"""Simulations and the benchmark of FRATS: ``python -m validation.tracts [NAME ...]``."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import mixedimg as mi
from validation.catalogue import PUBLIC_DATA
from validation.results import write_table
from validation.running import machine, one_core, peak_megabytes, rate, repeat, run_steps, timed

FORMULA = "cbind(FA, MD) ~ sex + Age"
RESAMPLES, NODES = 499, 30
NULL_STUDIES, POWER_STUDIES, EFFECTS = 1000, 1000, (0.25, 0.5, 0.75, 1)
_QUIET: dict[str, Any] = {"n_jobs": 1, "progress": False}


def _study(n_nodes: int = NODES, **options: Any) -> tuple[pd.DataFrame, np.ndarray]:
    table = mi.simulate_tracts(n_nodes=n_nodes, **options)
    return table[::n_nodes], table[["FA", "MD"]].to_numpy().reshape(-1, n_nodes, 2)


def _p_values(test: mi.TractTest) -> dict[str, float]:
    return {"global": np.min(test.p), "local": test.local["p_corrected"].min()}


def _as_printed(fr: mi.Frats, X: np.ndarray, seed: int) -> dict[str, float]:
    """Step 3.2 of the paper for the second column: normal multipliers, and the covariance held fixed."""
    F, others = np.stack([fr.smoothed(name) for name in fr.measures], axis=2), np.delete(X, 1, axis=1)
    full, null = (F - np.tensordot(Z @ np.linalg.pinv(Z), F, 1) for Z in (X, others))
    tau = np.vstack([np.ones(len(X)), np.random.default_rng([seed, 1]).normal(size=(RESAMPLES, len(X)))])
    d = np.tensordot(tau * np.linalg.pinv(X)[1], null, 1)
    S = np.einsum("gsa,sab,gsb->gs", d, np.linalg.inv(np.einsum("isa,isb->sab", full, full)), d)
    return {name: np.mean(x >= x[0]) for name, x in (("global", np.trapezoid(S)), ("local", S.max(axis=1)))}


def _trial(n: int, c: float, seed: int) -> dict[Any, float]:
    scans, Y = _study(n_subjects=n, effect=c, seed=seed)
    fr = mi.frats(FORMULA, scans, images=Y, seed=seed, **_QUIET)
    found: dict[Any, float] = _p_values(fr.test("sex", resamples=RESAMPLES))
    found["pooled"] = fr.test("sex", resamples=RESAMPLES, se="model").p
    if c == 0:
        printed = _as_printed(fr, np.column_stack([np.ones(n), scans["sex"] == "M", scans["Age"]]), seed)
        found |= {f"printed {name}": p for name, p in printed.items()}
    return found


def _repeated(n: int, seed: int) -> dict[str, float]:
    scans, Y = _study(n_subjects=n, effect=0, visits=4, seed=seed)
    fr = mi.frats(FORMULA, scans, images=Y, subject="subject", seed=seed, **_QUIET)
    return _p_values(fr.test("sex", resamples=199))


def _three_tracts(seed: int) -> dict[str, float]:
    table = mi.simulate_tracts(n_subjects=40, n_nodes=45, effect=0, seed=seed)
    table["tract"] = np.searchsorted([10, 25], table["node"], side="right")
    fr = mi.frats("FA ~ sex + Age", table, along="node", scan="scan", tract="tract", seed=seed, **_QUIET)
    return _p_values(fr.test("sex", resamples=RESAMPLES))


@cache
def _patients() -> pd.DataFrame:
    return mi.read_table(PUBLIC_DATA / "ms-tracts" / "DTI.csv")


def _shuffled(subject: str | None, seed: int) -> dict[str, float]:
    table = _patients() if subject else _patients().query("visit == 1")
    codes, _ = table["ID"].factorize()
    shuffled = np.random.default_rng(seed).permutation(table.groupby(codes)["case"].first())[codes]
    # The smoothing does not depend on the labels, so it is chosen once.
    options = {"images": table.filter(like="cca_").to_numpy(), "bandwidth": 2.5, "subject": subject, "seed": seed}
    fr = mi.frats("FA ~ group + sex", table[["ID", "sex"]].assign(group=shuffled), **options, **_QUIET)
    return _p_values(fr.test("group", resamples=199 if subject else RESAMPLES))


def error_rates() -> None:
    """Section II.F, and the cases that the paper does not cover."""
    levels, power = {}, []
    for n in (64, 128):
        runs = [repeat(partial(_trial, n, c), POWER_STUDIES if c else NULL_STUDIES) for c in (0, *EFFECTS)]
        levels[f"{n} subjects"] = runs[0]
        levels[f"{n} subjects, resampled as printed"] = (
            runs[0].filter(like="printed ").rename(columns=lambda name: name[8:])
        )
        for name, column in (("Sandwich", "global"), ("Pooled", "pooled")):
            for level in (0.05, 0.01):
                power.append([n, name, level, *(f"{100 * np.mean(run[column] <= level):.1f}" for run in runs)])
    others = {
        "30 subjects with 1 to 4 scans": partial(_repeated, 30),
        "Three tracts of 40 subjects, any": _three_tracts,
        "`ms-tracts`, first visits, shuffled groups": partial(_shuffled, None),
        "`ms-tracts`, all visits, shuffled groups": partial(_shuffled, "ID"),
    }
    levels |= {name: repeat(trial, NULL_STUDIES) for name, trial in others.items()}
    rows = [
        [name, *(rate(run[kind], level) for kind in ("global", "local") for level in (0.05, 0.01))]
        for name, run in levels.items()
    ]
    note = f"Per cent of {NULL_STUDIES:,} null studies."
    write_table("tracts-levels", ["Study", "Global, 0.05", "0.01", "Any node, 0.05", "0.01"], rows, note)
    write_table(
        "tracts-power",
        ["Subjects", "Covariance", "Level", "c = 0", *map(str, EFFECTS)],
        power,
        f"Per cent of {POWER_STUDIES:,} studies each, or of {NULL_STUDIES:,} at c = 0.",
    )


def _refitting(X: np.ndarray, F: np.ndarray, resamples: int) -> list[float]:
    """A loop over resamples in which NumPy does all nodes at once."""
    n, flat, rng = len(X), F.reshape(len(F), -1), np.random.default_rng(0)
    hat, others = np.linalg.pinv(X), np.delete(X, 1, axis=1)
    null, found = others @ np.linalg.pinv(others) @ flat, []
    left, weights = flat - null, hat[1] ** 2 / (1.0 - np.diag(X @ hat))
    for _ in range(resamples):
        Y = null + rng.choice([-1.0, 1.0], (n, 1)) * left
        B = hat @ Y
        residuals, d = (Y - X @ B).reshape(F.shape).transpose(1, 0, 2), B[1].reshape(-1, F.shape[2], 1)
        covariance = residuals.transpose(0, 2, 1) * weights @ residuals
        found.append(np.trapezoid(np.sum(d * np.linalg.solve(covariance, d), axis=(1, 2))))
    return found


@one_core()
def benchmark() -> None:
    """10,000 resamples of 128 subjects, 100 nodes and 3 measures."""
    scans, Y = _study(100)
    Y = np.concatenate([Y, _study(100, seed=1)[1][..., :1]], axis=2)
    fit = partial(mi.frats, "cbind(FA, MD, RD) ~ sex + Age", scans, images=Y, **_QUIET)
    fr, X = fit(), np.column_stack([np.ones(128), scans["sex"] == "M", scans["Age"]])
    ours = timed(partial(fr.test, "sex"), 5)
    theirs = timed(
        partial(_refitting, X, np.stack([fr.smoothed(name) for name in fr.measures], axis=2), 10_000), warm=False
    )
    peaks = [peak_megabytes(partial(fr.test, "sex", resamples=count)) for count in (10_000, 100_000)]
    rows = [
        ["The fit, with its bandwidths", f"{timed(fit):.2f}"],
        ["10,000 resamples", f"{ours:.3f}"],
        ["A NumPy loop that refits each", f"{theirs:.2f}"],
    ]
    note = f"That is {theirs / ours:.0f} times as fast. The peak allocation is {peaks[0]:.0f} MB"
    note += f", and {peaks[1]:.0f} MB for 100,000 resamples."
    write_table("tracts-speed", ["Work", "Seconds"], rows, f"{note} {machine()}")


if __name__ == "__main__":
    run_steps(error_rates, benchmark)
