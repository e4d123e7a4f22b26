import nibabel as nib
import numpy as np
import pytest

import mixedimg as mi
from validation.studies import cohort, responses


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """A simulated study of 6,000 voxels in files, with gaps: enough for several chunks."""
    folder, table = tmp_path_factory.mktemp("large"), cohort(60)
    Y = responses(table, 6000).astype(np.float32) - 0.004 * table[["Age"]].to_numpy(np.float32)
    Y[np.random.default_rng(0).random(Y.shape) < 0.001] = np.nan
    table["FA"] = [f"{row}.nii.gz" for row in range(len(table))]
    for name, y in zip(table["FA"], Y, strict=True):
        nib.Nifti1Image(np.pad(y.reshape(20, 20, 15), 1), np.eye(4)).to_filename(folder / name)
    nib.Nifti1Image(np.pad(np.ones((20, 20, 15), np.uint8), 1), np.eye(4)).to_filename(folder / "mask.nii.gz")
    table.to_csv(folder / "study.csv", index=False)
    return folder


@pytest.fixture(scope="session")
def fit(folder):
    def run(formula="FA ~ Age + GRP + (Age | subject)", **options):
        return mi.lmer_maps(formula, folder / "study.csv", **{"mask": folder / "mask.nii.gz"} | options)

    return run


@pytest.fixture(scope="session")
def same(fit):
    """Asserts that all that follows from a fit has the bits of a plain run on one thread."""

    def everything(maps):
        test = maps.test("Age", ddf="kenward-roger")
        images = [
            maps.loglik, maps.status, test.z, maps.anova(2)["GRP"].p, maps.ranef()["subject"]["Age"],
            test.correct("tfce", resamples=70).stat, test.correct("max", resamples=70).p, test.correct("rft-peak").p,
        ]  # fmt: skip
        return [np.asarray(image.dataobj) for image in images] + [maps.delta_age("Age").subjects["se"].to_numpy()]

    plain = fit(n_jobs=1)
    reference = everything(plain)

    def check(maps, *, whole=True):
        found = everything(maps) if whole else [np.asarray(maps.loglik.dataobj), np.asarray(maps.status.dataobj)]
        for ours, theirs in zip(found, reference, strict=False):
            np.testing.assert_array_equal(ours, theirs)

    return check
