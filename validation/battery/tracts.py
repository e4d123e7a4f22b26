"""FRATS on the hard studies: ``python -m validation.battery.tracts``.

Profiles are smooth noise about a common curve, and neither group nor age affects them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

import mixedimg as mi
from validation.battery.running import Log, main
from validation.battery.studies import KINDS, HardStudy, draw_study

NODES, RESAMPLES = 20, 199
MEASURES = {"FA": 0.5, "MD": 0.8, "RD": 0.6}
_REACH = 6  # nodes beyond each end, so that the smooth noise is alike everywhere
_MIXING = np.linalg.cholesky([[1.0, -0.4, -0.6], [-0.4, 1.0, 0.7], [-0.6, 0.7, 1.0]]).T
_OTHER_KINDS = ("7 against 7", "repeated scans")


def _study(kind: str, seed: int) -> HardStudy:
    if kind == "repeated scans":
        return draw_study("unequal variances", seed)
    if kind == "7 against 7":
        study = draw_study("ordinary", seed, repeated=False)
        return replace(study, table=study.table.groupby("group").head(7))
    return draw_study(kind, seed, repeated=False)


def _smooth(noise: np.ndarray) -> np.ndarray:
    return 2.7 * ndimage.gaussian_filter1d(noise, 2.0, axis=1)[:, _REACH:-_REACH]


def profiles(study: HardStudy) -> np.ndarray:
    """(scans, nodes, measures). A subject has a level and a smooth curve, and a scan a curve and noise of its own."""
    wide = NODES + 2 * _REACH
    own = 0.02 * study.subject_noise(1, 3) + 0.02 * _smooth(study.subject_noise(wide, 3))
    visit = 0.01 * _smooth(study.scan_noise(wide, 3))
    noise = study.structure * (own[study.codes] + visit) + 0.015 * study.scan_noise(NODES, 3)
    shape = 1.0 + 0.2 * study.structure * np.sin(np.linspace(0.0, 5.0, NODES))
    return study.spoil(np.outer(shape, list(MEASURES.values())) + noise @ _MIXING, value_axes=1)


def trial(kind: str, seed: int, log: Log) -> None:
    """Three measures by group and age."""
    study = _study(kind, seed)
    subject = "subject" if study.table["subject"].duplicated().any() else None
    options = {"images": profiles(study), "subject": subject, "seed": seed, "n_jobs": 1, "progress": False}
    fr = mi.frats("cbind(FA, MD, RD) ~ group + age", study.table, **options)
    for label, term, measures in (("Group", "group", None), ("Group, FA", "group", "FA"), ("Age", "age", None)):
        with log.call():
            test = fr.test(term, measures=measures, resamples=RESAMPLES)
            log.rejects(f"{label}: global", test.p)
            log.rejects(f"{label}: pointwise", test.local["p"])
            log.rejects(f"{label}: any node, corrected", test.local["p_corrected"].min())
    if subject is None:
        with log.call():
            log.share('Group: pointwise, `se="model"`', fr.test("group", resamples=1, se="model").local["p"] <= 0.05)
    bands = fr.bands(resamples=RESAMPLES)
    for label, name in (("Group", "groupb"), ("Age", "age")):
        own = bands.xs(name, axis=1, level=1).swaplevel(axis=1)
        log.covers(f"{label}: pointwise band", own["lower"], own["upper"], 0.0)
        log.covers(f"{label}: simultaneous band", own["lower_simultaneous"].max(), own["upper_simultaneous"].min(), 0.0)


if __name__ == "__main__":
    main({"battery-tracts": trial}, studies=800, kinds=(*KINDS, *_OTHER_KINDS))
