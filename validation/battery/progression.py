"""Progression scores on the hard studies: ``python -m validation.battery.progression``.

The 64 voxels lie in a cube of 4 mm voxels. Their noise is white noise that is partly averaged over neighbours, and so
has none of the model's correlations. Each subject also has anatomy of their own, which the model does not know of.
Three of the four regions tie in slope and in level, and the fourth is lower.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

import mixedimg as mi
from validation.battery.running import Log, main
from validation.battery.studies import KINDS, HardStudy, draw_study

RESAMPLES = 39  # the fewest whose extremes are 95% limits
NOISE, ANATOMY, MEAN_RATE = 0.08, 0.04, 0.06
FORMULA = "y ~ age | subject"
_SIDE = 4
_RANGE = 4.0  # mm, about what a fit finds; to search for it would triple the time
_QUIET: dict[str, Any] = {"n_jobs": 1, "progress": False}
_OTHER_KINDS = ("no anatomy", "2,000 voxels, weak", "2,000 voxels, pure noise")


@dataclass(frozen=True)
class Planted:
    """Scans and their truth, on the scale where the cohort's true baseline scores have mean 0 and SD 1."""

    table: pd.DataFrame
    values: np.ndarray  # (scans, voxels)
    options: dict[str, Any]  # of the fit
    atlas: np.ndarray
    scores: np.ndarray
    rates: np.ndarray
    slope: np.ndarray
    intercept: np.ndarray
    yearly: np.ndarray  # the population's change of each voxel


def _smooth(white: np.ndarray) -> np.ndarray:
    cubes = white.reshape(-1, *[_SIDE + 2] * 3)
    mixed = 3.0 * ndimage.uniform_filter(cubes, (1, 3, 3, 3)) + 0.7 * cubes
    return mixed[:, 1:-1, 1:-1, 1:-1].reshape(len(cubes), -1)


def _study(kind: str, seed: int) -> HardStudy:
    if kind in KINDS:
        return draw_study(kind, seed)
    study = draw_study("ordinary", seed)
    return replace(study, recipe=replace(study.recipe, structure=float("pure noise" not in kind)))


def plant(kind: str, seed: int, lead: float = 0.0) -> Planted:
    """The first region's slope exceeds that of the next two by the share ``lead``."""
    study = _study(kind, seed)
    codes, count = study.codes, 2000 if "2,000" in kind else _SIDE**3
    level, change = study.subject_noise(2).T
    rates = MEAN_RATE + 0.04 * (0.6 * level + 0.8 * change)
    scores = level[codes] + rates[codes] * (study.table["age"].to_numpy() - 72.0)
    atlas, texture = 1 + 4 * np.arange(count) // count, np.resize([0.8, 1.1, 1.2, 0.9], count)
    slope = 0.1 * study.structure * np.array([1.0 + lead, 1.0, 1.0, 0.4])[atlas - 1] * texture
    intercept = np.array([1.2, 1.2, 1.2, 1.0])[atlas - 1] * texture[::-1]
    if "2,000" in kind:
        slope, noise, options = 0.07 * slope, NOISE * study.scan_noise(count), {}
    else:
        anatomy = ANATOMY * study.structure * (kind != "no anatomy") * _smooth(study.subject_noise((_SIDE + 2) ** 3))
        noise = anatomy[codes] + NOISE * _smooth(study.scan_noise((_SIDE + 2) ** 3))
        options = {"coords": 4.0 * np.argwhere(np.ones([_SIDE] * 3)), "correlation": "exponential", "rho": _RANGE}
    baseline = scores[study.table["visit"] == 0]
    return Planted(
        table=study.table,
        values=study.spoil(intercept + np.outer(scores, slope) + noise),
        options=options,
        atlas=atlas,
        scores=(scores - baseline.mean()) / baseline.std(),
        rates=rates / baseline.std(),
        slope=slope * baseline.std(),
        intercept=intercept + slope * baseline.mean(),
        yearly=slope * MEAN_RATE,
    )


def fit(planted: Planted, seed: int) -> mi.ProgressionScore:
    """With an exponential correlation, or for the 2,000 voxels with none."""
    return mi.progression_score(FORMULA, planted.table, images=planted.values, seed=seed, **planted.options, **_QUIET)


def _regional(log: Log, prefix: str, samples: mi.ProgressionBootstrap, atlas: np.ndarray, slope: np.ndarray) -> None:
    regions, truth = samples.regions(atlas), pd.Series(slope).groupby(atlas).mean()
    log.covers(f"{prefix}Voxels' slopes", *samples.confint()["slope"], slope)
    log.covers(f"{prefix}Regions' slopes", regions["slope_lower"], regions["slope_upper"], truth)
    tied = pd.DataFrame([samples.test(region, atlas) for region in (1, 2, 3)])
    pair = pd.DataFrame([samples.test(k, atlas * (atlas != 1 + k % 3)) for k in (1, 2, 3)])
    log.rejects(f"{prefix}Test of slopes, three tie", tied["p"])
    log.rejects(f"{prefix}The same, `p_highest` of two", pair["p_highest"])
    log.covers(f"{prefix}Limits of the lead, three tie", tied["lower"], tied["upper"], 0.0)
    log.covers(f"{prefix}The same, two tie", pair["lower"], pair["upper"], 0.0)


def _limits(log: Log, planted: Planted, samples: mi.ProgressionBootstrap) -> None:
    limits, atlas = samples.confint(), planted.atlas
    if planted.slope.any():
        log.covers("Scores", *limits["scores"], planted.scores)
        log.covers("Rates", *(side["rate"] for side in limits["subjects"]), planted.rates)
    log.covers("Voxels' intercepts", *limits["intercept"], planted.intercept)
    lines = samples.trajectories(atlas, scores=[-1.0, 1.0])
    truth = pd.DataFrame(planted.intercept[:, None] + np.outer(planted.slope, [-1.0, 1.0])).groupby(atlas).mean()
    log.covers("Regions at scores of -1 and 1", lines["lower"], lines["upper"], truth.to_numpy().ravel())
    log.rejects("Test of levels, three tie", [samples.test(region, atlas, at=1.0)["p"] for region in (1, 2, 3)])
    _regional(log, "", samples, atlas, planted.slope)


def trial(kind: str, seed: int, log: Log) -> None:
    """Every limit and test of one fit. Pure noise has no true scores, and should be warned of.

    Scores that run against the true ones are counted, and their limits are not: those take the direction as given.
    """
    planted = plant(kind, seed)
    with log.call():
        ps = fit(planted, seed)
        summary, real = str(ps.summary()), planted.slope.any()
        backwards = real and np.corrcoef(ps.scores, planted.scores)[0, 1] < 0
        log.share("Scores are taken for chance", "beyond chance" in summary)
        log.share("They run backwards", backwards)
        log.share("They do so, and nothing warns", backwards and not ps._uncertainty.doubts)
        log.value("Median `score_sd`", ps.score_sd.median())
        if real and not backwards:
            margin = 1.96 * ps.score_sd
            log.covers("Scores, by 1.96 `score_sd`", ps.scores - margin, ps.scores + margin, planted.scores)
        if "2,000" in kind:
            return
        if not backwards:
            _limits(log, planted, ps.bootstrap(RESAMPLES))
    _regional(log, "Mixed model: ", ps.bootstrap_lmer(RESAMPLES), planted.atlas, planted.yearly)


if __name__ == "__main__":
    main({"battery-progression": trial}, studies=200, kinds=(*KINDS, *_OTHER_KINDS))
