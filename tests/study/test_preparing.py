"""Smoothing, and means by region."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import mixedimg as mi

AFFINE = np.diag([1.0, 2, 3, 1])
SCANS = 5 + np.random.default_rng(0).normal(size=(8, 7, 6, 12))
MASK = np.random.default_rng(1).random((8, 7, 6)) < 0.7
ATLAS = np.broadcast_to(np.array([0, 0, 3, 3, 3, 10, 10, 4])[:, None, None], MASK.shape).astype(np.int16)
TABLE = pd.DataFrame({"id": np.arange(12) // 3, "Age": np.arange(12.0) % 3})


def test_smoothing_is_a_weighted_mean_of_the_known_values_in_the_mask():
    scans = np.where(MASK[..., None], SCANS, 1e6)
    scans[4, :, 2, 0] = 0
    maps = mi.lm_maps("y ~ 1", TABLE, images=nib.Nifti1Image(scans, AFFINE), mask=MASK, smooth=5, missing=0)
    points, values = np.argwhere(MASK) * [1, 2, 3], scans[MASK]
    weights = np.exp(-4 * np.log(2) * np.sum((points[:, None] - points) ** 2, axis=2) / 25)
    expected = np.where(values != 0, weights @ values / (weights @ (values != 0)), np.nan)
    np.testing.assert_allclose(maps.fixef()["(Intercept)"].get_fdata()[MASK], np.nanmean(expected, axis=1), rtol=1e-4)
    np.testing.assert_array_equal(maps.nobs.get_fdata()[MASK], np.sum(values != 0, axis=1))
    for options, message in [({"smooth": 5}, "needs a mask"), ({"smooth": -1}, "FWHM")]:
        with pytest.raises(mi.MixedimgError, match=message):
            mi.lm_maps("y ~ 1", TABLE, images=nib.Nifti1Image(scans, AFFINE), **options)


def test_new_subjects_are_smoothed_as_the_reference_was(tmp_path):
    slope = np.where(np.arange(8) < 4, -2.0, 0.0)[:, None, None, None]
    images = nib.Nifti1Image(SCANS + slope * TABLE["Age"].to_numpy() + np.array([0, 1, -2, 3])[TABLE["id"]], AFFINE)
    mi.lmer_maps("y ~ Age + (1 | id)", TABLE, images=images, mask=MASK, smooth=3).save(tmp_path)
    maps = mi.load(tmp_path)
    own, new = maps.delta_age("Age"), maps.delta_age("Age", TABLE, images=images)
    np.testing.assert_allclose(new.subjects["delta_age"], own.subjects["delta_age"], rtol=1e-8)


@pytest.mark.parametrize(
    "labels",
    [
        {3: "a", 4: "b c", 10: "d"},
        "index\tname\tcolor\n3\ta\t#fff\n4\tb c\t#fff\n10\td\t#000\n",
        "# FreeSurfer\n0 Unknown 0 0 0 0\n3 a 1 2 3 0\n4  b c 1 2 3 0\n10 d 9 9 9 0\n",
    ],
)
def test_region_means(tmp_path, labels):
    if isinstance(labels, str):
        (tmp_path / "labels.txt").write_text(labels)
        labels = tmp_path / "labels.txt"
    scans = SCANS.copy()
    scans[2, :, :, 0] = scans[7, :, :, 1] = 0
    images, atlas = nib.Nifti1Image(scans, AFFINE), nib.Nifti1Image(ATLAS, AFFINE)
    options = {"labels": labels, "mask": MASK, "missing": 0}
    means = mi.region_means(images, atlas, **options)
    known = pd.DataFrame(scans[MASK]).replace(0, np.nan).groupby(ATLAS[MASK]).mean()
    np.testing.assert_allclose(means, known.loc[[3, 4, 10]].T)
    assert list(means) == ["a", "b c", "d"]
    direct = mi.lm_maps("y ~ Age", TABLE, images=images, regions=atlas, **options)
    pd.testing.assert_series_equal(direct.sigma, mi.lm_maps("y ~ Age", TABLE, images=means).sigma)


def test_a_column_keeps_its_index_and_an_atlas_must_share_the_grid(tmp_path):
    nib.Nifti1Image(SCANS[..., 0], AFFINE).to_filename(tmp_path / "y.nii")
    means = mi.region_means(pd.Series({"x": None, "y": tmp_path / "y.nii"}), ATLAS)
    assert means.loc["x"].isna().all()
    assert means.loc["y", "4"] == pytest.approx(SCANS[7, :, :, 0].mean())
    with pytest.raises(mi.DataError, match=r"the atlas and .* different affines"):
        mi.region_means(nib.Nifti1Image(SCANS, AFFINE), nib.Nifti1Image(ATLAS, np.eye(4)))
    with pytest.warns(mi.DataWarning, match="no name for 10"):
        assert list(mi.region_means(np.moveaxis(SCANS, -1, 0), ATLAS, labels=list("01233"))) == ["3 (3)", "3 (4)", "10"]
