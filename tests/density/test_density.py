import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, special, stats

import mixedimg as mi
from mixedimg.density._logit import Logit
from validation.battery.density import normalised
from validation.corrections import pain_study
from validation.density import exact_loglik, plain_em
from validation.regenerate import mixing_table, stored

FORMULA = "FA ~ group + Age"


def as_array(study):
    return study.images.get_fdata().reshape(-1, len(study.table)).T.copy()


@pytest.fixture(scope="module")
def study():
    return mi.simulate_densities(shape=(10, 10, 10))


@pytest.fixture(scope="module")
def fitted(study):
    return mi.density_regression(FORMULA, study.table, images=study.images, components=3, reference=2)


def test_the_spread_is_found_where_the_means_do_not_differ(study, fitted):
    assert fitted.test("group").p < 1e-8
    assert fitted.mean_fit.test("group").p > 0.05
    assert np.corrcoef(fitted.mixing[2], study.table["p2"])[0, 1] > 0.95
    variance = fitted.moments({"group": ["control", "exposed"], "Age": 40})["variance"]
    assert variance[1] / variance[0] == pytest.approx(1.8 / 1.4, rel=0.05)
    means = study.table.assign(FA=as_array(study).mean(axis=1))
    assert fitted.anova("wald").loc["group", "p_mean"] == pytest.approx(mi.lm(FORMULA, means).test("group").p)
    other = mi.density_regression(FORMULA, study.table, images=study.images, components="bic", n_jobs=1)
    assert (len(other.components), other.test("group").p) == (3, pytest.approx(fitted.test("group").p))


@pytest.mark.parametrize("bin_width", [0, 0.04])
def test_step_1_reaches_the_fixed_point_of_plain_em(bin_width):
    rng = np.random.default_rng(0)
    Z = 50 + 10 * (rng.normal(size=(8, 300)) + 2.5 * rng.binomial(2, np.linspace(0.2, 0.8, 8)[:, None], (8, 300)))
    dr = mi.density_regression("y ~ x", {"x": range(8)}, images=Z, components=3, normalise=False, bin_width=bin_width)
    parameters = np.array([45.0, 70, 105]), 15.0, np.full((8, 3), 1 / 3)
    for _ in range(1500):
        parameters = plain_em(Z, *parameters)[:3]
    found, tolerance = (dr.components["mean"].to_numpy(), dr.components["sd"].iloc[0], dr.mixing.to_numpy()), 1e-3
    for ours, theirs in zip(found, parameters, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
    assert dr.loglik == pytest.approx(exact_loglik(Z, *found), abs=1.5 if bin_width else 1e-7)
    assert np.diff(dr.history).min() > -1e-8
    assert dr.criteria.loc[3, "aic"] == pytest.approx(-2 * dr.loglik + 2 * (9 * 2 + 2))


def test_normalising_and_the_indirect_method(study):
    Y = as_array(study)[:, :300]
    Y[3, :50] = np.nan
    Z = (Y - np.nanmean(Y, axis=0)) / np.nanstd(Y, axis=0, ddof=1)
    dr = mi.density_regression(FORMULA, study.table, images=Y, components=2, method="indirect", bin_width=0)
    means, sd, shares = dr.components.T.to_numpy()
    posterior = special.softmax(np.log(shares) + stats.norm.logpdf(Z[..., None], means, sd), axis=2)
    np.testing.assert_allclose(dr.mixing, np.nanmean(posterior, axis=1), atol=1e-3)


def test_step_2_equals_nnet():
    table, theirs = mixing_table(), stored("multinom")
    male = 1.0 * (table["sex"] == "M")
    logit = Logit(
        np.column_stack([male**0, table["Age"], male, male * table["Age"]]),
        table.filter(regex=r"p\d").to_numpy(),
        0,
        np.arange(50),
    )
    np.testing.assert_allclose(logit.beta.ravel(), theirs["estimate"], rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(np.sqrt(np.diag(logit.covariance(False))), theirs["se"], rtol=1e-5)


def test_the_sandwich_and_its_degrees_of_freedom_are_the_dense_ones():
    table = mixing_table()[:21]
    X, y, clusters = (
        np.column_stack([np.ones(21), table["Age"]]),
        table.filter(regex=r"p\d").to_numpy(),
        np.arange(21) ** 2 // 45,
    )
    logit, L = Logit(X, y, 0, clusters), np.eye(6)[1::2]
    roots = [linalg.cholesky(np.diag(p[1:]) - np.outer(p[1:], p[1:]), lower=True) for p in logit.fitted]
    D = np.vstack([np.kron(root.T, x) for root, x in zip(roots, X, strict=True)])
    e = np.concatenate([np.linalg.solve(root, r[1:]) for root, r in zip(roots, y - logit.fitted, strict=True)])
    bread, left = np.linalg.inv(D.T @ D), np.eye(63) - D @ np.linalg.pinv(D)
    own = [np.repeat(clusters, 3) == g for g in np.unique(clusters)]
    halves = [bread @ D[g].T @ linalg.fractional_matrix_power(left[g][:, g], -0.5) for g in own]
    np.testing.assert_allclose(
        logit.covariance(True), sum(np.outer(h @ e[g], h @ e[g]) for h, g in zip(halves, own, strict=True)), rtol=1e-6
    )
    P = np.array(
        [
            linalg.fractional_matrix_power(L @ bread @ L.T, -0.5) @ L @ h @ left[g]
            for h, g in zip(halves, own, strict=True)
        ]
    )
    inner = np.einsum("gsi,hti->ghst", P, P)
    variance = np.einsum("ghst,ghts->", inner, inner) + np.einsum("ghss,ghtt->", inner, inner)
    assert logit.sandwich_df(L) == pytest.approx(12 / variance)


def test_the_papers_moments_and_centiles_equal_numerical_integration(study):
    fitted = mi.density_regression(FORMULA, study.table, images=study.images, components=3, calibrate=False)
    new = {"group": "exposed", "Age": 55}
    means, sd = fitted.components[["mean", "sd"]].T.to_numpy()

    def integral(f, upper=12):
        return integrate.quad(lambda z: f(z) * p @ stats.norm.pdf(z, means, sd), -12, upper)[0]

    p, (mean, variance, skewness, kurtosis) = fitted.probabilities(new).iloc[0].to_numpy(), fitted.moments(new).iloc[0]
    expected = [integral(lambda z, k=k: ((z - mean) / np.sqrt(variance)) ** k) for k in range(5)]
    assert expected == pytest.approx([1, 0, 1, skewness, kurtosis + 3], abs=1e-8)
    for level, z in fitted.centiles(new).iloc[0].items():
        assert integral(np.ones_like, z) == pytest.approx(level, abs=1e-9)
    curve = fitted.density(new).iloc[0]
    assert np.trapezoid(curve * curve.index, curve.index) == pytest.approx(mean, abs=1e-5)


def test_bands_are_those_of_the_coefficients_distribution(study):
    Z = stats.zscore(as_array(study), ddof=1)
    fitted = mi.density_regression(
        FORMULA, study.table, images=Z, components=3, reference=2, normalise=False, calibrate=False
    )
    new, logit = pd.DataFrame({"group": ["control", "exposed"], "Age": [30, np.nan]}), fitted._step_2[0]
    draws = (
        np.random.default_rng(0)
        .multivariate_normal(logit.beta.ravel(), logit.covariance(True), 20_000)
        .reshape(-1, 2, 3)
    )
    p, means = (
        special.softmax(np.insert(draws @ [1, 0, 30], 1, 0, axis=1), axis=1),
        fitted.components["mean"].to_numpy(),
    )
    bands = fitted.moments(new, level=0.95)
    width = bands.loc[0, "variance_upper"] - bands.loc[0, "variance_lower"]
    assert 1.96 < width / 2 / np.std(p @ means**2 - (p @ means) ** 2) < 2.25
    assert bands.loc[1].isna().all()
    for table in (
        fitted.probabilities(new[:1], level=0.9),
        fitted.centiles(new[:1], level=0.9),
        fitted.density(new[:1], [0, 3], level=0.9),
    ):
        estimate, lower, upper = table.to_numpy().reshape(3, -1)
        assert ((lower < estimate) & (estimate < upper)).all()


def test_tests_agree_with_the_table_and_subjects_count_once(study, fitted):
    for se in ("sandwich", "wald", "model"):
        row, test = fitted.coef_table(se).loc[3, "Age"], fitted.test("Age", component=3, se=se)
        assert row.tolist() == pytest.approx([test.estimate, test.se, test.df, test.stat, test.p])
    Y, options = as_array(study), {"components": 3, "reference": 2}
    twice = mi.density_regression(
        FORMULA, pd.concat([study.table] * 2), images=np.vstack([Y, Y]), subject="subject", **options
    )
    np.testing.assert_allclose(twice.coef_table()[["se", "df"]], fitted.coef_table()[["se", "df"]], rtol=0.02)


def test_regions_are_fitted_alone_and_corrected_together(study):
    Y, atlas = as_array(study), np.repeat([1, 2, 3, 0], [400, 400, 4, 196])
    Y[:, 400:800] = np.random.default_rng(0).normal(size=(40, 400))
    with pytest.warns(mi.DataWarning, match="no fit: tiny"):
        regions = mi.density_regression(
            FORMULA, study.table, images=Y, atlas=atlas, labels=["", "a", "b", "tiny"], components=3
        )
    alone = mi.density_regression(FORMULA, study.table, images=Y, mask=atlas == 1, components=3)
    pd.testing.assert_frame_equal(regions["a"].coef_table(), alone.coef_table())
    table = regions.test("group")
    assert (list(regions), list(regions.failed), table.loc["a", "p"]) == (
        ["a", "b"],
        ["tiny"],
        pytest.approx(2 * alone.test("group").p),
    )
    assert table.loc["b", "p"] > 0.05
    with pytest.raises(mi.ModelError, match="4 values"):
        regions["tiny"]


def test_a_probability_of_zero_an_empty_component_and_constant_voxels(study):
    rng, exposed = np.random.default_rng(0), (study.table[["group"]] == "exposed").to_numpy()
    Y = rng.normal(size=(40, 200)) + 30 * (rng.random((40, 200)) < 0.3 * exposed)
    with pytest.warns(mi.DataWarning, match="Component 2 has a probability of zero"):
        dr = mi.density_regression(FORMULA, study.table, images=Y, components=2, normalise=False)
    assert (dr.mixing[2][~exposed[:, 0]] < 1e-12).all()
    assert np.isfinite(dr.coef_table()).all(axis=None)
    assert dr.test("group").p < 1e-10
    Y = as_array(study)[:, :100]
    Y[:, :3], Y[7] = 0.5, np.nan
    with pytest.warns(mi.DataWarning) as caught:
        dr = mi.density_regression(FORMULA, study.table, images=Y, components=3)
    assert ["3 voxels with constant" in str(caught[0].message), "1 scan with no value" in str(caught[1].message)] == [
        True,
        True,
    ]
    assert dr.mixing.isna().any(axis=1).tolist() == [k == 7 for k in range(40)]
    with pytest.raises(mi.DataError, match="cluster at a few points"):
        mi.density_regression(
            FORMULA, study.table, images=rng.integers(3, size=(40, 50)), components=3, normalise=False
        )


def test_components_that_empty_or_coincide_are_dropped_and_said():
    from mixedimg.density._fit import _without_empty
    from mixedimg.density._histogram import histogram
    from mixedimg.density._mixture import Mixture

    data = histogram(np.random.default_rng(0).normal(size=(100, 2)), np.arange(100), False, 0.04)
    mixture = Mixture(
        np.array([-1, 1, 1.001, 5]), 1.0, np.array([[0.5, 0.2, 0.3, 0], [0.2, 0.4, 0.4, 0]]), np.zeros(1), 0, True
    )
    kept, (note,) = _without_empty(mixture, data)
    np.testing.assert_allclose(kept.mixing, [[0.5, 0.5], [0.2, 0.8]])
    assert "only 2 of 4 components" in note


def test_an_outlier_keeps_its_place(study):
    Y = as_array(study)[:, :200]
    Y[0, 0] = 50
    binned, exact = (
        mi.density_regression("FA ~ 1", study.table, images=Y, components=3, normalise=False, bin_width=w)
        for w in (0.04, 0)
    )
    assert binned.components["mean"].iloc[-1] == pytest.approx(50)
    np.testing.assert_allclose(binned.components, exact.components, rtol=2e-3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"components": 1}, "2 to 20"),
        (FORMULA, {"components": 3, "reference": 4}, "reference"),
        (FORMULA, {"components": "cv"}, "aic"),
        (FORMULA, {"bin_width": 1}, "bin_width"),
        (FORMULA, {"subject": "id"}, "no column 'id'"),
        ("FA ~ Age + (1 | subject)", {}, "subject="),
        ("FA ~ subject", {}, "cannot fit 40"),
    ],
)
def test_bad_input(study, formula, options, message):
    with pytest.raises(mi.MixedimgError, match=message):
        mi.density_regression(formula, study.table, images=study.images, **options)


def test_real_contrast_maps(public_data):
    folder = public_data / "pain-rejection"
    options = {"mask": folder / "mask.nii.gz", "missing": 0, "subject": "subject", "components": 3}
    dr = mi.density_regression("image ~ task * aversive", folder / "design.csv", **options)
    assert dr.converged
    assert np.isfinite(dr.coef_table()).all(axis=None)
    # The design is saturated, so each condition's fitted mean and variance are those of its normalised values.
    table, scans, mask = pain_study()
    Z = normalised(np.where(scans == 0, np.nan, scans)[:, mask].astype(float), table["subject"].factorize()[0])
    powers = table.assign(first=np.nanmean(Z, axis=1), second=np.nanmean(Z**2, axis=1))
    first, second = powers.groupby(["task", "aversive"])[["first", "second"]].transform("mean").T.to_numpy()
    np.testing.assert_allclose(dr.moments()[["mean", "variance"]].T, [first, second - first**2], atol=1e-3)
