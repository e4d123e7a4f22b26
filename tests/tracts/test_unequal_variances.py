"""The default covariance of FRATS against textbook tests, and where too few subjects bear on a hypothesis."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import mixedimg as mi


def two_groups(sizes, spread=1.0, measures=1, nodes=12):
    group = np.repeat(["a", "b"], sizes)
    noise = np.random.default_rng(0).normal(size=(len(group), nodes, measures))
    return pd.DataFrame({"group": group}), noise * np.where(group == "a", 1.0, spread)[:, None, None]


def test_a_small_variable_group_gets_welchs_test():
    table, Y = two_groups((60, 8), spread=3.0, nodes=200)
    fr = mi.frats("FA ~ group", table, images=Y[..., 0], bandwidth=2.5)
    test, curves = fr.test("group", resamples=19), fr.smoothed().to_numpy()
    welch = stats.ttest_ind(curves[:60], curves[60:], equal_var=False)
    np.testing.assert_allclose(test.local["stat"], welch.statistic**2)
    band = fr.bands(resamples=19)["FA", "groupb"]
    df = (1 / 60 + 9 / 8) ** 2 / ((1 / 60) ** 2 / 59 + (9 / 8) ** 2 / 7)  # Welch's, from the true variances
    np.testing.assert_allclose((band["upper"] - band["estimate"]) / band["se"], stats.t.isf(0.025, df), rtol=0.005)
    np.testing.assert_allclose(test.local["p"], 2 * stats.t.sf(np.abs(welch.statistic), df), atol=0.002)
    assert np.mean(fr.test("group", resamples=19, se="model").local["p"] <= 0.05) > 0.3


def test_seven_against_seven_get_hotellings_test():
    table, Y = two_groups((7, 7), measures=3)
    Y[7:] = 0.5 - Y[:7]  # so that the groups vary exactly alike
    fr = mi.frats("cbind(FA, MD, RD) ~ group", table, images=Y)
    a, b = np.split(np.column_stack([fr.smoothed(name).iloc[:, 4] for name in fr.measures]), 2)
    gap = a.mean(axis=0) - b.mean(axis=0)
    T2 = 3.5 * gap @ np.linalg.solve(0.5 * (np.cov(a.T) + np.cov(b.T)), gap)
    found = fr.test("group", resamples=19).local.iloc[4]
    assert [found["stat"], found["p"]] == pytest.approx([T2, stats.f.sf(T2 * 10 / 36, 3, 10)])


def test_one_patient_is_judged_by_the_controls_variance_and_that_is_said(tmp_path):
    table, Y = two_groups((20, 1))
    fr = mi.frats("FA ~ group", table, images=Y[..., 0])
    with pytest.warns(mi.InferenceWarning, match="Too few subjects bear on group .* taken to vary alike"):
        test = fr.test("group", resamples=19)
    curves = fr.smoothed().to_numpy()
    t = (curves[20] - curves[:20].mean(axis=0)) / curves[:20].std(axis=0, ddof=1) / np.sqrt(1 + 1 / 20)
    np.testing.assert_allclose(test.local["p"], 2 * stats.t.sf(np.abs(t), 19))
    with pytest.warns(mi.InferenceWarning, match="bear on groupb to show"):
        assert "pooled over the scans" in fr.report(tmp_path / "report.html", test).read_text(encoding="utf-8")


def test_the_pooled_stand_in_is_hotelling_and_lawleys_test():
    table, Y = two_groups((10, 10), measures=2)
    table.loc[0, "group"] = "c"
    fr = mi.frats("cbind(FA, MD) ~ group", table, images=Y)
    with pytest.warns(mi.InferenceWarning, match="taken to vary alike"):
        found = fr.test("group", resamples=19).local.iloc[4]
    values = pd.DataFrame({name: fr.smoothed(name).iloc[:, 4] for name in fr.measures})
    means = values.groupby(table["group"]).transform("mean")
    between, within = (means - values.mean()).to_numpy(), (values - means).to_numpy()
    trace = linalg.eigvalsh(between.T @ between, within.T @ within).sum()
    assert found["p"] == pytest.approx(stats.f.sf(30 * trace / 8, 4, 30))


def test_nodes_where_a_group_has_one_subject_have_no_test():
    table, Y = two_groups((12, 4))
    Y[13:, 9:] = np.nan
    fr = mi.frats("FA ~ group", table, images=Y[..., 0])
    with pytest.warns(mi.InferenceWarning, match="have no test"):
        test = fr.test("group", resamples=99)
    assert test.local["p_corrected"].isna().tolist() == [False] * 9 + [True] * 3
    assert 0.05 < test.p <= 1
    with pytest.warns(mi.InferenceWarning, match="no limits"):
        band = fr.bands(resamples=99)["FA", "groupb"]
    assert band["upper_simultaneous"].isna().tolist() == [False] * 9 + [True] * 3


def test_repeated_scans_have_no_pooled_covariance():
    table, Y = two_groups((26, 2))
    fr = mi.frats("FA ~ group", table.assign(id=np.arange(28) // 2), images=Y[..., 0], subject="id")
    with pytest.raises(mi.ModelError, match="Too few subjects bear on group"):
        fr.test("group")
    with pytest.warns(mi.InferenceWarning, match="no test of group"):
        assert "p: group" not in str(fr.summary())
    with pytest.raises(mi.ModelError, match="takes scans as independent"):
        fr.test("group", se="model")
    with pytest.raises(mi.MixedimgError, match="se must be"):
        fr.bands(se="pooled")
