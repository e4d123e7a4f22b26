import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedimg as mi
from mixedimg.lmm.inference import _model_checks
from mixedimg.lmm.inference._model_checks import missing_slopes, unequal_variances
from validation.defaults import noise
from validation.studies import cohort


def study(formula, slope_sd=0.0, fault="right model", site_sd=1.0):
    table, rng = cohort(80), np.random.default_rng(0)
    subject = pd.factorize(table["subject"])[0]
    table["scanner"] = np.array(["old", "new", None])[np.where(subject == 0, 2, subject % 2)]
    Y = noise(table, fault, rng, varied=False)[:, :200]
    Y += slope_sd * rng.normal(size=(80, 200))[subject] * (table[["Age"]].to_numpy() - 73)
    Y += 0.012 * np.sqrt(site_sd**2 - 1) * (table[["scanner"]] == "old").to_numpy() * rng.normal(size=Y.shape)
    return mi.lmer_maps(formula, table, images=Y)


def flagged(maps):
    return [one.term for one in missing_slopes(maps._solution) if one.notable]


def test_a_missing_slope_is_found_and_no_other(tmp_path):
    lacking, right = (study(f"y ~ Age + GRP + PLV + ({r} | subject)", slope_sd=0.002) for r in ("1", "Age"))
    assert (flagged(lacking), [one.term for one in missing_slopes(right._solution)], flagged(right)) == (
        ["Age"],
        ["PLV"],
        [],
    )
    assert "slope of Age seems to be missing" in lacking.report(tmp_path / "r.html", []).read_text(encoding="utf-8")


def test_unequal_variances_heavy_tails_and_a_cohort_effect_do_not_pass_for_a_slope():
    table, rng = cohort(80), np.random.default_rng(0)
    subject = pd.factorize(table["subject"])[0]
    Y = (
        rng.standard_t(3, (len(table), 300)) * (1 + 3 * (subject[:, None] % 4 == 0))
        + rng.normal(size=(80, 300))[subject]
    )
    Y += table.groupby(subject)[["Age"]].transform("mean").to_numpy()
    Y[rng.random(Y.shape) < 0.1] = np.nan
    (found,) = missing_slopes(mi.lmer_maps("y ~ Age + (1 | subject)", table, images=Y)._solution)
    assert (found.notable, found.excess) == (False, pytest.approx(0, abs=0.03))


def test_the_share_of_a_slope_is_the_subjects_own_r_squared(sleep, monkeypatch):
    monkeypatch.setattr(_model_checks, "_PRIOR_ROOM", 1e12)
    (found,) = missing_slopes(mi.lmer_maps("y ~ Days + (1 | Subject)", sleep, images=sleep[["Reaction"]])._solution)
    left = sleep["Reaction"] - np.polyfit(sleep["Days"], sleep["Reaction"], 1)[0] * sleep["Days"]
    r2 = np.array([np.corrcoef(own, np.arange(10))[0, 1] ** 2 for _, own in left.groupby(sleep["Subject"])])
    assert found.excess == pytest.approx(9 * r2.mean() - 1)
    assert found.p == pytest.approx(stats.ttest_1samp(r2, 1 / 9, alternative="greater").pvalue)


def test_two_scans_cannot_show_a_slope(sleep, responses):
    rows = (sleep["Days"] < 2).to_numpy()
    (found,) = missing_slopes(mi.lmer_maps("y ~ Days + (1 | Subject)", sleep[rows], images=responses[rows])._solution)
    assert (np.isnan(found.p), found.notable) == (True, False)


def test_groups_and_scanners_that_differ_in_variance(tmp_path):
    formula = "y ~ Age + GRP + sex + (Age | subject)"
    cases = study(formula), study(formula, fault="AD twice as variable"), study(formula, site_sd=1.5)
    even, patients, scanners = ({one.factor: one for one in unequal_variances(maps._solution)} for maps in cases)
    assert {name: one.notable() for name, one in even.items()} == {"GRP": [], "sex": [], "site": [], "scanner": []}
    assert patients["GRP"].notable() == ["overall", "within subjects"]
    np.testing.assert_allclose(patients["GRP"].table.loc["AD"][1:] / patients["GRP"].table.loc["HC"][1:], 2, rtol=0.07)
    within = scanners["scanner"].table["within subjects"]
    assert (scanners["scanner"].notable(), within["old"] / within["new"]) == (
        ["within subjects"],
        pytest.approx(1.5, rel=0.05),
    )
    assert "the SD of AD is 2.0 times" in cases[1].report(tmp_path / "r.html", []).read_text(encoding="utf-8")


def test_the_report_gives_the_coding(sleep, responses, tmp_path):
    maps = mi.lm_maps("y ~ GRP + ph", sleep, images=responses, contrasts={"GRP": "sum"})
    text = maps.report(tmp_path / "r.html", []).read_text(encoding="utf-8")
    assert "each level but C with the mean of all levels" in text
    assert "each level with early" in text


def test_unused_columns_that_are_named_like_sites_may_hold_anything(sleep, responses):
    dates = pd.to_datetime("2020-01-01") + pd.to_timedelta(sleep["Days"] % 2, "D")
    table = sleep.assign(batch=dates, sites=[[1], [2]] * 90, scanner=np.nan, centre=[1, "a"] * 90)
    found = unequal_variances(mi.lm_maps("y ~ Days", table, images=responses)._solution)
    assert {one.factor: len(one.table) for one in found} == {"batch": 2, "sites": 2, "centre": 2}
