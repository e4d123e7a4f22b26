"""Simulated studies for benchmarks and error rates. Voxels are independent, and each has its own variances."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mixedimg.io.images._mesh import Mesh
from mixedimg.study.simulation._cohort import simulate_cohort

FORMULA = "FA ~ Age + GRP + PLV + (Age | subject)"


def cohort(n_subjects: int, seed: int = 0) -> pd.DataFrame:
    """The visits of a cohort like that of Masaki (2014), recruited at 20 sites."""
    rng = np.random.default_rng(seed)
    table = simulate_cohort(n_subjects, rng)
    return table.assign(site=rng.permutation(np.arange(n_subjects) % 20)[pd.factorize(table["subject"])[0]])


def responses(table: pd.DataFrame, n_voxels: int, seed: int = 0, site_sd: float = 0.0) -> np.ndarray:
    """FA of shape (scans, voxels), with no fixed effect but the intercept.

    The intercept's SD (at age 73) runs from 0.01 to 0.06 and the residual's from 0.01 to 0.03. The slope's is
    zero at a fifth of the voxels and elsewhere up to 0.004 a year, with a correlation from -0.7 to 0.7.
    """
    rng, subject = np.random.default_rng([seed, 1]), pd.factorize(table["subject"])[0]
    first, second = rng.normal(size=(2, subject.max() + 1, n_voxels))
    correlation = rng.uniform(-0.7, 0.7, n_voxels)
    slope_sd = rng.uniform(0, 0.004, n_voxels) * (rng.random(n_voxels) > 0.2)
    slopes = slope_sd * (correlation * first + np.sqrt(1 - correlation**2) * second)
    Y = 0.45 + (rng.uniform(0.01, 0.06, n_voxels) * first)[subject] + slopes[subject] * (table[["Age"]].to_numpy() - 73)
    Y += rng.uniform(0.01, 0.03, n_voxels) * rng.normal(size=Y.shape)
    return Y + site_sd * rng.normal(size=(20, n_voxels))[table["site"]]


def fixed_matrix(table: pd.DataFrame) -> np.ndarray:
    """The X of `FORMULA`, built by hand."""
    return np.column_stack(
        [np.ones(len(table)), table["Age"], table["GRP"] == "MCI", table["GRP"] == "AD", table["PLV"]]
    )


def flat_mesh(rows: int, columns: int) -> Mesh:
    """A rectangle of squares of one millimetre, each cut in two."""
    number = np.arange(rows * columns).reshape(rows, columns)
    a, b, c, d = (part.ravel() for part in (number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:]))
    points = np.column_stack([*np.divmod(number.ravel(), columns), 0 * number.ravel()])
    return Mesh(points.astype(float), np.concatenate([np.column_stack([a, b, c]), np.column_stack([a, c, d])]))
