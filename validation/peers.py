"""Times glmm, the fastest exact peer, in turns with mixedimg."""

from __future__ import annotations

import time
import warnings

import numpy as np
import pandas as pd

import mixedimg as mi


def beside_glmm(
    ours: str, theirs: str, table: pd.DataFrame, Y: np.ndarray, count: int, rounds: int = 4
) -> tuple[float, float, list[float]]:
    """Its seconds a voxel and ours, for a fit and a Satterthwaite test, and its criteria at the first ``count``.

    It gets ready-made columns with centred age, and is tried with and without the previous voxel's variances for a
    start; the faster way counts. Our time runs from the formula and the array to the map of z. The two take
    turns for some ``rounds``, as the machine's pace drifts.
    """
    import glmm

    factors = {name for name in table if not pd.api.types.is_float_dtype(table[name])}
    columns = {name: pd.Categorical(table[name]) if name in factors else table[name].to_numpy() for name in table}
    columns["Age"] = columns["Age"] - columns["Age"].mean()
    response, criteria, times, start = theirs.split("~")[0].strip(), [], [], None

    def our_work(values: np.ndarray) -> None:
        mi.lmer_maps(ours, table, images=values, n_jobs=1, progress=False).test("Age").z  # noqa: B018

    with warnings.catch_warnings(action="ignore"):
        our_work(Y[:, :2])
        for voxels in np.split(np.arange(count), rounds):
            spent = np.zeros(3)
            for voxel in voxels:
                data = columns | {response: Y[:, voxel].astype(float)}
                for way, warm_start in enumerate((start, None)):
                    began = time.perf_counter()
                    fit = glmm.fit(data, theirs, warm_start=warm_start)
                    spent[way] += (time.perf_counter() - began) / len(voxels)
                start = {"theta": np.sqrt(np.asarray(fit.tau2) / fit.dispersion)}
                criteria.append(-2 * fit.loglik)
            began = time.perf_counter()
            our_work(Y)
            spent[2] = (time.perf_counter() - began) / Y.shape[1]
            times.append(spent)
    warm, cold, own = np.mean(times, axis=0)
    return min(warm, cold), own, criteria
