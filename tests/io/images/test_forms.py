"""Scans go in in many forms, and maps come back in the same."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import mixedimg as mi

SLOPE = "scan ~ Days + (Days | Subject)"


@pytest.fixture
def expected(sleep, responses):
    return mi.lmer_maps(SLOPE, sleep.drop(columns="scan", errors="ignore"), images=responses)


def corner(image):
    return image.get_fdata()[:2, :3, 0].reshape(6, *image.shape[3:])


@pytest.mark.parametrize("form", ["table file", "paths", "list of images", "4-D image", "4-D file", "no mask"])
def test_images_give_images(study, sleep, volumes, affine, expected, form):
    series, mask = nib.Nifti1Image(volumes, affine), None if form == "no mask" else study / "mask.nii.gz"
    series.to_filename(study / "all.nii.gz")
    images = {
        "paths": [study / name for name in sleep["scan"]],
        "list of images": nib.four_to_three(series),
        "4-D image": series,
        "4-D file": str(study / "all.nii.gz"),
    }.get(form)
    maps = mi.lmer_maps(SLOPE, study / "study.csv", mask=mask, images=images)
    z, effects = maps.test("Days").z, maps.ranef()["Subject"]["Days"]
    np.testing.assert_allclose(z.affine, affine, atol=1e-6)
    np.testing.assert_allclose(corner(z), expected.test("Days").z)
    assert np.isfinite(z.get_fdata()).sum() == 6
    assert effects.shape == (3, 4, 2, 18)
    np.testing.assert_allclose(corner(effects).T, expected.ranef()["Subject"]["Days"])
    assert maps.at((1, 2, 0)).loglik == pytest.approx(expected.loglik[5])
    assert np.asarray(maps.status.dataobj)[2, 3, 1] == mi.Status.OUTSIDE
    for voxel, message in [
        ((2, 3, 1), "outside the mask"),
        ((3, 0, 0), "no index"),
        ((-1, 0, 0), "no index"),
        ((0.0, 0, 0), "no index"),
        (0, "no index"),
    ]:
        with pytest.raises(mi.DataError, match=message):
            maps.at(voxel)


def test_arrays_of_any_shape_give_arrays(sleep, volumes, expected):
    maps = mi.lmer_maps(SLOPE, sleep, images=np.moveaxis(volumes, -1, 0), mask=volumes[..., 0] != 0)
    np.testing.assert_allclose(maps.sigma[:2, :3, 0].ravel(), expected.sigma)
    assert maps.ranef()["Subject"]["Days"].shape == (18, 3, 4, 2)
    assert maps.test("Days = 0, (Intercept) = 0").estimate.shape == (2, 3, 4, 2)


def test_regions_give_series(sleep, responses, expected, tmp_path):
    regions = pd.DataFrame(responses, columns=["=cmd()", *"bcdef"])
    maps = mi.lmer_maps(SLOPE, sleep, images=regions)
    pd.testing.assert_series_equal(maps.test("Days").p, pd.Series(expected.test("Days").p, regions.columns))
    pd.testing.assert_series_equal(
        maps.ranef()["Subject"]["Days"]["c"], maps.at("c").ranef()["Subject"]["Days"], check_names=False
    )
    assert maps.confint()["Days"][0]["c"] == pytest.approx(maps.at("c").confint().loc["Days", "lower"])
    assert maps.varcorr()["cor_Days.(Intercept)|Subject"]["c"] == pytest.approx(maps.at("c").varcorr()["sdcor"][2])
    written = pd.read_csv(maps.export(tmp_path)[0], index_col=0)
    assert written.index[0] == "'=cmd()"
    np.testing.assert_allclose(written["Days_z"], expected.test("Days").z)
    with pytest.raises(mi.DataError, match="same order"):
        mi.lmer_maps(SLOPE, sleep, images=regions[::-1])
    with pytest.raises(mi.DataError, match="must hold numbers"):
        mi.lmer_maps(SLOPE, sleep, images=regions.assign(id="x"))


def test_the_callers_array_is_neither_changed_nor_kept(sleep, responses):
    responses[0, 0] = -1
    maps = mi.lmer_maps(SLOPE, sleep, images=responses, missing=-1)
    before = maps.ranef()["Subject"]["Days"]
    assert (responses[0, 0], maps.nobs[0]) == (-1, 179)
    responses[:] = 0
    np.testing.assert_array_equal(maps.ranef()["Subject"]["Days"], before)


def test_rows_that_lack_a_covariate_leave_their_scans_out(study, sleep):
    sleep["Days"] = sleep["Days"].where(~sleep.index.isin([0, 49, 99]))
    sleep.to_csv(study / "study.csv", index=False)
    (study / "scans" / "49.nii").unlink()
    with pytest.warns(mi.MissingDataWarning):
        maps = mi.lmer_maps(SLOPE, study / "study.csv")
    days = maps.at((0, 0, 0)).test("Days")
    assert (days.estimate, days.se) == pytest.approx((10.31220, 1.58765), rel=2e-5)
    assert "3 rows left out" in str(maps.summary())


def test_zeros_and_infinities(sleep, responses):
    responses[:10, 2] = 0
    with pytest.warns(mi.DataWarning, match="At 1 voxel.*missing=0"):
        assert mi.lmer_maps(SLOPE, sleep, images=responses).nobs[2] == 180
    responses[50, 2] = np.inf
    with pytest.warns(mi.DataWarning, match="1 infinite value"):
        assert mi.lmer_maps(SLOPE, sleep, images=responses, missing=0).nobs[2] == 169


def test_functions_and_covariates_of_path_columns(study, sleep, volumes, affine):
    other = np.random.default_rng(0).uniform(1, 2, volumes.shape)
    sleep["GM"] = [f"scans/gm{row}.nii.gz" for row in range(180)]
    for row, name in enumerate(sleep["GM"]):
        nib.Nifti1Image(other[..., row], affine).to_filename(study / name)
    sleep.to_csv(study / "study.csv", index=False)
    formula = "log(scan) ~ Days * log(GM) + (1 | Subject)"
    maps = mi.lmer_maps(formula, study / "study.csv", mask=study / "mask.nii.gz")
    fit = mi.lmer(formula, sleep.assign(scan=volumes[1, 1, 0], GM=other[1, 1, 0]))
    pd.testing.assert_frame_equal(maps.at((1, 1, 0)).coef_table(), fit.coef_table(), rtol=1e-5)
    for bad, message in [
        ("scan ~ (GM | Subject)", "no random term"),
        ("scan ~ ns(GM, 2) + (1 | Subject)", "write powers"),
        ("Reaction ~ (1 | Subject)", "lists no images"),
        ("scans ~ (1 | Subject)", "Did you mean 'scan'"),
    ]:
        with pytest.raises(mi.MixedimgError, match=message):
            mi.lmer_maps(bad, study / "study.csv")
    with pytest.raises(mi.DataError, match="use lmer_maps"):
        mi.lmer(SLOPE, study / "study.csv")


def test_a_covariate_that_is_constant_at_one_voxel(sleep, responses, expected):
    GM = np.random.default_rng(0).normal(size=responses.shape)
    GM[:, 4] = 0.5
    with pytest.warns(mi.RankWarning):
        maps = mi.lmer_maps("scan ~ Days + GM + (Days | Subject)", sleep, images=responses, covariates={"GM": GM})
    assert np.isnan(maps.test("GM").p).tolist() == [False] * 4 + [True, False]
    assert maps.test("Days").stat[4] == pytest.approx(expected.test("Days").stat[4], rel=1e-6)


def test_scaled_integers_are_read_scaled_and_maps_written_as_floats(tmp_path, sleep, volumes, affine):
    series = nib.Nifti1Image(volumes / 1000, affine, dtype=np.int16)
    series.set_sform(affine, "mni")
    series.to_filename(tmp_path / "all.nii")
    stored = nib.load(tmp_path / "all.nii")
    assert stored.dataobj.slope != 1
    mask = nib.Nifti1Image((volumes[..., 0] != 0).astype(np.uint8), affine)
    mi.lmer_maps(SLOPE, sleep, images=tmp_path / "all.nii", mask=mask).export(tmp_path / "maps")
    written = nib.load(tmp_path / "maps" / "Days_estimate.nii.gz")
    assert (written.get_data_dtype(), written.header["sform_code"]) == (np.float32, 4)
    fit = mi.lmer(SLOPE, sleep.assign(scan=stored.get_fdata()[0, 0, 0]))
    assert written.get_fdata()[0, 0, 0] == pytest.approx(fit.fixef()["Days"], rel=1e-6)
    assert fit.fixef()["Days"] == pytest.approx(0.01046729, rel=1e-4)


def test_files_that_do_not_fit_are_named(study, sleep, volumes, affine):
    table, shifted = study / "study.csv", affine + np.eye(4, k=3)
    for options, message in [
        ({"images": nib.Nifti1Image(volumes[..., 1:], affine)}, "179 volumes but the table has 180 rows"),
        ({"images": volumes[0, 0].copy()}, "2 scans but the table has 180 rows"),
        (
            {"mask": nib.Nifti1Image(np.ones((3, 4, 3)), affine)},
            r"the mask has shape \(3, 4, 3\) but .*0.nii has \(3, 4, 2\)",
        ),
        ({"mask": nib.Nifti1Image(np.ones((3, 4, 2)), shifted)}, "different affines"),
        ({"mask": np.zeros((3, 4, 2))}, "mask is empty"),
        ({"images": np.ones((180, 4)), "mask": study / "mask.nii.gz"}, "boolean array too"),
    ]:
        with pytest.raises(mi.DataError, match=message):
            mi.lmer_maps(SLOPE, table, **options)
    nib.Nifti1Image(volumes[..., 5], shifted).to_filename(study / "scans/5.nii")
    with pytest.raises(mi.DataError, match=r"scans.5\.nii and .* different affines"):
        mi.lmer_maps(SLOPE, table)
    nib.Nifti1Image(volumes[..., 5], affine).to_filename(study / "scans/5.nii")
    (study / "scans/5.nii").write_bytes((study / "scans/5.nii").read_bytes()[:400])
    with pytest.raises(mi.FileError, match=r"Cannot read .*scans.5\.nii"):
        mi.lmer_maps(SLOPE, table)
    for name in sleep["scan"][[7, 9]]:
        (study / name).unlink()
    with pytest.raises(mi.FileError, match=r"Cannot find 2 scans: .*7\.nii, .*9\.nii"):
        mi.lmer_maps(SLOPE, table)


def test_more_scans_than_open_files(tmp_path):
    resource = pytest.importorskip("resource")
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(1100) // 4, "scan": [str(tmp_path / f"{k}.nii") for k in range(1100)]})
    for path in table["scan"]:
        nib.Nifti1Image(rng.normal(size=(2, 2, 2)), np.eye(4)).to_filename(path)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        assert (mi.lmer_maps("scan ~ (1 | id)", table).nobs.get_fdata() == 1100).all()
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_export_names_files_safely_and_replaces_only_its_own(study, sleep):
    sleep["GRP"] = sleep["GRP"].map({"A": "a", "B": "b/../x", "C": "b:..:X"})
    maps = mi.lmer_maps("scan ~ Days * GRP + (1 | Subject)", sleep, images=[study / name for name in sleep["scan"]])
    files = maps.export(study / "out", ["Days:GRP"], anova=3)
    index = json.loads((study / "out" / "index.json").read_text())["maps"]
    assert len({file.name.lower() for file in files}) == len(index) == len(list((study / "out").glob("*.nii.gz")))
    (entry,) = (e for e in index if e.get("hypothesis") == "GRPb/../x" and e["field"] == "z")
    np.testing.assert_allclose(
        nib.load(study / "out" / entry["file"]).get_fdata(), maps.test("GRPb/../x").z.get_fdata(), rtol=1e-6
    )
    (study / "out" / "notes.txt").write_text("mine")
    with pytest.raises(mi.FileError, match="overwrite"):
        maps.export(study / "out")
    kept = maps.export(study / "out", overwrite=True)
    assert {path.name for path in (study / "out").iterdir()} == {
        "index.json",
        "notes.txt",
        *(file.name for file in kept),
    }
