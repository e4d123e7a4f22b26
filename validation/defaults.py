"""False findings and power of the default corrections in hard studies: ``python -m validation.defaults [NAME ...]``.

Every study goes through the public calls with no option set. All of it takes about two hours of one core.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import mixedimg as mi
from validation.catalogue import PUBLIC_DATA
from validation.corrections import RESAMPLES, pain_study
from validation.results import write_table
from validation.running import repeat_kept, run_steps
from validation.studies import FORMULA, cohort

SIZES = (12, 20, 50, 176)
FAULTS = ("right model", "missing slope", "AD twice as variable", "heavy tails", "one bad scan", "10% missing")
FURTHER_FAULTS = ("5 regions", "5 regions, AD twice as variable", "voxels correlate by 0.7, AD twice as variable")
FURTHER_FAULTS += ("AD twice as variable at a fifth of the voxels", "skewed")
HYPOTHESES = {"Within, t": "Age", "Within, F": "Age, PLV", "Between, t": "GRPAD", "Between, F": "GRP"}
_LATTICE = (10, 10, 10)
_PLANTED = np.arange(1000).reshape(_LATTICE) % 10 == 0
Outcomes = dict[str, float]


def noise(table: pd.DataFrame, fault: str, rng: np.random.Generator, *, varied: bool) -> np.ndarray:
    """FA with no fixed effect, as (scans, voxels). The voxels have the same variances, or each has its own."""
    count, subject = 5 if "5 regions" in fault else 1000, pd.factorize(table["subject"])[0]

    def draw(rows: int) -> np.ndarray:
        if fault == "heavy tails":
            return rng.standard_t(3, (rows, count)) / np.sqrt(3)
        if fault == "skewed":
            return (rng.chisquare(4, (rows, count)) - 4) / np.sqrt(8)
        shared = 0.7 * ("correlate" in fault)
        return np.sqrt(1 - shared) * rng.standard_normal((rows, count)) + np.sqrt(shared) * rng.normal(size=(rows, 1))

    intercept_sd, slope_sd, residual_sd, correlation = 0.02, 0.0015, 0.012, 0.0
    if varied:
        intercept_sd, slope_sd, residual_sd, correlation = rng.uniform(
            [0.01, 0.0, 0.01, -0.7], [0.06, 0.004, 0.03, 0.7], (count, 4)
        ).T
    first, second, residuals = draw(subject.max() + 1), draw(subject.max() + 1), residual_sd * draw(len(table))
    if fault == "one bad scan":
        residuals[rng.integers(len(table))] *= 8
    slopes = slope_sd * (correlation * first + np.sqrt(1 - correlation**2) * second)
    Y = (intercept_sd * first)[subject] + slopes[subject] * (table[["Age"]].to_numpy() - 73) + residuals
    if "twice as variable" in fault:
        Y[table["GRP"] == "AD", :: 5 if "fifth" in fault else 1] *= 2
    if fault == "10% missing":
        Y[rng.random(Y.shape) < 0.1] = np.nan
    return 0.45 + Y


def _fit(formula: str, table: pd.DataFrame, Y: np.ndarray, **options: Any) -> mi.Maps:
    fit = mi.lmer_maps if "|" in formula else mi.lm_maps
    return fit(formula, table, images=Y, n_jobs=1, progress=False, **options)


def _study(size: int, fault: str, seed: int) -> tuple[str, pd.DataFrame, np.ndarray]:
    table, rng = cohort(size, seed), np.random.default_rng([size, (FAULTS + FURTHER_FAULTS).index(fault), seed])
    formula = FORMULA.replace("(Age |", "(1 |") if fault == "missing slope" else FORMULA
    Y = noise(table, fault, rng, varied=seed % 2 == 1)
    return formula, table, Y.reshape(-1, *_LATTICE) if Y.shape[1] == 1000 else Y


def _finds(test: mi.HypothesisTest, method: str = "fdr", **options: Any) -> float:
    return float(len(test.correct(method, **options).clusters) > 0)


def null_study(size: int, fault: str, seed: int) -> Outcomes:
    """Whether FDR finds anything. Where it does not, Holm's and Bonferroni's methods cannot."""
    maps = _fit(*_study(size, fault, seed))
    return {name: _finds(maps.test(hypothesis)) for name, hypothesis in HYPOTHESES.items()}


def resampled_study(size: int, fault: str, seed: int) -> Outcomes:
    """Whether TFCE finds anything, for the hypothesis whose turn it is."""
    maps, hypothesis = _fit(*_study(size, fault, seed)), list(HYPOTHESES.values())[seed // 2 % len(HYPOTHESES)]
    return {"tfce": _finds(maps.test(hypothesis), "tfce", resamples=RESAMPLES, seed=seed)}


def planted_study(size: int, fault: str, seed: int) -> Outcomes:
    """The share of planted voxels that FDR finds, by default and from Kenward-Roger's p.

    A tenth of the voxels have an effect of age and one of AD, each 3.5 of Kenward and Roger's median standard error.
    """
    formula, table, Y = _study(size, fault, seed)
    errors = _fit(formula, table, Y[:, 0]).coef_table("kenward-roger")
    effect = np.nanmedian(errors["Age"].se) * table["Age"] + np.nanmedian(errors["GRPAD"].se) * (table["GRP"] == "AD")
    maps = _fit(formula, table, Y + 3.5 * effect.to_numpy()[:, None, None, None] * _PLANTED)
    return {
        f"{name} {ddf}": float(np.mean(maps.test(hypothesis, ddf=ddf).correct("fdr").p[_PLANTED] <= 0.05))
        for name, hypothesis in HYPOTHESES.items()
        for ddf in (None, "kenward-roger")
    }


def _cells(
    trial: Callable[..., Outcomes], faults: tuple[str, ...], sizes: tuple[int, ...], count: int
) -> Iterator[Any]:
    for fault, size in itertools.product(faults, sizes):
        yield [fault[0].upper() + fault[1:], size], repeat_kept(trial, (size, fault), count).mean()


def _write_rates(name: str, faults: tuple[str, ...], sizes: tuple[int, ...], count: int) -> None:
    rows = [[*cell, *(f"{100 * x:.1f}" for x in rates)] for cell, rates in _cells(null_study, faults, sizes, count)]
    write_table(name, ["Study", "Subjects", *HYPOTHESES], rows, f"Per cent of {count:,} simulated studies.")


def grid() -> None:
    """Every fault at every size."""
    _write_rates("defaults-grid", FAULTS, SIZES, 1000)


def further() -> None:
    """Few regions, voxels that repeat each other, and faults that the pooling cannot see."""
    _write_rates("defaults-further", FURTHER_FAULTS, (20, 50), 200)


def resampling() -> None:
    """TFCE on the same grid. It costs more, so the faults share a cell."""
    count = 100
    found = np.reshape([rates["tfce"] for _, rates in _cells(resampled_study, FAULTS, SIZES, count)], (-1, len(SIZES)))
    row, note = [f"{100 * x:.1f}" for x in found.mean(axis=0)], f"Per cent of {count * len(FAULTS)} simulated studies."
    write_table("defaults-resampling", [f"{size} subjects" for size in SIZES], [row], note)


def power() -> None:
    """The price."""
    count, rows = 20, []
    for cell, found in _cells(planted_study, FAULTS, SIZES, count):
        pairs = [(found[f"{name} None"], found[f"{name} kenward-roger"]) for name in HYPOTHESES]
        rows.append([*cell, *(f"{100 * ours:.0f} / {100 * theirs:.0f}" for ours, theirs in pairs)])
    note = f"Per cent of the planted voxels that the default / Kenward-Roger finds, in {count} simulated studies."
    write_table("defaults-power", ["Study", "Subjects", *HYPOTHESES], rows, note)


def trial_study(size: int, fault: str, seed: int) -> Outcomes:
    """Yearly visits, so that change is told within subjects alone."""
    table, rng = cohort(size, seed), np.random.default_rng([size, FAULTS.index(fault), seed, 5])
    table["time"] = table["visit"] - 1.0
    Y = noise(table.assign(Age=73 + 4 * table["time"]), fault, rng, varied=seed % 2 == 1).reshape(-1, *_LATTICE)
    random = "(1 | subject)" if fault == "missing slope" else "(time | subject)"
    maps = _fit(f"y ~ time * GRP + {random}", table, Y)
    return {
        "Mean slope, t": _finds(maps.emtrends(None, "time").table["overall"]),
        "time:GRPAD, t": _finds(maps.test("time:GRPAD")),
        "time:GRP, F": _finds(maps.anova()["time:GRP"]),
    }


def change() -> None:
    """The questions of a longitudinal trial."""
    count = 200
    cells = list(_cells(trial_study, FAULTS[:3], (20, 50), count))
    rows = [[*cell, *(f"{100 * x:.1f}" for x in rates)] for cell, rates in cells]
    write_table(
        "defaults-change", ["Study", "Subjects", *cells[0][1].index], rows, f"Per cent of {count} simulated studies."
    )


def _dealt(subjects: pd.Series, seed: int) -> pd.Categorical:
    """Groups of a half, three tenths and a fifth of the subjects, at random."""
    codes = pd.factorize(subjects)[0]
    places = (np.random.default_rng([seed, 3]).permutation(codes.max() + 1) + 0.5) / (codes.max() + 1)
    return pd.Categorical.from_codes(np.searchsorted([0.5, 0.8], places)[codes], ["a", "b", "c"])


@cache
def _real_scans(data: str) -> tuple[pd.DataFrame, np.ndarray, dict[str, Any]]:
    """A table with the columns subject and a centred t, the scans, and how to read them."""
    if data == "ms-tracts":
        table = pd.read_csv(PUBLIC_DATA / data / "DTI.csv").query("case == 1")
        columns = {"subject": table["ID"], "t": (table["visit.time"] - table["visit.time"].mean()) / 365}
        return pd.DataFrame(columns), table.filter(regex="^(cca|rcst)_").to_numpy(), {}
    table, scans, mask = pain_study()
    rows, slab = (table["task"] == "physical").to_numpy(), slice(mask.shape[0] // 2 + 2, mask.shape[0] // 2 + 6)
    return table.assign(t=table["aversive"] - 0.5)[rows], scans[rows, slab], {"mask": mask[slab], "missing": 0}


def real_study(data: str, seed: int) -> Outcomes:
    """Real scans, with the subjects dealt into groups at random."""
    table, scans, options = _real_scans(data)
    maps = _fit("y ~ t * g + (1 | subject)", table.assign(g=_dealt(table["subject"], seed)), scans, **options)
    tests = {
        name: maps.test(hypothesis) for name, hypothesis in zip(HYPOTHESES, ("t:gc", "t:g", "gc", "g"), strict=True)
    }
    return {name: _finds(test) for name, test in tests.items()}


def real() -> None:
    """Real noise."""
    count, rows = 1000, []
    for data in ("ms-tracts", "pain-rejection"):
        rates = repeat_kept(real_study, (data,), count).mean()
        rows.append([f"`{data}`", f"{np.sum(_real_scans(data)[2].get('mask', _real_scans(data)[1][0] != 0)):,}"])
        rows[-1] += [f"{100 * x:.1f}" for x in rates]
    write_table("defaults-real", ["Data", "Voxels", *HYPOTHESES], rows, f"Per cent of {count:,} random groupings.")


def site_study(design: str, seed: int) -> Outcomes:
    """Forty subjects whose groups are unevenly spread over sites, each with its own level and its own noise."""
    table, rng = cohort(40, seed), np.random.default_rng([seed, 4])
    subject, count = pd.factorize(table["subject"])[0], 8 if design.startswith("8") else 4
    leaning = np.where(table.groupby(subject)["GRP"].first() == "AD", rng.integers(2, size=40), np.arange(40) % count)
    site = rng.integers(count, size=len(table)) if "crossed" in design else leaning[subject]
    Y = (noise(table, "right model", rng, varied=False)[:, :200] - 0.45) * np.linspace(0.7, 1.4, count)[site, None]
    Y += 0.02 * rng.normal(size=(count, 200))[site]
    maps = _fit("y ~ Age + GRP + (1 | subject) + (1 | site)", table.assign(site=site), Y)
    tests = {"Age, t": maps.test("Age"), "GRP, F": maps.test("GRP")}
    return {
        f"{name}, {method}": _finds(test, method, resamples=RESAMPLES, seed=seed)
        for name, test in tests.items()
        for method in ("fdr", "max")
    }


def sites() -> None:
    """Factors with few levels."""
    count, designs = 200, ("4 sites", "8 sites", "4 crossed scanners")
    rates = {design: repeat_kept(site_study, (design,), count).mean() for design in designs}
    rows = [[design, *(f"{100 * x:.1f}" for x in found)] for design, found in rates.items()]
    write_table("defaults-sites", ["Design", *rates[designs[0]].index], rows, f"Per cent of {count} simulated studies.")


if __name__ == "__main__":
    run_steps(grid, further, change, resampling, power, real, sites)
