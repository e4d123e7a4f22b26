"""The demo: a simulated study, analysed from its files to a figure."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from mixedimg._types import PathLike
from mixedimg.io._store import prepare_folder
from mixedimg.maps._fit import lmer_maps
from mixedimg.plotting._slices import Row, slice_figure
from mixedimg.simulation._study import simulate_study

FORMULA = "FA ~ Age + GRP + PLV + (Age | subject)"
_THRESHOLD = 3.29  # two-sided p = 0.001
_SHOWN = {"Age": ("Age", "FA per year", (-2, 10, 22)), "GRPAD": ("AD - HC", "FA", (-10, -2, 30))}


def run_demo(folder: PathLike, *, n_subjects: int, resolution: int, seed: int, n_jobs: int, progress: bool) -> str:
    """Simulate, fit, and write the result, its maps and a figure. Returns an account of them."""
    path = Path(folder)
    results = prepare_folder(path / "results", overwrite=False)
    study = simulate_study(
        path / "data", n_subjects=n_subjects, resolution=resolution, seed=seed, n_jobs=n_jobs, progress=progress
    )
    maps = lmer_maps(FORMULA, study.table, mask=study.mask, n_jobs=n_jobs, progress=progress)
    maps.save(results)
    maps.export(results / "maps", ["GRP"])
    tests, rows, lines = maps.coef_table(), [], []
    for name, (label, unit, heights) in _SHOWN.items():
        z, truth = tests[name].z.get_fdata(), study.truth[name].get_fdata()
        rows += [
            Row(f"{label}\nplanted", truth, 0.1 * -truth.min(), unit, heights),
            Row(f"{label}\nfound", z, _THRESHOLD, "z", heights),
        ]
        strong, null = z[truth < 0.5 * truth.min()], z[(truth == 0) & np.isfinite(z)]
        lines.append(
            f"{label}: p < 0.001 in {np.mean(strong < -_THRESHOLD):.0%} of the voxels with at least half the largest "
            f"planted effect, and in {np.mean(np.abs(null) > _THRESHOLD):.2%} of those with none."
        )
    title = (
        f"Simulated study: {FORMULA}\n{n_subjects} subjects, {len(study.table)} scans; found at p < 0.001, uncorrected"
    )
    slice_figure(rows, study.template, title).savefig(path / "demo.png", dpi=110)
    places = {"Simulated scans": "data", "Saved result": "results", "Maps": "results/maps", "Figure": "demo.png"}
    written = [f"{what + ':':17}{path / where}" for what, where in places.items()]
    return "\n\n".join([str(maps.summary()), "\n".join(lines), "\n".join(written)])
