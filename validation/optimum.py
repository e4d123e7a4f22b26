"""How often a fit ends above the best REML criterion of an independent multi-start search.

Run ``python -m validation.optimum``; it takes about ten minutes on two cores.
"""

from __future__ import annotations

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import mixedimg as mi
from validation.dense import SlopeCriterion
from validation.results import write_table
from validation.studies import FORMULA, cohort, fixed_matrix, responses

COHORTS = 8
VOXELS = {176: 500, 15: 250}  # in each cohort, by its subjects


def _one_cohort(n_subjects: int, seed: int) -> np.ndarray:
    table, rng = cohort(n_subjects, seed), np.random.default_rng(seed)
    Y = responses(table, VOXELS[n_subjects], seed)
    with threadpool_limits(1):
        maps = mi.lmer_maps(FORMULA, table, images=Y, n_jobs=1, progress=False)
        search = SlopeCriterion(fixed_matrix(table), table["Age"].to_numpy(), table["subject"].to_numpy())
        excess = -2 * maps.loglik - [search.best(y, rng) for y in Y.T]
    return np.array([excess, maps.singular, maps.converged, maps.evaluations])


def main() -> None:
    """Write the table."""
    rows = []
    with ProcessPoolExecutor() as pool:
        for n_subjects in VOXELS:
            # Seeds from 100 were not among the cohorts on which the starts were chosen.
            parts = pool.map(_one_cohort, [n_subjects] * COHORTS, range(100, 100 + COHORTS))
            excess, singular, converged, evaluations = np.hstack(list(parts))
            above = f"{np.sum(excess > 0.01)} ({np.mean(excess > 0.01):.3%})"
            counts = [np.sum(excess < -0.01), int(np.sum(1 - converged)), f"{singular.mean():.0%}"]
            rows.append([n_subjects, f"{len(excess):,}", above, *counts, f"{evaluations.mean():.1f}"])
    header = ["Subjects", "Voxels", "More than 0.01 above the search", "More than 0.01 below", "Not converged"]
    write_table("optimum", [*header, "Singular", "Evaluations a voxel"], rows)


if __name__ == "__main__":
    main()
