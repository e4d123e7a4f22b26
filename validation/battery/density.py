"""Density regression on the hard studies: ``python -m validation.battery.density``.

Each voxel is raised or lowered, and narrow or wide, by chances that are the subject's own. Those chances may vary more
in one group, but have the same mean in both, so that neither group nor age changes the distribution of a value.

Step 1 takes nearly all the time, and does not see the covariates. So each fit is tested under several drawings of
them, and has a fixed number of components, near that which AIC chooses.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage, optimize, stats

import mixedimg as mi
from mixedimg.formula._evaluate import Scope
from mixedimg.study._study import plain_design, with_subject
from validation.battery.running import Log, main
from validation.battery.studies import KINDS, HardStudy, draw_study

VOXELS, REGIONS, DRAWINGS = 1000, 2, 4
CENTILES, POINTS = (0.025, 0.5, 0.9), (-1.5, 0.0, 1.0)
_OTHER_KINDS = ("22 against 22, one bad scan", "one scan against three")
_COMPONENTS = {"one bad scan": 4, "22 against 22, one bad scan": 4, "heavy tails": 6}  # otherwise 3
_TRUTH_STUDIES, _TRUTH_SEED = 150, 10**6
_EDGES = np.linspace(-10.0, 10.0, 401)
_QUICK = {"n_jobs": 1, "progress": False, "starts": 1, "bin_width": 0.15}


def _study(kind: str, seed: int) -> HardStudy:
    if kind == "22 against 22, one bad scan":
        study = draw_study("pure noise", seed, repeated=False)
        return replace(study, table=study.table.groupby("group").head(22), bad_scan=seed % 44)
    if kind == "one scan against three":
        study = draw_study("unequal visits", seed)
        return replace(study, table=study.table.query("visit == 0 or (group == 'b' and visit < 3)"))
    return draw_study(kind, seed, repeated=False)


def scans(study: HardStudy) -> np.ndarray:
    """(scans, voxels). A subject's anatomy is smooth, and three quarters of the variance."""
    even, count = replace(study, recipe=replace(study.recipe, spreads=(1.0, 1.0))), len(study.subjects)
    chances = 0.5 + np.clip([0.06, 0.1] * study.subject_noise(2), -0.5, 0.5)
    raised, wide = study.rng.random((2, count, VOXELS)) < chances.T[:, :, None]
    smooth = 1.9 * ndimage.gaussian_filter1d(even.subject_noise(VOXELS), 1.0, axis=1, mode="wrap")
    anatomy = np.where(raised, 0.7, -0.7) + np.where(wide, 1.3, 0.6) * smooth
    noise = study.structure * anatomy[study.codes] + 0.7 * even.scan_noise(VOXELS)
    return study.spoil(0.5 + 0.15 * np.sin(np.arange(VOXELS)) + 0.03 * noise)


def normalised(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each scan among the other subjects, each of whom counts once."""
    known, filled = np.isfinite(values), np.nan_to_num(values)
    own = np.equal.outer(np.unique(codes), codes).astype(float)
    counts = own @ known
    size, sums = np.sum(counts > 0, axis=0), []
    for power in (1, 2):
        means = own @ filled**power / np.maximum(counts, 1)
        sums.append(means.sum(axis=0) - means[codes] + values**power)
    return (values - sums[0] / size) / np.sqrt((sums[1] - sums[0] ** 2 / size) / (size - 1))


def _holds_bad_scan(study: HardStudy) -> np.ndarray:
    """Whether each scan's group does."""
    groups = study.table["group"].to_numpy()
    return groups == (None if study.bad_scan is None else groups[study.bad_scan])


@cache
def _truth(kind: str, spoilt: bool) -> dict[str, np.ndarray]:
    """The distribution of a normalised value in a group with the bad scan or without, from many further studies."""
    parts = []
    for seed in range(_TRUTH_STUDIES):
        study = _study(kind, _TRUTH_SEED + seed)
        rows = (study.table["visit"] == 0) & (_holds_bad_scan(study) == spoilt)
        values = normalised(scans(study), study.codes)[rows]
        parts.append(values[np.isfinite(values)])
    z = np.concatenate(parts)
    return {
        "moments": np.array([z.mean(), z.var(), stats.skew(z), stats.kurtosis(z)]),
        "centiles": np.quantile(z, CENTILES),
        "density": np.array([np.mean(np.abs(z - point) < 0.05) / 0.1 for point in POINTS]),
        "histogram": np.histogram(z, _EDGES)[0] / len(z),
    }


def _true_probabilities(shares: np.ndarray, components: pd.DataFrame) -> np.ndarray:
    """Those with which the fitted components come nearest to the truth in likelihood, by reweighted least squares."""
    bins = np.diff(stats.norm.cdf(_EDGES[:, None], components["mean"], components["sd"]), axis=0)
    p = np.full(len(components), 1.0 / len(components))
    for _ in range(30):
        weights = np.maximum(bins @ p, 1e-300) ** -0.5
        p = 0.5 * (p + optimize.nnls(bins * weights[:, None], shares * weights)[0])
    return p / p.sum()


def _fit(study: HardStudy, **options: Any) -> Any:
    subject = "subject" if study.table["subject"].duplicated().any() else None
    options |= {"images": scans(study), "subject": subject, "components": _COMPONENTS.get(study.kind, 3)}
    return mi.density_regression("FA ~ group + age", study.table, **options, **_QUICK)


def with_covariates(fit: Any, table: pd.DataFrame, formula: str | None = None) -> Any:
    """The same step 1, with step 2 on another table of the same scans."""
    study = fit._study
    subject = study.design.groupings[0].name if study.design.groupings else None
    formula = with_subject(formula or study.formula, subject, table)
    design = plain_design(formula, Scope(table, {}), np.zeros(len(table)), None)
    return type(fit)(replace(study, design=design), fit._state)


def _drawings(study: HardStudy, fit: Any) -> Iterator[tuple[HardStudy, Any]]:
    """The fit, and others with new ages. Where the groups' scans are drawn alike, subjects also change groups."""
    yield study, fit
    recipe, groups = study.recipe, study.subjects["group"].to_numpy()
    alike = len(set(recipe.spreads)) == len(set(recipe.visits)) == 1
    for _ in range(DRAWINGS - 1):
        drawn = study.rng.permutation(groups) if alike else groups
        first_age = study.rng.normal(np.where(drawn == "a", *recipe.mean_ages), 7.0)
        age = first_age[study.codes] + study.table["years"]
        table = study.table.assign(group=drawn[study.codes], age=age)
        yield replace(study, table=table), with_covariates(fit, table)


def _cover(log: Log, name: str, table: pd.DataFrame, truth: Any, column: int | slice = slice(None)) -> None:
    _, lower, upper = np.split(table.to_numpy(), 3, axis=1)
    log.covers(f"Limits: {name}", lower[:, column], upper[:, column], np.array(truth)[:, column])


def _group_truths(study: HardStudy) -> list[dict[str, np.ndarray]]:
    spoilt = pd.Series(_holds_bad_scan(study)).groupby(study.table["group"].to_numpy()).any()
    return [_truth(study.kind, bool(own)) for own in spoilt]


def trial(kind: str, seed: int, log: Log) -> None:
    """One region. A coefficient's limits are the values that its test accepts, so that test stands for them."""
    study = replace(_study(kind, seed), kind=kind)
    fit, new = _fit(study), {"group": ["a", "b"], "age": study.recipe.mean_ages}
    for drawn, dr in _drawings(study, fit):
        terms = dr.anova()
        for term in terms.index:
            log.rejects(f"{term.capitalize()}: term", terms.loc[term, "p"])
            with log.call(name := f"{term.capitalize()}: one coefficient"):
                log.rejects(name, dr.test(term, component=study.rng.choice(dr.components.index[1:])).p)
            log.rejects(f"{term.capitalize()}: the scans' means", terms.loc[term, "p_mean"])
        moments = dr.moments(new, level=0.95)
        for column, name in enumerate(moments.columns[:4]):
            _cover(log, name, moments, [truth["moments"] for truth in _group_truths(drawn)], column)
    truths = _group_truths(study)
    _cover(log, "centiles", fit.centiles(new, CENTILES, level=0.95), [truth["centiles"] for truth in truths])
    _cover(log, "density", fit.density(new, POINTS, level=0.95), [truth["density"] for truth in truths])
    expected = [_true_probabilities(truth["histogram"], fit.components) for truth in truths]
    _cover(log, "probabilities", fit.probabilities(new, level=0.95), expected)
    with log.call(name := 'Group: term, `se="wald"`'):
        log.share(name, fit.test("group", se="wald").p <= 0.05)


def regions_trial(kind: str, seed: int, log: Log) -> None:
    """Regions that are corrected by Holm's method."""
    study = replace(_study(kind, seed), kind=kind)
    regions = _fit(study, atlas=1 + np.arange(VOXELS) * REGIONS // VOXELS)
    tables = [one.test("group") for _, one in _drawings(study, regions)]
    log.rejects("Group: any region", [table["p"].min() for table in tables])
    log.rejects("Group: any region's means", [table["p_mean"].min() for table in tables])


if __name__ == "__main__":
    main({"battery-density": trial, "battery-density-regions": regions_trial}, 200, (*KINDS, *_OTHER_KINDS))
