"""The mixed model on the hard studies: ``python -m validation.battery.mixed_model``.

Subjects differ in level and in slope, but the model has a random intercept only. The groups do not differ.
"""

from __future__ import annotations

import warnings

import numpy as np

import mixedimg as mi
from validation.battery.running import Log, main
from validation.battery.studies import draw_study

VOXELS = 40
_TERMS = {"Group": "groupb", "Change by group": "years:groupb"}


def trial(kind: str, seed: int, log: Log) -> None:
    """A test between subjects and one within. lmerTest's own have no target, for they must equal R's."""
    warnings.simplefilter("ignore", mi.FormulaWarning)  # that the groups are compared at the first visit
    study = draw_study(kind, seed)
    level, slope = np.moveaxis(study.subject_noise(2, VOXELS)[study.codes], 1, 0)
    own = 0.03 * level + (0.005 * slope - 0.003) * study.table[["years"]].to_numpy()
    values = study.spoil(0.45 + study.structure * own + 0.01 * study.scan_noise(VOXELS))
    maps = mi.lmer_maps("y ~ years * group + (1 | subject)", study.table, images=values, n_jobs=1, progress=False)
    for label, name in _TERMS.items():
        with log.call():
            test = maps.test(f"{name} = 0")
            corrected = test.correct("holm")
            log.rejects(f"{label}: any voxel, by Holm", np.nanmin(corrected.p))
            log.rejects(f"{label}: a voxel, as corrections take it", corrected.basis.p)
            log.covers(f'{label}: limits, `ddf="sandwich"`', *maps.test(f"{name} = 0", ddf="sandwich").confint(), 0.0)
            log.share(f"{label}: a voxel, as in lmerTest", test.p <= 0.05)


if __name__ == "__main__":
    main({"battery-mixed-model": trial}, studies=300)
