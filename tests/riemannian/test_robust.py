"""The tests that let subjects differ in variance, age and visits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedimg as mi
from mixedimg.io.images._tensors import AS_VECTOR, packed
from validation.battery.riemannian import hard_study, tensors

FORMULA = "CDT ~ age | subject"


def rejected(test):
    return np.mean(test.p <= 0.05)


def fit_of(kind, seed=0, formula=FORMULA, mixing=None, **effects):
    study = hard_study(kind, seed)
    return mi.riemannian_lmer(formula, study.table, images=tensors(study, **effects), mixing=mixing)


@pytest.fixture(scope="module")
def unequal():
    study = hard_study("unequal variances", 0)
    return study.table, tensors(study)[:, :3]


def test_two_groups_of_shifts_get_the_textbook_statistic_for_unequal_covariances(unequal):
    table, Y = unequal
    fit = mi.riemannian_lmer("CDT ~ group | subject", table, images=Y, mixing=0.5)
    U, second = packed(fit.spatial_shift[:, 0]) * AS_VECTOR, table.groupby("subject")["group"].first() == "b"
    groups = U[~second], U[second]
    parts, difference = [np.cov(own.T) / len(own) for own in groups], groups[0].mean(axis=0) - groups[1].mean(axis=0)
    shares = [part @ np.linalg.inv(sum(parts)) for part in parts]
    # Krishnamoorthy and Yu (2004)
    nu = 42 / sum((np.trace(s @ s) + np.trace(s) ** 2) / (len(own) - 1) for s, own in zip(shares, groups, strict=True))
    test = fit.hotelling("group")
    squares = test.stat[0] * 6 * (test.df[0] + 5) / test.df[0]
    assert squares == pytest.approx(difference @ np.linalg.solve(sum(parts), difference), rel=1e-3)
    assert test.df[0] + 5 == pytest.approx(nu, rel=0.01)


def test_accelerations_get_welchs_test_whatever_the_priors():
    rng, subject = np.random.default_rng(0), np.arange(60) // 2
    table = pd.DataFrame({"subject": subject, "age": subject + 2.0 * (np.arange(60) % 2), "group": subject < 9})
    rate = 1 + rng.normal(size=30) * np.where(np.arange(30) < 9, 0.4, 0.1)
    Y = np.exp(0.01 * rate[subject] * table["age"].to_numpy())[:, None, None, None] * np.eye(3)
    welch = stats.ttest_ind(rate[:9] / rate.mean(), rate[9:] / rate.mean(), equal_var=False)
    for priors in ("normal", "flat"):
        maps = mi.riemannian_lmer(FORMULA, table, images=Y, priors=priors).regress("group")
        test = maps.test("group")
        assert (test.stat[0], test.df[0]) == pytest.approx((welch.statistic, welch.df))
        np.testing.assert_allclose(np.ravel(test.confint()), welch.confidence_interval())
        others = [maps.coef_table()["groupTRUE"], maps.anova()["group"], *maps.emmeans("group").pairs("none").values()]
        assert [other.p[0] for other in others] == pytest.approx([welch.pvalue] * 3)
        assert [one.correct("fdr").p[0] for one in (test, *others)] == pytest.approx([welch.pvalue] * 4)
    assert maps.test("groupTRUE = 0.1").stat[0] == pytest.approx((test.estimate[0] - 0.1) / test.se[0])
    with pytest.warns(mi.InferenceWarning, match="tests of least squares"):
        maps.at(0)


def test_a_joint_test_of_three_groups_is_the_dense_sandwich(unequal):
    table, Y = unequal
    arm = table["subject"].factorize()[0] % 3
    maps = mi.riemannian_lmer(FORMULA, table.assign(arm=np.array(list("abc"))[arm]), images=Y).regress("arm + score")
    design, y = maps._solution.design, maps._solution.responses[0]
    X, y = design.fixed.X * np.sqrt(design.weights)[:, None], y * np.sqrt(design.weights)
    inverse = np.linalg.pinv(X)
    covariance = (inverse * (y - X @ inverse @ y) ** 2 / (1 - np.diag(X @ inverse)) @ inverse.T)[1:3, 1:3]
    test, beta = maps.test("arm"), (inverse @ y)[1:3]
    assert test.stat[0] * 2 * (test.df[0] + 1) / test.df[0] == pytest.approx(beta @ np.linalg.solve(covariance, beta))
    np.testing.assert_allclose(test.se[:, 0], np.sqrt(np.diag(covariance)))


@pytest.mark.parametrize("mixing", [0, 0.6, 1])
def test_slopes_get_the_dense_clustered_sandwich(unequal, mixing):
    table, Y = unequal
    Y, table = Y.copy(), table.assign(dose=np.sin(table["age"]))
    Y[4, 0] = np.nan
    fit = mi.riemannian_lmer("CDT ~ age + dose | subject", table, images=Y, mixing=mixing)
    rows, Y = table.drop(4), np.delete(Y[:, 0], 4, axis=0)
    codes, x = rows["subject"].factorize()[0], rows[["age", "dose"]]
    X = (x - (1 - mixing) * x.mean() - mixing * x.groupby(codes).transform("mean")).to_numpy()
    values, axes = np.linalg.eigh(fit.base[0])
    white = (axes / np.sqrt(values)) @ axes.T
    bases = mi.tensor_exp(np.eye(3), fit.spatial_shift[codes, 0])
    T = packed(mi.tensor_transport(bases, np.eye(3), mi.tensor_log(bases, white @ Y @ white))) * AS_VECTOR
    X = np.column_stack([np.full(len(X), 1.0 - mixing), X])
    inverse = np.linalg.pinv(X)
    weights, left = inverse[1] - inverse[2], np.eye(len(X)) - X @ inverse
    parts = [np.where(codes == k, weights, 0.0) for k in range(codes.max() + 1)]
    errors = np.array([part @ left @ T * np.sqrt(part @ part / (part @ left @ part)) for part in parts])
    difference = packed(fit.slopes["age"][0] - fit.slopes["dose"][0]) * AS_VECTOR
    test = fit.test("age = dose")
    squares = test.stat[0] * 6 * (test.df[0] + 5) / test.df[0]
    assert squares == pytest.approx(difference @ np.linalg.solve(errors.T @ errors, difference), rel=1e-3)


@pytest.mark.parametrize("kind", ["unequal variances", "older, two visits"])
def test_shifts_of_unlike_groups_hold_the_level(kind):
    fits = [fit_of(kind, seed) for seed in range(3)]
    assert np.mean([rejected(fit.hotelling("group")) for fit in fits]) < 0.08
    assert np.mean([rejected(fit.hotelling("group", method="paper")) for fit in fits]) > 0.25
    assert fits[0].hotelling("group").correct("max", resamples=99).p.min() > 0.05


def test_an_earlier_onset_is_no_acceleration():
    fit = fit_of("older, two visits", onset=-8.0)
    assert rejected(fit.regress("group").test("group")) < 0.1
    assert rejected(fit.regress("group", method="paper").test("group")) > 0.25
    assert rejected(fit_of("ordinary", onset=-5.0).regress("group", "time_shift").test("group")) > 0.9


def test_a_noisier_group_does_not_seem_faster():
    fit = fit_of("unequal variances", speed=0.0)
    assert abs(np.mean(fit.regress("group").test("group").stat)) < 0.3
    assert rejected(fit.test("age")) < 0.1


def test_planted_slopes_are_found_and_others_are_not():
    fit = fit_of("different ages", formula="CDT ~ age * group + sex | subject", mixing=0.8, pace=0.8)
    found = [rejected(fit.test(term)) for term in ("age", "age:group", "sex")]
    assert (found[0], found[1] > 0.7, found[2] < 0.1) == (1, True, True)
    assert fit.test(["age", "sex"]).num_df[0] == 12
    assert fit.test("age").correct("max", resamples=99).p.max() == 0.01
    assert rejected(fit_of("different ages", mixing=0.8).hotelling("group")) < 0.1


def test_cramers_test_is_not_misled_by_unequal_visits():
    study = hard_study("unequal visits, pure noise", 0)
    with pytest.warns(mi.MissingDataWarning, match="leaves out"):
        test = mi.cramer_test("CDT ~ group | subject", study.table, images=tensors(study), resamples=99)
    assert rejected(test) < 0.1


def test_single_visits_are_left_out_of_a_regression():
    fit = fit_of("unequal visits")
    with pytest.warns(mi.MissingDataWarning, match="at only one time"):
        maps = fit.regress("group")
    assert maps.nobs[0] == np.sum(hard_study("unequal visits", 0).table["visit"] == 1)


def test_a_group_of_one_has_no_variance_to_test_with(unequal):
    table, Y = unequal
    fit = mi.riemannian_lmer(FORMULA, table.assign(odd=table["subject"] == "s001"), images=Y)
    with pytest.warns(mi.DataWarning, match="rests on a single subject"):
        assert np.isnan(fit.regress("odd").test("odd").p).all()
    assert np.isfinite(fit.regress("odd + group").test("group").p).all()


def test_too_few_subjects_get_the_papers_test_with_a_warning():
    study = hard_study("12 subjects", 0)
    table = study.table.assign(arm=np.array(list("abc"))[study.codes % 3])
    fit = mi.riemannian_lmer(FORMULA, table, images=tensors(study)[:, :2])
    with pytest.warns(mi.InferenceWarning, match="too few subjects"):
        np.testing.assert_array_equal(fit.hotelling("arm").p, fit.hotelling("arm", method="paper").p)


def test_saved_results_keep_their_tests_and_older_ones_say_what_they_lack(unequal, tmp_path):
    fit = mi.riemannian_lmer(FORMULA, unequal[0], images=unequal[1])
    fit.save(tmp_path)
    np.testing.assert_array_equal(mi.load(tmp_path).hotelling("group").p, fit.hotelling("group").p)
    old = mi.load(Path(__file__).parents[1] / "io" / "saved" / "1" / "riemannian")
    old.save(tmp_path, overwrite=True)
    with pytest.warns(mi.InferenceWarning, match="earlier version"):
        np.testing.assert_array_equal(mi.load(tmp_path).hotelling("group").p, old.hotelling("group", method="paper").p)
    assert np.isfinite(old.predict()).all()
    with pytest.raises(mi.ModelError, match="fit the model again"):
        old.test("Age")


def test_voxels_without_a_fit_have_no_test(unequal):
    table, Y = unequal[0], unequal[1].copy()
    Y[:, 1] = np.eye(3)
    with pytest.warns(mi.DataWarning, match="no fit"):
        fit = mi.riemannian_lmer(FORMULA, table, images=Y)
    regressed = fit.regress("group", "time_shift").test("group")
    for test in (fit.hotelling("group"), fit.test("age"), regressed):
        assert np.isnan(test.correct("max", resamples=19).p).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [("(Intercept)", "only against zero"), ("age = 1", "only against zero"), ("group", "changes within subjects")],
)
def test_slopes_that_cannot_be_tested(unequal, hypothesis, message):
    with pytest.warns(mi.RankWarning):
        fit = mi.riemannian_lmer("CDT ~ age + group | subject", unequal[0], images=unequal[1], mixing=1)
    with pytest.raises(mi.MixedimgError, match=message):
        fit.test(hypothesis)


def test_resampling_finds_nothing_where_one_subject_carries_the_test():
    study = hard_study("unequal visits, pure noise", 12)
    fit = mi.riemannian_lmer("CDT ~ age | subject", study.table, images=tensors(study))
    with pytest.warns(mi.MissingDataWarning):
        test = fit.regress("group", "time_shift").test("group")
    assert np.median(test.df) < 1
    assert np.min(test.correct("max", resamples=99).p) > 0.05
