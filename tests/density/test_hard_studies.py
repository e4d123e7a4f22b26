"""Density regression where its own model does not hold: a bad scan, unequal visits, and too few components."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedimg as mi
from mixedimg.density._histogram import normalised_by_subject
from mixedimg.density._inference import score_test
from mixedimg.density._logit import Logit

QUICK = {"components": 3, "starts": 1, "bin_width": 0.1}
GROUPS = {"group": ["a", "b"]}


def two_groups(sizes):
    return pd.DataFrame({"group": np.repeat(["a", "b"], sizes)})


def test_one_bad_scan_is_named_and_is_no_finding():
    Y = np.random.default_rng(0).normal(0.5, 0.03, (44, 1000))
    Y[30] *= 1.25
    with pytest.warns(mi.DataWarning) as caught:
        dr = mi.density_regression("FA ~ group", two_groups((22, 22)), images=Y, **QUICK)
    assert "1 scan lie far from all others (row 30 " in str(caught[0].message)
    assert dr.test("group", se="wald").p < 0.001
    assert dr.test("group").p > 0.05
    own = dr.test("group", component=3)
    assert (own.estimate > 3, abs(own.stat)) == (True, pytest.approx(1.0, abs=0.05))
    assert own.confint()[0] == -np.inf


def test_a_scan_is_normalised_among_the_other_subjects():
    subjects, Y = np.array([0, 1, 1, 1, 2, 2, 3, 4]), np.random.default_rng(0).normal(1e6, 1.0, (4, 8))
    Y[1, 2], Y[2, 4:6], Y[3, 4:] = np.nan, np.nan, np.nan
    found = normalised_by_subject(Y, subjects)
    assert np.isnan(found[3]).all()  # two subjects cannot be normalised
    for voxel, scan in zip(*np.nonzero(np.isfinite(Y[:3])), strict=True):
        cohort = np.isfinite(Y[voxel]) & ((subjects != subjects[scan]) | (np.arange(8) == scan))
        values, weights = Y[voxel, cohort], 1.0 / np.bincount(subjects[cohort])[subjects[cohort]]
        mean = np.average(values, weights=weights)
        sd = np.sqrt(weights @ (values - mean) ** 2 / (weights.sum() - 1))
        assert found[voxel, scan] == pytest.approx((Y[voxel, scan] - mean) / sd, abs=1e-7)


def test_more_visits_do_not_narrow_a_group_and_an_older_saved_result_says_that_they_did(tmp_path):
    rng, subjects = np.random.default_rng(0), np.repeat(np.arange(20), [1] * 10 + [3] * 10)
    Y = rng.normal(size=(20, 3000))[subjects] + 0.5 * rng.normal(size=(40, 3000))
    table = two_groups((10, 30)).assign(id=subjects)
    dr = mi.density_regression("FA ~ group", table, images=Y, subject="id", **QUICK)
    variance = dr.moments(GROUPS)["variance"]
    assert (variance[1] / variance[0], dr.test("group").p > 0.05) == (pytest.approx(1.0, abs=0.03), True)
    dr.save(tmp_path)
    pd.testing.assert_frame_equal(mi.load(tmp_path).moments(GROUPS, level=0.9), dr.moments(GROUPS, level=0.9))
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    del manifest["fit"]["fields"]["by_subject"]
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with pytest.warns(mi.InferenceWarning, match="Fit it again"):
        mi.load(tmp_path).test("group")


@pytest.fixture(scope="module")
def skewed():
    rng = np.random.default_rng(0)
    spread = np.repeat([1.0, 1.4], [20, 10])[:, None] * rng.lognormal(0.0, 0.1, (30, 1))
    return 100.0 + spread * rng.gamma(4.0, size=(30, 2000))


@pytest.mark.parametrize("method", ["direct", "indirect"])
def test_few_components_keep_the_values_own_moments_and_centiles(skewed, method):
    options = QUICK | {"images": skewed, "normalise": False, "method": method, "components": 2}
    dr = mi.density_regression("y ~ group", two_groups((20, 10)), **options)
    moments, centiles = dr.moments(GROUPS, level=0.95), dr.centiles(GROUPS, [0.1, 0.5, 0.975], level=0.95)
    for row, own in enumerate(np.split(skewed, [20])):
        z = own.ravel()
        np.testing.assert_allclose(moments.iloc[row, :2], [z.mean(), z.var()], rtol=0.005)
        np.testing.assert_allclose(moments.iloc[row, 2:4], [stats.skew(z), stats.kurtosis(z)], atol=0.1)
        np.testing.assert_allclose(centiles.iloc[row, :3], np.quantile(z, [0.1, 0.5, 0.975]), atol=0.03 * z.std())
        limits = stats.ttest_1samp(own.mean(axis=1), 0.0).confidence_interval()
        np.testing.assert_allclose(moments.loc[row, ["mean_lower", "mean_upper"]], limits, rtol=1e-7)
    curve = dr.density(GROUPS, np.linspace(90, 140, 2001)).iloc[1]
    assert np.trapezoid(curve, curve.index) == pytest.approx(1.0, abs=0.005)
    assert np.trapezoid(curve[: centiles.iloc[1, 1]], dx=0.025) == pytest.approx(0.5, abs=0.01)
    paper = mi.density_regression("y ~ group", two_groups((20, 10)), calibrate=False, **options).moments(GROUPS)
    assert np.abs(paper["variance"] / moments["variance"] - 1.0).max() > 0.05


def test_a_peak_that_the_components_miss_keeps_its_height():
    values = stats.t(3).ppf((np.arange(6000) + 0.5) / 6000) + np.linspace(-0.01, 0.01, 12)[:, None]
    options = QUICK | {"images": values, "normalise": False, "components": 2}
    dr = mi.density_regression("y ~ group", two_groups((6, 6)), **options)
    assert dr.density(GROUPS, [0.0]).iloc[0, 0] == pytest.approx(stats.t(3).pdf(0.0), rel=0.005)


def test_limits_allow_for_normalising_which_makes_the_groups_mirror_each_other(skewed):
    dr = mi.density_regression("y ~ group", two_groups((10, 10)), images=skewed[:20], **QUICK)
    means = stats.zscore(skewed[:20], ddof=1).mean(axis=1)
    gap, found = stats.ttest_ind(means[:10], means[10:]), dr.moments(GROUPS, level=0.95).iloc[0]
    se = (found["mean_upper"] - found["mean"]) / stats.t.isf(0.025, 9)
    assert found["mean"] / se == pytest.approx(gap.statistic, rel=0.005)  # the stretch adds a little


def test_the_scans_means_get_welchs_test(skewed):
    Y = skewed.copy()
    Y[20:] -= 1.4
    dr = mi.density_regression("y ~ group", two_groups((20, 10)), images=Y, **QUICK)
    t = stats.ttest_ind(*np.split(Y.mean(axis=1), [20]), equal_var=False).statistic
    assert 2 * stats.t.sf(abs(t), 28) < dr.anova().loc["group", "p_mean"] < 2 * stats.t.sf(abs(t), 9)


def logit_of(mixing, sizes):
    X = np.column_stack([np.ones(len(mixing)), np.repeat([0.0, 1.0], sizes)])
    return Logit(X, mixing, 0, np.arange(len(X)))


def test_the_score_test_of_two_groups_is_welchs_and_its_limits_are_its_own():
    mixing = np.random.default_rng(0).dirichlet([4, 2, 6], 30)
    logit = logit_of(mixing, (20, 10))
    a, b = np.split(mixing[:, 1:], [20])
    gap = a.mean(axis=0) - b.mean(axis=0)
    T2 = gap @ np.linalg.solve(np.cov(a.T) / 20 + np.cov(b.T) / 10, gap)
    test = score_test(logit, "", np.eye(4)[1::2], np.zeros(2))
    assert test.stat == pytest.approx(T2 * test.df / (2 * (test.df + 1)))
    L = np.eye(4)[[1]]
    one = score_test(logit, "", L, np.zeros(1))
    lower, upper = one.confint(0.9)
    assert [score_test(logit, "", L, np.array([d])).p for d in (lower, upper)] == pytest.approx([0.1, 0.1], abs=1e-5)
    assert (lower + upper) / 2 == pytest.approx(one.estimate, abs=0.3 * one.se)
    assert upper - lower == pytest.approx(2 * stats.t.isf(0.05, one.df) * one.se, rel=0.1)
    with pytest.raises(mi.ModelError, match="Only a t test"):
        test.confint()


@pytest.mark.parametrize(("size", "shapes"), [(30, 4), (5, 2)])
def test_many_components_are_tested_in_few_shapes_whatever_the_reference(size, shapes):
    rng, wide = np.random.default_rng(0), np.array([2, 1.5, 1, 0.6, 0.6, 1, 1.5, 2])
    mixing = np.vstack([rng.dirichlet(40 * np.ones(8), size), rng.dirichlet(40 * wide, size)])
    first = logit_of(mixing, (size, size))
    fifth = Logit(first.Q @ np.linalg.inv(first.inverse), mixing, 4, np.arange(2 * size))
    tests = [score_test(logit, "", np.eye(14)[1::2], np.zeros(7)) for logit in (first, fifth)]
    assert (tests[0].num_df, tests[0].p < 0.001) == (shapes, True)
    assert tests[1].p == pytest.approx(tests[0].p, rel=1e-6)
