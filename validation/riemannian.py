"""Simulations and the benchmark of the Riemannian model: ``python -m validation.riemannian [NAME ...]``."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np

import mixedimg as mi
from mixedimg.io.images._tensors import as_matrices
from validation import riemannian_numpy
from validation.battery.riemannian import ANATOMY, tensors
from validation.battery.studies import draw_study
from validation.results import write_table
from validation.running import machine, one_core, run_steps, timed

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


def _shift_tests(fit: mi.RiemannianFit) -> list[np.ndarray]:
    return [fit.hotelling("group", method=method).p for method in ("robust", "paper")]


def _sheared(seed: int) -> dict[tuple[str, str], list[np.ndarray]]:
    """The paper's effect, from the package's simulator."""
    study = mi.simulate_tensors(shape=(1, 4, 2), noise=0.005, seed=seed)
    table, Y = study.table, as_array(study)[:, study.truth["region"].get_fdata().ravel() > 0]
    cramer = partial(mi.cramer_test, "CDT ~ group | subject", table, images=Y, resamples=99, seed=seed, **_QUIET)
    planted = "The shear of `simulate_tensors`"
    return {
        (planted, "Shifts"): _shift_tests(mi.riemannian_lmer(FORMULA, table, images=Y, **_QUIET)),
        (planted, "Cramér's, of tensors"): [cramer().p],
        (planted, "Cramér's, of determinants"): [cramer(on="determinants").p],
    }


def _planted(seed: int) -> dict[tuple[str, str], list[np.ndarray]]:
    """Smaller effects, in the battery's ordinary study."""
    study = draw_study("ordinary", seed)

    def fit(formula: str = "CDT ~ age | subject", mixing: float | None = None, **effects: float) -> mi.RiemannianFit:
        return mi.riemannian_lmer(formula, study.table, images=tensors(study, **effects), mixing=mixing, **_QUIET)

    def regressed(found: mi.RiemannianFit, effect: str) -> list[np.ndarray]:
        return [found.regress("group", effect, method=method).test("group").p for method in ("robust", "paper")]

    faster = "Faster by 30%"
    return {
        ("A shear of one SD", "Shifts"): _shift_tests(fit(shear=ANATOMY)),
        ("The same, where nothing changes", "Shifts"): _shift_tests(fit(shear=ANATOMY, speed=0.0)),
        ("A shear of two SDs, where nothing changes", "Shifts"): _shift_tests(fit(shear=2 * ANATOMY, speed=0.0)),
        (faster, "Accelerations"): regressed(fit(pace=0.3), "acceleration"),
        (faster, "Slope of age by group"): [fit("CDT ~ age * group | subject", 0.8, pace=0.3).test("age:groupb").p],
        ("Three years later", "Time shifts"): regressed(fit(onset=3.0), "time_shift"),
        ("A change of 0.001 a year", "Slope of age"): [fit(mixing=0.8, speed=0.001).test("age").p],
    }


def power() -> None:
    """How often each planted effect is found at a voxel, by the default test and by the paper's."""
    warnings.simplefilter("ignore", mi.MissingDataWarning)
    rows = []
    for trial, count in ((_sheared, 200), (_planted, 20)):
        studies = [trial(seed) for seed in range(count)]
        for key in studies[0]:
            shares = np.mean(np.array([study[key] for study in studies]) <= 0.05, axis=(0, 2))
            rows.append([*key, *(f"{100 * share:.0f}" for share in shares), *[""] * (2 - len(shares))])
    note = (
        "Per cent of voxels with p at most 0.05, in simulated studies of 30 against 30: 200 of four voxels for "
        "`simulate_tensors`, and otherwise 20 of 120."
    )
    write_table("riemannian-power", ["Planted", "Test", "Default", '`method="paper"`'], rows, note)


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
    run_steps(recovery, power, benchmark)
