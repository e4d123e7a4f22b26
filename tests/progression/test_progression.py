import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats
from scipy.spatial.distance import cdist

import mixedimg as mi
from mixedimg.progression._spatial import Layout, _nearest_earlier

FORMULA = "DVR ~ Age | subject"
TABLE_1 = {
    "exponential": lambda d, rho: np.exp(-d / rho),
    "gaussian": lambda d, rho: np.exp(-((d / rho) ** 2)),
    "rational-quadratic": lambda d, rho: 1 / (1 + (d / rho) ** 2),
    "spherical": lambda d, rho: (1 - 1.5 * d / rho + 0.5 * (d / rho) ** 3) * (d < rho),
    "none": lambda d, _: 1.0 * (d == 0),
}


def as_arrays(study):
    Y = study.images.get_fdata()
    return study.table, Y.reshape(-1, Y.shape[-1]).T.copy(), 4.0 * np.argwhere(np.ones(Y.shape[:3]))


@pytest.fixture(scope="module")
def tiny():
    return as_arrays(mi.simulate_progression(n_subjects=14, shape=(1, 2, 2), noise=0.03, seed=3))


@pytest.fixture(scope="module")
def study():
    return mi.simulate_progression(seed=1)


@pytest.fixture(scope="module")
def fitted(study):
    return mi.progression_score(FORMULA, study.table, images=study.images)


def dense(table, Y, a, b, R, m, V):
    """The log-likelihood, and the scores with their SDs, from each subject's whole covariance matrix."""
    total, scores = 0.0, np.empty((len(table), 2))
    for rows in table.groupby("subject").indices.values():
        q, known = np.column_stack([table["Age"].to_numpy()[rows], np.ones(len(rows))]), np.isfinite(Y[rows]).ravel()
        Z = np.kron(q, a[:, None])[known]
        covariance = Z @ V @ Z.T + np.kron(np.eye(len(rows)), R)[np.ix_(known, known)]
        departure, factor = (Y[rows] - b).ravel()[known] - Z @ m, linalg.cho_factor(covariance)
        solved = linalg.cho_solve(factor, np.column_stack([departure, Z @ V @ q.T]))
        total -= 0.5 * (known.sum() * np.log(2 * np.pi) + departure @ solved[:, 0]) + np.log(np.diag(factor[0])).sum()
        scores[rows, 0] = q @ (m + V @ Z.T @ solved[:, 0])
        scores[rows, 1] = np.sqrt(np.diag(q @ V @ (q.T - Z.T @ solved[:, 1:])))
    return total, scores


def parameters(ps, points):
    R = np.outer(ps.noise_sd, ps.noise_sd) * TABLE_1[ps.correlation](cdist(points, points), ps.rho)
    return ps.slope, ps.intercept, R, ps.prior["mean"].to_numpy(), ps.prior.iloc[:, 1:].to_numpy()


@pytest.mark.parametrize("correlation", [*TABLE_1, "gaps"])
def test_the_likelihood_and_the_scores_are_the_dense_ones(tiny, correlation):
    table, Y, points = tiny
    holes = np.where(np.random.default_rng(0).random(Y.shape) < [0.3, 0.1, 0, 0.2], np.nan, Y)
    Y, correlation = (holes, "none") if correlation == "gaps" else (Y, correlation)
    ps = mi.progression_score(FORMULA, table, images=Y, coords=points, correlation=correlation)
    loglik, scores = dense(table, Y, *parameters(ps, points))
    assert (ps.loglik, ps.history[-1]) == pytest.approx((loglik, loglik), abs=1e-4)
    assert ps.aic == pytest.approx(-2 * ps.loglik + 2 * (15 + (correlation != "none")))
    assert np.diff(ps.history).min() > -1e-9
    np.testing.assert_allclose(np.column_stack([ps.scores, ps._state.score_sd]), scores, atol=1e-4)
    np.testing.assert_allclose(
        ps.score(table, images=holes), dense(table, holes, *parameters(ps, points))[1][:, 0], atol=1e-6
    )
    baseline, lines = ps.scores.groupby(table["subject"]).first(), ps.subjects.loc[table["subject"]].reset_index()
    assert (baseline.mean(), baseline.std(ddof=0)) == pytest.approx((0, 1), abs=1e-10)
    assert ps.prior.loc["rate", "mean"] > 0
    np.testing.assert_allclose(lines["rate"] * table["Age"] + lines["intercept"], ps.scores, atol=1e-9)


@pytest.mark.parametrize(("correlation", "neighbours"), [("gaussian", "all"), ("exponential", 10)])
def test_gaps_under_a_correlation_get_the_dense_likelihood_and_scores(correlation, neighbours):
    table, Y, points = as_arrays(mi.simulate_progression(n_subjects=20, shape=(2, 3, 2), noise=0.03, seed=3))
    Y[np.random.default_rng(0).random(Y.shape) < 0.15] = np.nan
    ps = mi.progression_score(FORMULA, table, images=Y, coords=points, correlation=correlation, neighbours=neighbours)
    loglik, scores = dense(table, Y, *parameters(ps, points))
    exact = neighbours == "all"
    assert ps.loglik == pytest.approx(loglik, abs=1e-4 if exact else 0.5)
    np.testing.assert_allclose(ps.scores, scores[:, 0], atol=1e-6 if exact else 0.01)
    np.testing.assert_allclose(ps.score(table, images=Y), ps.scores, atol=1e-6)


@pytest.mark.parametrize(("correlation", "gaps"), [("none", 0), ("exponential", 0), ("exponential", 0.1)])
def test_a_general_optimiser_finds_the_same_maximum(tiny, correlation, gaps):
    table, Y, points = tiny
    Y = np.where(np.random.default_rng(0).random(Y.shape) < gaps, np.nan, Y)
    table, Y, distances = table.assign(Age=(table["Age"] - 77) / 10), 10 * Y, cdist(points, points)
    ps, independent = (
        mi.progression_score(FORMULA, table, images=Y, coords=points, correlation=c) for c in (correlation, "none")
    )

    def minus_loglik(x):
        sd = np.exp(x[12:]) if correlation == "none" else np.exp(x[12]) * independent.noise_sd
        R, L = np.outer(sd, sd) * TABLE_1[correlation](distances, np.exp(x[13])), np.array([[x[9], 0], x[10:12]])
        return -dense(table, Y, x[:4], x[4:8], R, np.array([x[8], 0]), L @ L.T)[0]

    start = [
        *np.nanstd(Y, axis=0),
        *np.nanmean(Y, axis=0),
        0.5,
        0.5,
        0,
        1,
        *([-1] * 4 if correlation == "none" else [0, 1]),
    ]
    found = optimize.minimize(minus_loglik, start, method="BFGS", options={"gtol": 1e-3})
    assert ps.loglik == pytest.approx(-found.fun, abs=0.05 if gaps else 1e-4)


def test_the_planted_model_is_recovered(study, fitted):
    assert (fitted.correlation, fitted.rho) == ("rational-quadratic", pytest.approx(4.5, rel=0.05))
    assert list(fitted.candidates.index) == ["none", *list(TABLE_1)[:4]]
    assert np.corrcoef(fitted.scores, study.table["score"])[0, 1] > 0.98
    np.testing.assert_allclose(fitted.slope.get_fdata(), study.truth["slope"].get_fdata(), atol=0.02)
    stack, one = fitted.predict([0, 2]).get_fdata(), fitted.predict(2).get_fdata()
    np.testing.assert_allclose(
        [stack[..., 0], one], [fitted.intercept.get_fdata(), stack[..., 0] + 2 * fitted.slope.get_fdata()]
    )
    curves = fitted.semivariogram()
    np.testing.assert_allclose(curves["semivariance"], curves["rational-quadratic"], atol=0.09)
    assert fitted.against_lmer()["aic"].idxmin() == "progression score, rational-quadratic"


def test_the_mixed_models_aic_is_the_sum_over_voxels(tiny):
    table, Y, _ = tiny
    total = sum(mi.lmer("y ~ Age + (Age | subject)", table.assign(y=y), reml=False).aic for y in Y.T)
    assert mi.progression_score(FORMULA, table, images=Y).against_lmer()["aic"].iloc[-1] == pytest.approx(total)


def test_conditioning_on_neighbours_is_close_to_exact(study, fitted):
    options = {"images": study.images, "correlation": fitted.correlation}
    near, whole = (mi.progression_score(FORMULA, study.table, neighbours=k, **options) for k in (30, 123))
    assert near.rho == pytest.approx(fitted.rho, rel=0.02)
    assert np.corrcoef(near.scores, fitted.scores)[0, 1] > 0.999
    assert whole.loglik == pytest.approx(fitted.loglik, abs=0.05)
    table, Y, points = as_arrays(study)
    Y[:, 7:19] = np.nan
    near, whole = (
        mi.progression_score(
            FORMULA, table, images=as_arrays(study)[1], coords=points, neighbours=k, rho=4, correlation="exponential"
        )
        for k in (123, "all")
    )
    np.testing.assert_allclose(near.score(table, images=Y), whole.score(table, images=Y), atol=1e-3)


def test_nearest_predecessors():
    points = np.random.default_rng(0).normal(size=(200, 2))
    for k, row in enumerate(_nearest_earlier(points, 5)):
        assert row[row >= 0].tolist() == [*np.argsort(cdist(points[[k]], points[:k])[0])[:5], k]
    with pytest.raises(mi.DataError, match="place of its own"):
        Layout(points[[0, 1, 0]], None)


def test_a_bootstrap_sample_is_the_fit_of_those_subjects(tiny):
    table, Y, _ = tiny
    with pytest.warns(mi.InferenceWarning, match="direction is in doubt"):
        samples = mi.progression_score(FORMULA, table, images=Y).bootstrap(3, seed=5, method="paper")._samples
    groups = list(table.groupby("subject").indices.values())
    drawn = [groups[k] for k in np.random.default_rng([5, 2]).integers(14, size=14)]
    again = table.iloc[np.concatenate(drawn)].assign(subject=np.repeat(np.arange(14), list(map(len, drawn))))
    refit = mi.progression_score(FORMULA, again, images=Y[np.concatenate(drawn)])
    np.testing.assert_allclose([samples.slope[2], samples.intercept[2]], [refit.slope, refit.intercept], atol=1e-4)
    np.testing.assert_allclose(samples.scores[2, np.concatenate(drawn)], refit.scores, atol=1e-3)


def test_regions_and_their_tests(study, fitted):
    samples, atlas, labels = fitted.bootstrap(99), study.truth["atlas"], ["", "back", "middle", "front"]
    lower, upper = (image.get_fdata() for image in samples.confint()["slope"])
    truth, front = study.truth["slope"].get_fdata(), atlas.get_fdata() == 3
    assert np.mean((lower < truth) & (truth < upper)) > 0.9
    lines = samples.trajectories(atlas, labels=labels, scores=[0, 2])
    assert lines.loc[("front", 2), "estimate"] == pytest.approx(fitted.predict(2).get_fdata()[front].mean())
    assert (lines["lower"] < lines["estimate"]).all()
    slopes, test = samples.regions(atlas, labels=labels)["slope"], samples.test("front", atlas, labels=labels)
    assert test[["difference", "p", "p_highest"]].tolist() == pytest.approx(
        [slopes["front"] - slopes["middle"], 0.02, 0.01]
    )
    assert samples.test(3, atlas, at=-3)["upper"] < 0
    alone = mi.progression_score(FORMULA, study.table, images=study.images, correlation=fitted.correlation, n_jobs=1)
    np.testing.assert_equal(tuple(alone.bootstrap(99)._samples), tuple(samples._samples))
    with pytest.raises(mi.DataError, match="Did you mean 'front'"):
        samples.test("frontal", atlas, labels=labels)


def test_biomarkers_in_a_table(tiny):
    table, Y, _ = tiny
    wide = table.join(pd.DataFrame(Y, columns=list("abcd"))).sample(frac=1, random_state=0)
    ps = mi.progression_score("cbind(a, b, c, I(-1000 * d)) ~ I(Age * 12) | subject", wide)
    assert (ps.correlation, list(ps.slope.index)) == ("none", ["a", "b", "c", "I(-1000 * d)"])
    np.testing.assert_allclose(ps.scores.sort_index(), mi.progression_score(FORMULA, table, images=Y).scores, atol=1e-3)
    pd.testing.assert_series_equal(ps.score(wide), ps.scores, atol=1e-4)
    with pytest.warns(mi.DataWarning, match="NaN for 1 row"):
        assert ps.score(wide.assign(Age=wide["Age"].drop(3))).isna().sum() == 1
    with pytest.warns(mi.InferenceWarning, match="direction is in doubt"):
        assert len(ps.bootstrap(20).regions()) == 4


def test_constant_and_incomplete_voxels(study):
    table, Y, points = as_arrays(study)
    seen = np.arange(len(Y)) % 3 == 0
    Y[:, 0], Y[~seen, 1] = 2.0, np.nan
    with pytest.warns(mi.DataWarning) as caught:
        ps = mi.progression_score(FORMULA, table, images=Y, coords=points, correlation="exponential")
    assert ["constant" in str(caught[0].message), "in most scans" in str(caught[1].message)] == [True, True]
    rest = mi.progression_score(FORMULA, table, images=Y[:, 2:], coords=points[2:], correlation="exponential")
    np.testing.assert_allclose(ps.scores, rest.scores, atol=1e-6)
    assert np.isnan(ps.slope[0])
    assert ps.slope[1] == pytest.approx(stats.linregress(ps.scores[seen], Y[seen, 1]).slope, rel=0.02)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("DVR ~ Age", {}, "must end in a bar"),
        ("DVR ~ Age + score | subject", {}, "one column of times"),
        ("DVR ~ Age | Age", {}, "Without repeat visits"),
        ("DVR ~ Agee | subject", {}, "Did you mean 'Age'"),
        (FORMULA, {"correlation": "gaussian"}, "needs the voxels' positions"),
        (FORMULA, {"coords": np.eye(3)}, "each of 4 voxels"),
        (FORMULA, {"rho": 3}, "beside the name"),
        (FORMULA, {"neighbours": 0}, "neighbours"),
        (FORMULA, {"mask": [1, 0, 0, 0]}, "two voxels"),
    ],
)
def test_bad_input(tiny, formula, options, message):
    with pytest.raises(mi.MixedimgError, match=message):
        mi.progression_score(formula, tiny[0], images=tiny[1], **options)


def test_tract_profiles_of_patients(public_data):
    table = mi.read_table(public_data / "ms-tracts" / "DTI.csv").query("case == 1")
    profiles = table.filter(like="cca_")
    ps = mi.progression_score("FA ~ visit.time | ID", table, images=profiles, coords=np.arange(93))
    assert profiles.isna().any(axis=None)
    assert "93 regions" in str(ps.summary())
    assert ps.converged
    assert ps.correlation != "none"
    assert np.isfinite(ps.slope).all()
    independent = mi.progression_score("FA ~ visit.time | ID", table, images=profiles)
    assert abs(np.corrcoef(independent.scores, profiles.mean(axis=1))[0, 1]) > 0.95
