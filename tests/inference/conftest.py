import nibabel as nib
import numpy as np
import pytest

import mixedimg as mi
from validation.corrections import BALL, PLANTED, visits

AFFINE = np.array([[-2.0, 0, 0, 20], [0, 2, 0, -30], [0, 0, 3, 5], [0, 0, 0, 1]])


@pytest.fixture(scope="session")
def planted():
    """A simulated study: the response rises with time in a ball, and falls with time in a smaller one."""
    table, Y = visits(60, np.random.default_rng(0))
    effect = 0.45 * PLANTED
    effect[6:9, 1:3, 6:9] = -0.6
    Y = Y + table["time"].to_numpy()[:, None, None, None] * effect
    table["arm"] = np.array(list("abc"))[table["subject"] % 3]
    images, mask = nib.Nifti1Image(np.moveaxis(Y, 0, -1), AFFINE), nib.Nifti1Image(BALL.astype(np.uint8), AFFINE)
    return mi.lmer_maps("y ~ time + group + arm + (time | subject)", table, images=images, mask=mask, n_jobs=1)


@pytest.fixture(scope="session")
def time(planted):
    return planted.test("time")
