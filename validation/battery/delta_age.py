"""Delta age and the analyses around it in the hard studies: ``python -m validation.battery.delta_age``."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

import mixedimg as mi
from validation.battery.running import Log, main
from validation.battery.studies import HardStudy, draw_study

MODELS = {"A": "y ~ age + (1 | subject)", "B": "y ~ age + (age | subject)"}
QUIET = {"n_jobs": 1, "progress": False}
ONSET_SD = 4.0
SPEED_SD = {"A": 0.0, "B": 0.2}  # of subjects' rates, over the population's
_MIDDLE_AGE = 73.0
_NEW = 10**6  # added to the seed of new subjects


def voxel_rates(n_voxels: int) -> np.ndarray:
    """The fall a year: none in a third of the voxels, and elsewhere from 0 to 0.003."""
    return 0.003 * np.clip(np.linspace(-0.5, 1.0, n_voxels), 0.0, None)


def onsets(study: HardStudy) -> np.ndarray:
    """Each subject's lead in years."""
    return ONSET_SD * study.structure * study.subject_noise()


def apparent_ages(study: HardStudy, onset: np.ndarray, speed_sd: float = 0.0, at: float = _MIDDLE_AGE) -> np.ndarray:
    """For each scan, the years of the population's change since age ``at``. Subjects' speeds may differ."""
    speed = 1.0 + speed_sd * study.rng.normal(size=len(onset))
    return study.structure * speed[study.codes] * (study.table["age"].to_numpy() - at + onset[study.codes])


def scans(
    study: HardStudy, years: np.ndarray, n_voxels: int = 300, noise: float = 0.02, anatomy: float = 0.01
) -> np.ndarray:
    """FA of shape (scans, voxels). Anatomy is shared by runs of three voxels, and some noise by a whole scan."""
    own = np.repeat(study.subject_noise(n_voxels // 3), 3, axis=1)[study.codes]
    errors = study.scan_noise(n_voxels) + 0.05 * study.scan_noise(1)
    return study.spoil(0.45 - np.outer(years, voxel_rates(n_voxels)) + study.structure * anatomy * own + noise * errors)


def one_response(study: HardStudy, years: np.ndarray, noise: float = 0.004) -> pd.DataFrame:
    """The table, with the FA of a region that falls by 0.003 a year."""
    return study.table.assign(y=study.spoil(0.45 - 0.003 * years + noise * study.scan_noise()))


def new_study(kind: str, seed: int) -> HardStudy:
    """Other subjects of the same kind, under other names."""
    study = draw_study(kind, seed + _NEW)
    study.table["subject"] = "new " + study.table["subject"]
    return study


def _log_years(log: Log, name: str, delta: mi.DeltaAge, study: HardStudy, onset: np.ndarray) -> None:
    found = delta.subjects.reindex((subjects := study.subjects).index)
    log.covers(f"{name}: interval", found["lower"], found["upper"], onset)
    if name.endswith("model A"):
        second = (subjects["group"] == "b").to_numpy()
        log.covers(f"{name}: interval in group b", found["lower"][second], found["upper"][second], onset[second])
    if onset.any() and (known := found["lower"].notna().to_numpy()).sum() > 2:
        log.value(f"{name}: slope on the truth", np.polyfit(onset[known], found["delta_age"][known], 1)[0])


def _cohorts(kind: str, seed: int, model: str) -> list[tuple[HardStudy, np.ndarray, np.ndarray]]:
    """The reference and the new subjects, who lead by five years, each with their onsets and apparent ages."""
    study, new = draw_study(kind, seed), new_study(kind, seed)
    leads, at = (onsets(study), onsets(new) + 5.0 * new.structure), study.table["age"].mean()
    return [
        (one, onset, apparent_ages(one, onset, SPEED_SD[model], at))
        for one, onset in zip((study, new), leads, strict=True)
    ]


def maps_trial(kind: str, seed: int, log: Log) -> None:
    """Intervals from maps, and the finding that something ages."""
    for model, formula in MODELS.items():
        (study, onset, years), (new, new_onset, new_years) = _cohorts(kind, seed, model)
        maps = mi.lmer_maps(formula, study.table, images=scans(study, years), **QUIET)
        with log.call(f"Cohort, model {model}: interval"):
            _log_years(log, f"Cohort, model {model}", maps.delta_age("age"), study, onset)
        if model == "A":
            with log.call("New subjects: interval"):
                delta = maps.delta_age("age", new.table, images=scans(new, new_years))
                _log_years(log, "New subjects", delta, new, new_onset)


def chance_trial(kind: str, seed: int, log: Log) -> None:
    """Maps in which subjects differ, but nothing changes with age."""
    study = draw_study(kind, seed)
    levels = study.structure * onsets(study)[study.codes]
    maps = mi.lmer_maps(MODELS["A"], study.table, images=scans(study, levels), **QUIET)
    found = False
    with log.call("Refused"):
        found = maps.delta_age("age").subjects["delta_age"].notna().any()
    log.rejects("Maps are said to age", 1.0 - found)


def one_response_trial(kind: str, seed: int, log: Log) -> None:
    """Intervals from one response."""
    for model, formula in MODELS.items():
        (study, onset, years), (new, new_onset, new_years) = _cohorts(kind, seed, model)
        with log.call():
            fit = mi.lmer(formula, one_response(study, years))
            with log.call(f"Cohort, model {model}: interval"):
                _log_years(log, f"Cohort, model {model}", fit.delta_age("age"), study, onset)
            if model == "A":
                with log.call("New subjects: interval"):
                    _log_years(log, "New subjects", fit.delta_age("age", one_response(new, new_years)), new, new_onset)


def groups_trial(kind: str, seed: int, log: Log) -> None:
    """`regress_ranef`, where the groups differ in level alone, and subjects' levels and slopes correlate."""
    study = draw_study(kind, seed)
    table, (level, other) = study.table, np.moveaxis(study.structure * study.subject_noise(2, 40)[study.codes], 1, 0)
    years, second = table[["age"]].to_numpy() - _MIDDLE_AGE, (table[["group"]] == "b").to_numpy()
    own = 0.03 * level + 0.002 * (0.7 * level + 0.7 * other) * years + 0.004 * study.scan_noise(40)
    plain = 0.45 - 0.003 * study.structure * years + own
    Y = study.spoil(plain - 0.05 * study.structure * second)
    maps = mi.lmer_maps(MODELS["B"], table, images=Y, **QUIET)
    with log.call("Maps: slopes on group"):
        slopes = maps.regress_ranef("group + score", "age")
        log.rejects("Maps: slopes on group", slopes.test("groupb").p)
        log.rejects("Maps: slopes on a score", slopes.test("score").p)
    with log.call("One response: slopes on group"):
        found = [maps.at(voxel).regress_ranef("group", "age").test("groupb").p for voxel in range(4)]
        log.rejects("One response: slopes on group", found)
    with log.call("One response: levels on group"):
        levels = mi.lmer_maps(MODELS["A"], table, images=study.spoil(plain[:, :4]), **QUIET)
        found = [levels.at(voxel).regress_ranef("group").test("groupb").p for voxel in range(4)]
        log.rejects("One response: levels on group", found)
    with log.call("Power: a slope steeper by 0.003"):
        fit = mi.lmer(MODELS["B"], table.assign(y=Y[:, 0] - 0.003 * (years * second)[:, 0]))
        log.share("Power: a slope steeper by 0.003", fit.regress_ranef("group", "age").test("groupb").p <= 0.05)


def agreement_trial(kind: str, seed: int, log: Log) -> None:
    """The regressions of `delta_age_agreement` and the test for a curve, on single regions."""
    (study, _, years), (new, _, new_years) = _cohorts(kind, seed, "A")
    unrelated = apparent_ages(study, onsets(study))
    first, again, other = (mi.lmer(MODELS["A"], one_response(study, one, 0.001)) for one in (years, years, unrelated))
    delta = first.delta_age("age")
    with log.call("Agreement: slope, unrelated onsets"):
        lines = mi.delta_age_agreement({"first": delta, "other": other.delta_age("age")}).regressions
        log.rejects("Agreement: slope, unrelated onsets", lines.loc[("other", "slope"), "p"])
    with log.call("Agreement: intercept, new subjects"):
        fits = {"first": first, "again": again}
        both = {
            name: fit.delta_age("age", one_response(new, new_years - 5.0 * new.structure, 0.001))
            for name, fit in fits.items()
        }
        lines = mi.delta_age_agreement(both).regressions
        log.rejects("Agreement: intercept, new subjects", lines.loc[("again", "intercept"), "p"])
    with log.call("A curve is reported"), warnings.catch_warnings():
        warnings.simplefilter("ignore", mi.RankWarning)  # that is how it says that there is none
        log.rejects("A curve is reported", delta.curve().kind == "line")


def compare_trial(kind: str, seed: int, log: Log) -> None:
    """`compare` on two equally good measures of the same onsets in 24 regions, and once on a worse measure."""
    study = draw_study(kind, seed)
    years = apparent_ages(study, onsets(study))

    def measure(anatomy: float) -> mi.DeltaAge:
        values = scans(study, years, n_voxels=24, noise=0.008, anatomy=anatomy)
        return mi.lmer_maps(MODELS["A"], study.table, images=values, **QUIET).delta_age("age")

    with log.call("Jackknife", "The thesis's paired test"):
        first = measure(0.005)
        comparison = first.compare(measure(0.005))
        log.rejects("Jackknife", comparison.test.p)
        log.share("The thesis's paired test", comparison.paired_test.p <= 0.05)
        if kind == "ordinary":
            log.share("Power: thrice the SD of anatomy", first.compare(measure(0.015)).test.p <= 0.05)


TRIALS = {
    "battery-delta-age-maps": maps_trial,
    "battery-delta-age-chance": chance_trial,
    "battery-delta-age-one": one_response_trial,
    "battery-delta-age-groups": groups_trial,
    "battery-delta-age-agreement": agreement_trial,
    "battery-delta-age-compare": compare_trial,
}

if __name__ == "__main__":
    main(TRIALS, studies=300)
