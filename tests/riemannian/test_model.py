import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import mixedimg as mi
from mixedimg.io.images._tensors import AS_VECTOR, packed
from validation import riemannian_numpy as reference
from validation.riemannian import as_array

FORMULA = "CDT ~ Age | subject"


@pytest.fixture(scope="module")
def small():
    study = mi.simulate_tensors(n_subjects=24, shape=(1, 4, 1), noise=0.01)
    # Raised to a power, the tensors lie far enough apart for the curvature to matter.
    return study.table, reference.apply(lambda x: x**8, as_array(study))


@pytest.fixture(scope="module")
def study():
    return mi.simulate_tensors(shape=(4, 6, 3))


@pytest.fixture(scope="module")
def fitted(study):
    return mi.riemannian_lmer(FORMULA, study.table, images=study.images)


def geodesic_r2(fit, Y):
    return 1 - np.sum(mi.tensor_distance(fit.predict(), Y) ** 2, axis=0) / np.sum(
        mi.tensor_distance(fit.base, Y) ** 2, axis=0
    )


@pytest.mark.parametrize("mixing", [None, 0, 0.6, 1])
def test_against_numpy(small, mixing):
    table, Y = small
    subject, X = table["subject"].factorize()[0], np.column_stack([table["Age"], np.sin(table["Age"])])
    formula = FORMULA if mixing is None else "CDT ~ Age + sin(Age) | subject"
    fit = mi.riemannian_lmer(
        formula, table[::-1], images=Y[::-1], mixing=mixing, priors="flat", functions={"sin": np.sin}
    )
    theirs = (
        reference.nonlinear(Y.swapaxes(0, 1), X[:, 0], subject)
        if mixing is None
        else reference.linear(Y.swapaxes(0, 1), X, subject, mixing)
    )
    ours = {"shift": fit.spatial_shift, "slopes": np.array(list(fit.slopes.values()))}
    ours |= {"acceleration": fit.acceleration, "time_shift": fit.time_shift} if mixing is None else {}
    for name, values in ours.items():
        np.testing.assert_allclose(values.swapaxes(0, 1), theirs[name], rtol=1e-7, atol=1e-9, err_msg=name)
    np.testing.assert_allclose([fit.r2, geodesic_r2(fit, Y[::-1])], [theirs["r2"]] * 2, rtol=1e-8)


def test_normal_priors_give_the_linear_mixed_models_blups():
    """Along one axis the manifold is flat, and with equal visits the moment estimates are close to REML's."""
    rng, table = (
        np.random.default_rng(0),
        pd.DataFrame({"subject": np.arange(1200) // 4, "Age": np.arange(1200) % 4 - 1.5}),
    )
    rate, level = rng.normal(1, 0.4, 300)[table["subject"]], rng.normal(0, 1, 300)[table["subject"]]
    z = 0.01 * (rate * table["Age"] + level + rng.normal(size=1200))
    fit = mi.riemannian_lmer(FORMULA, table, images=np.exp(z.to_numpy())[:, None, None, None] * np.eye(3))
    flat = mi.lmer("z ~ Age + (Age || subject)", table.assign(z=z))
    lines, (level_sd, rate_sd) = flat.coef()["subject"], flat.varcorr()["sdcor"].iloc[:2]
    np.testing.assert_allclose(fit.acceleration[:, 0], lines["Age"] / lines["Age"].mean(), atol=0.005)
    # Given its rate a, a subject's mean is -a tau plus noise, and the variance of a tau is that of the intercepts.
    a, means = lines["Age"], (z - z.mean()).groupby(table["subject"]).mean()
    prior = level_sd**2 / (flat.fixef()["Age"] ** 2 + rate_sd**2)
    np.testing.assert_allclose(fit.time_shift[:, 0], -a * means / (a * a + flat.sigma**2 / 4 / prior), atol=0.03)


@settings(max_examples=10)
@given(st.integers(0, 2**31), st.sampled_from(["normal", "flat"]))
def test_nothing_depends_on_the_coordinate_frame(small, seed, priors):
    (table, Y), rng = small, np.random.default_rng(seed)
    G = (
        np.linalg.qr(rng.normal(size=(3, 3)))[0]
        * np.exp(rng.uniform(-2, 2, 3))
        @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    )

    def everything(tensors):
        fit = mi.riemannian_lmer(FORMULA, table, images=tensors, priors=priors)
        tests = [fit.hotelling("group"), fit.regress("group").test("group")]
        tests += [
            mi.cramer_test("CDT ~ group | subject", table, images=tensors, on=on, resamples=19)
            for on in ("tensors", "determinants")
        ]
        return [
            fit.acceleration,
            fit.time_shift,
            fit.r2,
            fit.speed,
            *(test.stat for test in tests),
            *(test.p for test in tests),
        ], fit

    (plain, fit), (turned, other) = everything(Y), everything(G @ Y @ G.T)
    np.testing.assert_allclose(np.vstack(turned), np.vstack(plain), rtol=1e-6, atol=1e-8)
    assert mi.tensor_distance(other.predict(), G @ fit.predict() @ G.T).max() < 1e-8


def test_planted_effects_are_recovered(study, fitted):
    truth, front = study.table.groupby("subject").first(), study.truth["region"].get_fdata() > 0
    for name in ("acceleration", "time_shift"):
        maps = getattr(fitted, name).get_fdata().reshape(-1, 60)
        assert np.median([np.corrcoef(own, truth[name])[0, 1] for own in maps]) > 0.95
    np.testing.assert_allclose(fitted.acceleration.get_fdata().mean(axis=3), 1, rtol=1e-5)
    assert fitted.regress("acceleration", method="paper").test("acceleration").p.get_fdata().max() < 1e-10
    assert fitted.regress("acceleration").test("acceleration").stat.get_fdata().min() > 10
    cramer = {
        on: mi.cramer_test("CDT ~ group | subject", study.table, images=study.images, on=on, resamples=199)
        for on in ("tensors", "determinants")
    }
    for test in (fitted.hotelling("group"), cramer["tensors"]):
        p = test.correct("tfce", resamples=199).p.get_fdata()
        assert ((p[front] <= 0.05).mean() > 0.9, (p[~front] <= 0.05).mean() < 0.15) == (True, True)
        with pytest.raises(mi.ModelError, match="Use 'tfce'"):
            test.correct("rft-peak")
    assert set(cramer["determinants"].p.get_fdata().ravel()) <= set(np.arange(201) / 200)
    assert np.nanmin(cramer["determinants"].correct("max").p.get_fdata()) > 0.05


@pytest.mark.parametrize("mixing", [None, 1])
def test_hotelling_is_the_textbook_test(small, mixing):
    table, Y = small
    Y = Y.copy()
    Y[table["subject"] == "sim-003", 1] = np.nan
    fit, first = (
        mi.riemannian_lmer(FORMULA, table, images=Y, mixing=mixing),
        (table.groupby("subject")["group"].first() == "control").to_numpy(),
    )
    test, d = fit.hotelling("group", method="paper"), 5 if mixing is None else 6
    flipped = test.correct("max", resamples=19).stat
    for voxel in (0, 1):
        U = packed(fit.spatial_shift[:, voxel]) * AS_VECTOR
        a, b = (U[own & np.isfinite(U[:, 0])] for own in (first, ~first))
        n, difference = len(a) + len(b), a.mean(axis=0) - b.mean(axis=0)
        pooled = ((len(a) - 1) * np.cov(a.T) + (len(b) - 1) * np.cov(b.T)) / (n - 2)
        F = len(a) * len(b) / n * difference @ np.linalg.pinv(pooled, 1e-10) @ difference * (n - d - 1) / (d * (n - 2))
        assert (test.stat[voxel], test.df[voxel], test.p[voxel]) == pytest.approx(
            (F, n - d - 1, stats.f.sf(F, d, n - d - 1))
        )
    assert flipped[0] == pytest.approx(test.z[0], abs=1e-3)


def test_wilks_for_three_groups_with_a_covariate(small):
    table, Y = small
    table = table.assign(arm=np.array(list("abc"))[table["subject"].factorize()[0] % 3])
    fit, people = mi.riemannian_lmer(FORMULA, table, images=Y, mixing=0.5), table.groupby("subject")
    null, U = np.column_stack([np.ones(24), people["Age"].mean()]), packed(fit.spatial_shift[:, 0])
    left = [
        U - X @ np.linalg.lstsq(X, U, rcond=None)[0]
        for X in (np.hstack([null, pd.get_dummies(people["arm"].first(), dtype=float)]), null)
    ]
    root = np.sqrt(np.linalg.det(left[0].T @ left[0]) / np.linalg.det(left[1].T @ left[1]))
    test = fit.hotelling("arm", "Age", method="paper")
    assert test.p[0] == pytest.approx(stats.f.sf((1 - root) / root * (20 - 6 + 1) / 6, 12, 30))


def test_one_tensor_for_each_scan_and_scans_that_are_not_independent(small):
    table, Y = small
    whole, one = (mi.riemannian_lmer(FORMULA, table, images=tensors).acceleration for tensors in (Y, Y[:, 0]))
    np.testing.assert_array_equal(one, whole[:, :1])
    with pytest.warns(mi.InferenceWarning, match="End the formula with '. subject'"):
        mi.cramer_test("CDT ~ group", table, images=Y, resamples=9)


def test_cramers_statistic(small):
    table, Y = small
    rows = ~table["subject"].duplicated().to_numpy()
    Y, x = Y[rows], (table["group"] == "control").to_numpy()[rows]
    Y[0, 0] = np.nan
    for on in ("tensors", "determinants"):
        volumes = np.log(np.linalg.det(Y[1:, 0]))
        D = mi.tensor_distance(Y[1:, 0, None], Y[1:, 0]) if on == "tensors" else np.abs(volumes[:, None] - volumes)
        a, b = x[1:], ~x[1:]
        expected = a.sum() * b.sum() / 23 * (D[a][:, b].mean() - D[a][:, a].mean() / 2 - D[b][:, b].mean() / 2)
        assert mi.cramer_test("CDT ~ group", table[rows], images=Y, on=on).stat[0] == pytest.approx(expected)


def test_cross_validation_follows_the_data(small):
    table, Y = small
    assert mi.riemannian_lmer(FORMULA, table, images=Y, mixing="cv").mixing >= 0.8
    assert mi.riemannian_lmer("CDT ~ Age + group | subject", table, images=Y).mixing < 1
    shuffled = mi.riemannian_lmer("CDT ~ Age + group | subject", table, images=np.random.default_rng(0).permutation(Y))
    assert shuffled.mixing == shuffled.validation.idxmin() <= 0.2
    with pytest.warns(mi.RankWarning, match="constant within subjects"):
        slopes = mi.riemannian_lmer("CDT ~ group + Age | subject", table, images=Y, mixing=1).slopes
    assert (np.isnan(slopes["groupcontrol"]).all(), np.isfinite(slopes["Age"]).all()) == (True, True)


def test_bad_tensors_are_left_out_voxel_by_voxel(small):
    table, Y = small
    holes, first = Y.copy(), np.flatnonzero(table["subject"] == "sim-001")
    holes[first[1:], 0], holes[20, 0], holes[:, 2], holes[5:, 3] = np.diag([1, 1, -1]), np.nan, np.eye(3), 0
    with pytest.warns(mi.DataWarning) as caught:
        fit, flat = (mi.riemannian_lmer(FORMULA, table, images=holes, priors=priors) for priors in ("normal", "flat"))
    assert str(caught[0].message).startswith(f"{len(first) - 1 + len(Y) - 5} tensors")
    assert (fit.status.tolist(), fit.not_positive[0], fit.nobs[0]) == (
        [1, 1, 6, 5],
        len(first) - 1,
        len(Y) - len(first),
    )
    kept = np.setdiff1d(np.arange(len(Y)), [*first[1:], 20])
    alone = mi.riemannian_lmer(FORMULA, table.iloc[kept], images=Y[kept], priors="flat")
    np.testing.assert_allclose(flat.acceleration[:, 0], alone.acceleration[:, 0])
    assert (np.isnan(flat.acceleration[0, 0]), np.isfinite(fit.acceleration[0, 0])) == (True, True)
    assert "1 missing or folded" in str(fit.summary())
    population = fit.predict({"Age": fit.t0, "subject": "new"})
    np.testing.assert_allclose(population[0], fit.base)


def test_files_in_either_order_resume_and_keep_to_a_budget(study, fitted, tmp_path):
    six, table = study.images.get_fdata(dtype=np.float32), study.table.copy()
    table["CDT"] = [str(tmp_path / f"{k}.nii.gz") for k in range(len(table))]
    for k, name in enumerate(table["CDT"]):
        nib.Nifti1Image(six[:, :, :, k][..., [0, 1, 3, 2, 4, 5]], study.images.affine).to_filename(name)
    with pytest.raises(mi.DataError, match="does not say how"):
        mi.riemannian_lmer(FORMULA, table)
    for _ in range(2):
        with pytest.warns(mi.DataWarning, match="cannot be kept"):
            again = mi.riemannian_lmer(FORMULA, table, order="fsl", work_dir=tmp_path / "work", memory="1MB")
        np.testing.assert_array_equal(again.acceleration.dataobj, fitted.acceleration.dataobj)
    assert len(list(tmp_path.glob("work/chunks/*/*.npz"))) == 1
    with pytest.raises(mi.ModelError, match="is their order right"):
        mi.riemannian_lmer(FORMULA, table, order="mrtrix", work_dir=tmp_path / "work")
    nib.load(table["CDT"][3]).as_reoriented([[0, -1], [1, 1], [2, 1]]).to_filename(table["CDT"][3])
    with pytest.raises(mi.DataError, match="not reoriented"):
        mi.riemannian_lmer(FORMULA, table, order="fsl")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t, Y: mi.riemannian_lmer("CDT ~ Age", t, images=Y), "must end in a bar"),
        (lambda t, Y: mi.riemannian_lmer("CDT ~ Age | Age", t, images=Y), "no direction of change"),
        (lambda t, Y: mi.riemannian_lmer(FORMULA, t, images=Y, mixing=2), "from 0 to 1"),
        (lambda t, Y: mi.riemannian_lmer(FORMULA, t, images=Y[..., 0]), "end in 6"),
        (lambda t, Y: mi.riemannian_lmer(FORMULA, t, images=Y, mixing=0.5).acceleration, "no mixing rate"),
        (lambda t, Y: mi.riemannian_lmer(FORMULA, t, images=Y).hotelling("grup"), "Did you mean 'group'"),
        (lambda t, Y: mi.cramer_test("CDT ~ Age", t, images=Y), "two groups"),
        (lambda t, Y: mi.cramer_test("CDT ~ I(Age > 65) | subject", t, images=Y), "in both groups"),
    ],
)
def test_bad_input(small, call, message):
    with pytest.raises(mi.MixedimgError, match=message):
        call(*small)


def test_real_tensors_that_are_not_positive_definite(public_data):
    folder, table = public_data / "tensors", pd.DataFrame({"subject": np.arange(6) // 2, "Age": [0.0, 1, 0, 2, 1, 2]})
    found = []
    for name, order in (("ortho_tensor", "fsl"), ("ortho_DT", None)):
        image = nib.load(folder / f"{name}.nii.gz")
        scans = [
            nib.Nifti1Image(image.get_fdata() * np.exp(0.1 * age), image.affine, image.header) for age in table["Age"]
        ]
        with pytest.warns(mi.DataWarning, match="at 634 voxels"):
            found.append(
                mi.riemannian_lmer(
                    FORMULA, table, images=scans, order=order, mask=folder / "ortho_mean_b0_brain_mask.nii.gz"
                )
            )
    assert np.nansum(found[0].not_positive.get_fdata()) == 6 * 634
    np.testing.assert_allclose(np.nanquantile(found[0].speed.get_fdata(), [0, 1]), 0.1 * np.sqrt(3), rtol=1e-5)
    np.testing.assert_allclose(*(fit.base.get_fdata() for fit in found), rtol=1e-5)
