"""Simulations and the benchmark of the Riemannian model: ``python -m validation.riemannian [NAME ...]``."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import mixedimg as mi
from mixedimg.io._tensors import as_matrices
from validation import riemannian_numpy
from validation.results import write_table
from validation.running import machine, one_core, rate, repeat, run_steps, timed

FORMULA = "CDT ~ Age | subject"
_QUIET: dict[str, Any] = {"n_jobs": 1, "progress": False}


def as_array(study: mi.SimulatedStudy) -> np.ndarray:
    """The tensors as (scans, voxels, 3, 3)."""
    six = study.images.get_fdata()
    return as_matrices(np.moveaxis(six.reshape(-1, *six.shape[3:]), 1, 0))


def recovery() -> None:
    """How well each subject's planted effects are found."""
    rows = []
    for noise in (0.001, 0.002, 0.005, 0.01):
        study, row = mi.simulate_tensors(n_subjects=228, shape=(5, 8, 5), noise=noise), [noise]
        truth = study.table.groupby("subject")[["acceleration", "time_shift"]].first()
        for priors in ("normal", "flat"):
            fit = mi.riemannian_lmer(FORMULA, study.table, images=as_array(study), priors=priors)
            for name, true in truth.items():
                row.append(f"{np.median([np.corrcoef(own, true)[0, 1] for own in getattr(fit, name).T]):.3f}")
        rows.append(row)
    header = ["Noise", "Normal priors: acceleration", "Time shift", "Flat priors: acceleration", "Time shift"]
    write_table("riemannian-recovery", header, rows, "Correlations with the truth; medians over 200 voxels.")


def _trial(n_subjects: int, effect: float, seed: int) -> dict[Any, float]:
    """One voxel's p, and the smallest corrected p of the eight where carriers may differ."""
    study = mi.simulate_tensors(n_subjects=n_subjects, shape=(2, 4, 2), noise=0.005, effect=effect, seed=seed)
    table, Y = study.table, as_array(study)[:, study.truth["region"].get_fdata().ravel() > 0]
    fit = mi.riemannian_lmer(FORMULA, table, images=Y, **_QUIET)
    cramer = partial(mi.cramer_test, "CDT ~ group | subject", table, images=Y, resamples=99, seed=seed, **_QUIET)
    tests = {
        "Hotelling's, of spatial shifts": fit.hotelling("group"),
        "Least squares, of accelerations": fit.regress("group").test("group"),
        "Least squares, of time shifts": fit.regress("group", "time_shift").test("group"),
        "Cramér's, of tensors": cramer(),
        "Cramér's, of determinants": cramer(on="determinants"),
    }
    found = {(name, "voxel"): test.p[0] for name, test in tests.items()}
    return found | {(name, "any"): test.correct("max", resamples=99, seed=seed).p.min() for name, test in tests.items()}


def error_rates() -> None:
    """Null studies, and studies in which carriers are sheared at constant volume."""
    nulls, sheared = [repeat(partial(_trial, n, 0.0), 1000) for n in (20, 100)], repeat(partial(_trial, 60, 1.0), 200)
    rows = [
        [name, *(rate(run[name, kind]) for run in nulls for kind in ("voxel", "any")), rate(sheared[name, "voxel"])]
        for name, kind in sheared
        if kind == "voxel"
    ]
    header = ["Test", "20 subjects: a voxel", "Any, by `max`", "100: a voxel", "Any, by `max`", "60, sheared: a voxel"]
    write_table("riemannian-levels", header, rows, "Per cent of 1,000 null studies, and of 200 sheared ones, at 0.05.")


@one_core()
def benchmark() -> None:
    """228 subjects with two to four tensors each, beside batched NumPy."""
    study = mi.simulate_tensors(n_subjects=228, shape=(10, 20, 10))
    Y, t, subject = as_array(study), study.table["Age"].to_numpy(), study.table["subject"].factorize()[0]
    some = np.ascontiguousarray(Y[:, :100].swapaxes(0, 1))
    peers = {
        "Algorithm 3": ({"priors": "flat"}, partial(riemannian_numpy.nonlinear, some, t, subject)),
        "Algorithm 1": ({"mixing": 0.5}, partial(riemannian_numpy.linear, some, t[:, None], subject, 0.5)),
    }
    rows = []
    for name, (options, peer) in peers.items():
        ours = timed(partial(mi.riemannian_lmer, FORMULA, study.table, images=Y, **options, **_QUIET)) / Y.shape[1]
        theirs = timed(peer) / len(some)
        rows.append(
            [name, f"{1e3 * theirs:.1f}", f"{1e3 * ours:.2f}", f"{theirs / ours:.0f}", f"{1.3e6 * ours / 60:.0f}"]
        )
    header = ["Fit", "NumPy, ms a voxel", "mixedimg, ms", "Ratio", "Minutes for 1.3 million voxels, extrapolated"]
    write_table("riemannian-speed", header, rows, f"{len(t)} tensors at each voxel. {machine()}")


if __name__ == "__main__":
    run_steps(recovery, error_rates, benchmark)
