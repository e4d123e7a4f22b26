"""Smooths and unequal variances on the hard studies: ``python -m validation.battery.curves``."""

from __future__ import annotations

from functools import partial

import numpy as np

import mixedimg as mi
from validation.battery.running import Log, main
from validation.battery.studies import HardStudy, draw_study

VOXELS = 12
_BANDED = 2  # voxels
_SLOPE_SD = 0.005  # of subjects' own slopes, which the models lack
_QUIET = {"n_jobs": 1, "progress": False}


def curve(age: np.ndarray) -> np.ndarray:
    """FA, which is level until about 65 and then falls ever faster."""
    return 0.45 - 0.03 * np.logaddexp(0.0, (age - 73.0) / 5.0)


def slope(age: np.ndarray) -> np.ndarray:
    """That of `curve`."""
    return -0.006 / (1.0 + np.exp((73.0 - age) / 5.0))


def _values(study: HardStudy, mean: np.ndarray, slope_sd: float = 0.0) -> np.ndarray:
    level, own_slope = np.moveaxis(study.subject_noise(2, VOXELS)[study.codes], 1, 0)
    own = study.structure * (0.03 * level + slope_sd * own_slope * study.table[["years"]].to_numpy())
    return study.spoil(mean[:, None] + own + 0.01 * study.scan_noise(VOXELS))


def _null_test(log: Log, label: str, maps: mi.Maps, term: str, *, resample: bool = False) -> None:
    with log.call(f"{label}: any voxel, by Holm"):
        test = maps.test(term)
        log.rejects(f"{label}: a voxel", test.p)
        log.rejects(f"{label}: any voxel, by Holm", np.nanmin(test.correct("holm").p))
        if resample:
            log.rejects(f"{label}: any voxel, by `max`", np.nanmin(test.correct("max", resamples=199).p))


def smooth_tests(kind: str, seed: int, log: Log) -> None:
    """Of no effect where there is none, of a line where it is one, and of a difference between like curves."""
    study = draw_study(kind, seed)
    table, age = study.table, study.table["age"].to_numpy()
    flat = mi.lmer_maps("y ~ s(age) + (1 | subject)", table, images=_values(study, 0.45 + 0 * age, _SLOPE_SD), **_QUIET)
    _null_test(log, "No effect", flat, "s(age)", resample=True)
    line = mi.lmer_maps(
        "y ~ s(age) + (1 | subject)", table, images=_values(study, 0.7 - 0.003 * age, _SLOPE_SD), **_QUIET
    )
    _null_test(log, "A line", line, "s(age) nonlinear")
    with log.call():
        log.share("A line: a fastest decline is given", np.isfinite(line.landmarks("age")["fastest_decline"]))
    formula = "y ~ group + s(age) + s(age, by = ordered(group)) + (1 | subject)"
    alike = mi.lmer_maps(formula, table, images=_values(study, curve(age)), variance="group", **_QUIET)
    _null_test(log, "Like curves", alike, "s(age):ordered(group)b")
    bent = mi.lmer_maps("y ~ s(age) + (1 | subject)", table, images=_values(study, curve(age)), **_QUIET)
    for ddf in (None, "satterthwaite"):
        log.share(
            f"A bend is found{', by Satterthwaite' * bool(ddf)}", bent.test("s(age) nonlinear", ddf=ddf).p <= 0.05
        )


def smooth_corrections(kind: str, seed: int, log: Log) -> None:
    """TFCE along the voxels, and corrections of the rate of change, where nothing changes."""
    study = draw_study(kind, seed)
    values = _values(study, np.full(len(study.table), 0.45), _SLOPE_SD)
    maps = mi.lmer_maps("y ~ s(age) + (1 | subject)", study.table, images=values, **_QUIET)
    tests = {
        "The smooth": partial(maps.test, "s(age)"),
        "The rate": partial(maps.rate, "age", study.table["age"].mean()),
    }
    for name, method in (("The smooth", "tfce"), ("The rate", "tfce"), ("The rate", "fdr")):
        options = {"resamples": 199, "neighbours": "chain"} if method == "tfce" else {}
        with log.call(label := f"{name}: any voxel, by `{method}`"):
            log.rejects(label, np.nanmin(tests[name]().correct(method, **options).p))


def bands(kind: str, seed: int, log: Log) -> None:
    """Of a bent curve, over the whole range of ages."""
    study = draw_study(kind, seed)
    values = _values(study, curve(study.table["age"].to_numpy()))[:, :_BANDED]
    maps = mi.lmer_maps("y ~ s(age) + (1 | subject)", study.table, images=values, **_QUIET)
    for name, truth in (("Curve", curve), ("Slope", slope)):
        found = [maps.at(voxel).curve("age", derivative=truth is slope) for voxel in range(_BANDED)]
        true = truth(found[0].index.to_numpy())
        log.covers(f"{name}: at a point", *([own[side] for own in found] for side in ("lower", "upper")), true)
        missed = [np.max(np.maximum(own["band_lower"] - true, true - own["band_upper"])) for own in found]
        log.covers(f"{name}: at all points", missed, np.inf, 0.0)


def variances(kind: str, seed: int, log: Log) -> None:
    """A variance for each group. The groups' variances differ only in the kind that says so."""
    study = draw_study(kind, seed)
    values = _values(study, 0.45 - 0.003 * study.table["years"].to_numpy())
    maps = mi.lmer_maps("y ~ years * group + (1 | subject)", study.table, images=values, variance="group", **_QUIET)
    _null_test(log, "Change by group", maps, "years:groupb", resample=True)
    log.rejects("Change by group: a voxel, by Kenward-Roger", maps.test("years:groupb", ddf="kenward-roger").p)
    differ = study.recipe.spreads[0] != study.recipe.spreads[1]
    with log.call():
        p = maps.variance_test().p
        log.share("Unequal variances are found", p <= 0.05) if differ else log.rejects("One variance: a voxel", p)


if __name__ == "__main__":
    main(
        {
            "battery-smooths": smooth_tests,
            "battery-smooth-corrections": smooth_corrections,
            "battery-bands": bands,
            "battery-variances": variances,
        },
        studies=200,
    )
