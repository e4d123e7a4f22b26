"""The level of every test and the coverage of every interval, under simulated null hypotheses.

Run ``python -m validation.error_rates [NAME ...]``; all of it takes about ten minutes on two cores.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

import mixedimg as mi
from validation.results import write_table
from validation.studies import FORMULA, cohort, responses

METHODS = ("satterthwaite", "kenward-roger", "mlarge")
SIZES = (15, 176)
COHORTS = 10
FIXED = "FA ~ Age + GRP + PLV"
Trials = Iterator[tuple[tuple[str, ...], Any]]


def _maps(formula: str, table: pd.DataFrame, Y: np.ndarray, **options: Any) -> mi.Maps:
    return (mi.lmer_maps if "|" in formula else mi.lm_maps)(
        formula, table, images=Y, n_jobs=1, progress=False, **options
    )


def rejected(p: np.ndarray) -> np.ndarray:
    """Whether each test rejects at 0.05, and NaN where there is no p-value."""
    return np.where(np.isnan(p), np.nan, p < 0.05)


def _intercepts(table: pd.DataFrame, count: int, seed: int, phi: float = 0.0, sd: float = 1.0) -> np.ndarray:
    """Subjects' intercepts, plus residuals whose correlation is ``phi`` at a lag of a year."""
    age, subject = table["Age"].to_numpy(), table["subject"].to_numpy()
    V = np.equal.outer(subject, subject) * (sd**2 + phi ** np.abs(np.subtract.outer(age, age)))
    return np.linalg.cholesky(V) @ np.random.default_rng([seed, 2]).normal(size=(len(table), count))


def levels(n_subjects: int, seed: int) -> Trials:
    """Wald tests, by each method of degrees of freedom."""
    table = cohort(n_subjects, seed)
    table["site"] %= 5 if n_subjects < 40 else 20
    weights = np.resize([0.5, 1.0, 4.0], len(table))
    weighted = (
        _intercepts(table, 1000, seed, sd=1e3) / 1e3
        + _intercepts(table, 1000, seed + 99, sd=0) / np.sqrt(weights)[:, None]
    )
    fits = {
        "(Age | subject)": _maps(FORMULA, table, responses(table, 4000, seed)),
        "(Age | subject) + (1 | site)": _maps(f"{FORMULA} + (1 | site)", table, responses(table, 1000, seed, 0.015)),
        "(1 | subject), weights": _maps(f"{FIXED} + (1 | subject)", table, weighted, weights=weights),
        "(1 | subject), CAR1": _maps(
            f"{FIXED} + (1 | subject)", table, _intercepts(table, 500, seed, 0.2), correlation=mi.CAR1("Age")
        ),
    }
    for model, maps in fits.items():
        for ddf in METHODS:
            for label, hypothesis in (("Age, t", "Age"), ("AD - HC, t", "GRPAD"), ("GRP, F", "GRP")):
                yield (model, label, ddf), rejected(maps.test(hypothesis, ddf=ddf).p)


def other_tests(n_subjects: int, seed: int) -> Trials:
    """Analyses of variance, marginal means and comparisons of models."""
    table = cohort(n_subjects, seed)
    Y = responses(table, 1000, seed)
    full = _maps("FA ~ Age * GRP + (Age | subject)", table, Y)
    for ddf in METHODS[:2]:
        for kind in (1, 2, 3):
            yield (f"anova type {kind}, GRP in Age * GRP, {ddf}", ""), rejected(full.anova(kind, ddf)["GRP"].p)
        for name, means in (("means", full.emmeans("GRP", ddf=ddf)), ("slopes", full.emtrends("GRP", "Age", ddf=ddf))):
            for adjust in ("tukey", "holm"):
                smallest = np.min([test.p for test in means.pairs(adjust).values()], axis=0)
                yield (f"any pair of {name}, {adjust}, {ddf}", ""), rejected(smallest)
    reduced = _maps("FA ~ Age + (Age | subject)", table, Y)
    for method in ("likelihood-ratio", "kenward-roger"):
        yield (f"dropping GRP and Age:GRP, {method}", ""), rejected(mi.anova(reduced, full, method=method).p)
    Y, noise = _intercepts(table, 1000, seed), _intercepts(table, 1000, seed, sd=0)
    yield ("dropping a random slope", ""), rejected(*(t.p for t in _maps(FORMULA, table, Y).ranova().values()))
    yield (
        ("dropping a random intercept", ""),
        rejected(*(t.p for t in _maps(f"{FIXED} + (1 | subject)", table, noise).ranova().values())),
    )
    plain, serial = (
        _maps(f"{FIXED} + (1 | subject)", table, Y[:, :400], correlation=c) for c in (None, mi.CAR1("Age"))
    )
    yield ("dropping CAR1", ""), rejected(mi.anova(plain, serial).p)
    yield ("least squares, GRP, independent rows", ""), rejected(_maps(FIXED, table, noise).test("GRP").p)
    p = []
    for voxel, y in enumerate(Y.T[:100]):
        pair = (mi.lmer(f"FA ~ Age + {extra}(1 | subject)", table.assign(FA=y)) for extra in ("", "GRP + "))
        p.append(mi.anova(*pair, method="bootstrap", resamples=199, seed=1000 * seed + voxel).p)
    yield ("dropping GRP, bootstrap of 199", ""), np.array(p) <= 0.05


def coverage(n_subjects: int, seed: int) -> Trials:
    """Intervals of a model with a random intercept. The last scan, and the last subject, are held out."""
    table = cohort(n_subjects + 1, seed)
    held = table["subject"] == table["subject"].iloc[-1]
    later = table[table["subject"] == table["subject"].iloc[0]].index[-1]
    new = [later, table.index[-1]]
    for voxel, y in enumerate(_intercepts(table, 40, seed).T):
        fit = mi.lmer("FA ~ Age + (1 | subject)", table.assign(FA=y)[~held].drop(later))
        for method in ("wald", "profile", "bootstrap"):
            limits = fit.confint(method=method, resamples=400, seed=1000 * seed + voxel)
            for name, truth in (("Age", 0), ("sd_(Intercept)|subject", 1), ("sigma", 1)):
                if name in limits.index:
                    yield (f"{method}, {name}", ""), [limits.loc[name, "lower"] <= truth <= limits.loc[name, "upper"]]
        predicted = fit.predict(table.loc[new], interval="prediction")
        for label, inside in zip(
            ("a known", "a new"), (predicted["lower"] <= y[new]) & (y[new] <= predicted["upper"]), strict=True
        ):
            yield (f"prediction, {label} subject", ""), [inside]


def run_trials(step: Callable[[int, int], Trials], n_subjects: int, seed: int) -> list[tuple[tuple[str, ...], Any]]:
    """One cohort's trials, on one thread and without warnings."""
    warnings.simplefilter("ignore", mi.MixedimgWarning)
    with threadpool_limits(1):
        return list(step(n_subjects, seed))


def share(outcomes: list[float]) -> str:
    """The share with its Monte Carlo standard error, and how many trials gave no answer."""
    answered = [outcome for outcome in outcomes if not np.isnan(outcome)]
    lacking = f" ({len(outcomes) - len(answered)} NaN)" if len(answered) < len(outcomes) else ""
    return f"{100 * np.mean(answered):.1f} ± {100 * stats.sem(answered):.1f}{lacking}"


def main() -> None:
    """Write the tables that are named, or all."""
    steps = {step.__name__: step for step in (levels, other_tests, coverage)}
    for name in sys.argv[1:] or steps:
        rows: dict[tuple[str, ...], dict[str, list[float]]] = {}
        with ProcessPoolExecutor() as pool:
            for size in SIZES:
                for trials in pool.map(run_trials, [steps[name]] * COHORTS, [size] * COHORTS, range(COHORTS)):
                    for (*row, method), outcomes in trials:
                        rows.setdefault(tuple(row), {}).setdefault(f"{size} subjects {method}".strip(), []).extend(
                            outcomes
                        )
        labels = {"levels": ["Random part", "Test"], "other_tests": ["Test"], "coverage": ["Interval"]}[name]
        table = [[*row, *map(share, cells.values())] for row, cells in rows.items()]
        write_table(name.replace("_", "-"), [*labels, *next(iter(rows.values()))], table)


if __name__ == "__main__":
    main()
