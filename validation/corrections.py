"""The family-wise error and the power of every correction: ``python -m validation.corrections [NAME ...]``.

All of it takes about two hours on two cores. Each study's outcome is kept under ``build/``, so that a run can be
stopped and continued; delete that folder after a change to the package.
"""

from __future__ import annotations

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from threadpoolctl import threadpool_limits

import mixedimg as mi
from validation.catalogue import PUBLIC_DATA
from validation.results import write_table
from validation.studies import FORMULA, cohort

FROM_P = ("bonferroni", "holm", "fdr", "fdr-by", "rft-peak", "rft-cluster")
RESAMPLING = {"max": {}, "cluster": {}, "cluster, mass": {"measure": "mass"}, "tfce": {}}
RESAMPLES = 59  # p <= 0.05 then means that at most two resamples reach the data, which has the chance 3 / 60
FWHM = 3.0  # voxels
_RADII = np.linalg.norm(np.indices((15, 15, 15)) - 7, axis=0)
BALL, PLANTED = _RADII <= 7.1, _RADII <= 3
_KEPT = Path(__file__).parents[1] / "build" / "corrections"
Outcomes = Iterator[tuple[str, str, bool | None]]  # a column, a method, and whether it found anything


def smooth_fields(count: int, rng: np.random.Generator) -> np.ndarray:
    """Stationary Gaussian fields of unit variance on the grid of `BALL`."""
    sd = FWHM / np.sqrt(8 * np.log(2))
    gain = np.sum(gaussian_filter1d(np.eye(41)[20], sd) ** 2) ** 1.5
    fields = gaussian_filter(rng.standard_normal((count, 18, 18, 18), np.float32), (0, sd, sd, sd), mode="wrap")
    return fields[:, :15, :15, :15] / gain


def visits(n_subjects: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Two to four yearly scans of two unequal groups, with smooth intercepts, slopes and residuals, and no effect."""
    counts = rng.choice([2, 3, 4], n_subjects, p=[0.15, 0.25, 0.6])
    subject, visit = np.repeat(np.arange(n_subjects), counts), np.concatenate([np.arange(k) for k in counts])
    table = pd.DataFrame({"subject": subject, "time": visit + rng.uniform(-0.1, 0.1, len(visit))})
    table = table.assign(group=1.0 * (subject % 5 < 2), age=rng.normal(70, 7, n_subjects)[subject])
    intercepts, slopes = (smooth_fields(n_subjects, rng)[subject] for _ in range(2))
    noise = intercepts + 0.25 * slopes * table["time"].to_numpy()[:, None, None, None]
    return table, noise + 0.5 * smooth_fields(len(table), rng)


def _findings(
    maps: mi.Maps, hypothesis: str, column: str, seed: int, where: Any = ..., kr: bool = False, lax: bool = False
) -> Outcomes:
    def found(test: mi.HypothesisTest, method: str, **options: Any) -> bool | None:
        try:
            p = test.correct(method, resamples=RESAMPLES, seed=seed, **options).p
        except mi.ModelError:  # random fields refuse four degrees of freedom or fewer
            return None
        return bool(np.any(np.asarray(getattr(p, "dataobj", p))[where] <= 0.05))

    test = maps.test(hypothesis)
    yield from ((column, method, found(test, method)) for method in FROM_P)
    for p in (0.01, 0.05) * lax:
        yield column, f"rft-cluster, cluster_p={p}", found(test, "rft-cluster", cluster_p=p)
    yield from ((column, name, found(test, name.split(",")[0], **options)) for name, options in RESAMPLING.items())
    if kr:
        test = maps.test(hypothesis, ddf="kenward-roger")
        yield from ((column, f"{method}, Kenward-Roger", found(test, method)) for method in FROM_P)


def _fit(formula: str, table: pd.DataFrame, images: Any, mask: Any = BALL, **options: Any) -> mi.Maps:
    return mi.lmer_maps(formula, table, images=images, mask=mask, n_jobs=1, progress=False, **options)


def smooth(seed: int) -> Outcomes:
    """Null studies of 20 and of 100 subjects."""
    for size in (20, 100):
        maps = _fit("y ~ time + group + age + (time | subject)", *visits(size, np.random.default_rng([size, seed])))
        for effect, hypothesis in (("within", "time"), ("between", "group")):
            yield from _findings(maps, hypothesis, f"{size}, {effect}", seed, kr=size == 20)


def power(seed: int) -> Outcomes:
    """The same studies with a ball of voxels in which both effects have an expected z of about 3."""
    for size in (20, 100):
        table, Y = visits(size, np.random.default_rng([size, seed, 1]))
        effect = (1.2 * table["time"] + 7.5 * table["group"]).to_numpy() / np.sqrt(size)
        maps = _fit("y ~ time + group + age + (time | subject)", table, Y + effect[:, None, None, None] * PLANTED)
        for name, hypothesis in (("within", "time"), ("between", "group")):
            yield from _findings(maps, hypothesis, f"{size}, {name}", seed, PLANTED)


def _thesis(size: int, seed: int) -> mi.Maps:
    """The thesis's design: a random slope in age, which varies far more between subjects than within them."""
    table, rng = cohort(size, seed), np.random.default_rng([seed, 2])
    subject, age = pd.factorize(table["subject"])[0], (table["Age"].to_numpy() - 73)[:, None, None, None]
    intercepts, slopes = (smooth_fields(size, rng)[subject] for _ in range(2))
    return _fit(FORMULA, table, 0.02 * intercepts + 0.0015 * slopes * age + 0.012 * smooth_fields(len(table), rng))


def hard(seed: int) -> Outcomes:
    """That design with only 20 subjects."""
    maps = _thesis(20, seed)
    for column, hypothesis in (("Age, t", "Age"), ("GRP, F", "GRP")):
        yield from _findings(maps, hypothesis, column, seed, kr=True)


def sizes(seed: int) -> Outcomes:
    """How many subjects that design needs before its p-values can be corrected."""
    for size in (40, 80, 176):
        maps = _thesis(size, seed)
        for ddf in ("satterthwaite", "kenward-roger"):
            for test in maps._tests([("Age", None), ("GRP", None)], ddf):
                yield (
                    f"{size}, {test.hypothesis}",
                    f"holm, {test.method}",
                    bool(np.nanmin(test.correct("holm").p) <= 0.05),
                )


@cache
def pain_study() -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The table, the scans and the mask of Woo et al. (2014)."""
    folder = PUBLIC_DATA / "pain-rejection"
    table = pd.read_csv(folder / "design.csv")
    scans = np.array([nib.load(folder / name).get_fdata(dtype=np.float32) for name in table["image"]])
    return table, scans, nib.load(folder / "mask.nii.gz").get_fdata() > 0


def pain(seed: int) -> Outcomes:
    """Real scans of heat and of warmth, with the subjects dealt into two groups at random."""
    table, scans, mask = pain_study()
    rows = (table["task"] == "physical").to_numpy()
    subject = pd.factorize(table["subject"])[0]
    group = np.random.default_rng([seed, 3]).permutation(np.arange(subject.max() + 1) % 2)[subject]
    table = table.assign(group=group - 0.5, heat=table["aversive"] - 0.5)[rows]
    maps = _fit("y ~ group * heat + (1 | subject)", table, scans[rows], mask, missing=0)
    for effect, hypothesis in (("within", "group:heat"), ("between", "group")):
        yield from _findings(maps, hypothesis, effect, seed, lax=True)


STUDIES: dict[Callable[[int], Outcomes], int] = {smooth: 1000, power: 200, hard: 200, sizes: 300, pain: 1000}


def _run(study: Callable[[int], Outcomes], seed: int) -> list[tuple[str, str, bool | None]]:
    file = _KEPT / f"{study.__name__}-{seed}.json"
    if not file.exists():
        warnings.simplefilter("ignore", mi.MixedimgWarning)
        with threadpool_limits(1):
            file.write_text(json.dumps(list(study(seed))))
    return json.loads(file.read_text())


def main() -> None:
    """Write the tables that are named, or all."""
    _KEPT.mkdir(parents=True, exist_ok=True)
    for study, count in STUDIES.items():
        if study.__name__ in (sys.argv[1:] or [study.__name__]):
            with ProcessPoolExecutor() as pool:
                rows = [row for outcomes in pool.map(_run, [study] * count, range(count)) for row in outcomes]
            found = pd.DataFrame(rows, columns=["column", "method", "found"]).astype({"found": float})
            shares = 100 * found.pivot_table("found", "method", "column", sort=False)
            table = [[method, *("" if np.isnan(x) else f"{x:.1f}" for x in row)] for method, row in shares.iterrows()]
            write_table(f"corrections-{study.__name__}", ["Method", *shares], table, f"Per cent of {count:,} studies.")


if __name__ == "__main__":
    main()
