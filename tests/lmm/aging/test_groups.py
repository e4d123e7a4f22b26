"""`regress_ranef` tests each subject's own effect."""

import numpy as np
import pytest
from scipy import stats

import mixedimg as mi
from validation.battery.studies import draw_study

FORMULA = "y ~ years + (years | subject)"


def responses(study, count):
    """Levels and slopes correlate, and the groups differ in level alone."""
    level, other = np.moveaxis(study.subject_noise(2, count)[study.codes], 1, 0)
    second, years = (study.table[["group"]] == "b").to_numpy(), study.table[["years"]].to_numpy()
    return 3 * (level + second) + 0.3 * (level + other) * years + study.scan_noise(count)


def own_slopes(table):
    return table.groupby("subject")[["years", "y"]].apply(lambda rows: np.polyfit(rows["years"], rows["y"], 1)[0])


def test_a_balanced_study_gives_welchs_statistic_on_the_subjects_slopes(sleep):
    table = sleep.rename(columns={"Subject": "subject", "Days": "years"}).assign(group=np.arange(180) // 90 == 1)
    rng = np.random.default_rng(0)
    spread = np.where(np.arange(18) < 9, 1, 3)
    table["y"] = np.repeat(spread * rng.normal(size=18), 10) * table["years"] + np.tile(rng.normal(size=10), 18)
    table["y"] += np.repeat(rng.normal(size=18), 10)
    test, slopes = mi.lmer(FORMULA, table).regress_ranef("group", "years").test("groupTRUE"), own_slopes(table)
    expected = stats.ttest_ind(slopes[9:], slopes[:9], equal_var=False)
    assert test.estimate == pytest.approx(slopes[9:].mean() - slopes[:9].mean(), rel=1e-5)
    assert test.stat == pytest.approx(expected.statistic, rel=1e-5)


def test_the_responses_are_the_least_squares_slopes_less_the_populations():
    study = draw_study("ordinary", 0)
    table = study.table.assign(y=responses(study, 1)[:, 0])
    fit = mi.lmer(FORMULA, table)
    found = fit.regress_ranef("group", "years")
    np.testing.assert_allclose(found.fitted() + found.resid(), own_slopes(table) - fit.fixef()["years"], atol=1e-5)


@pytest.mark.parametrize("kind", ["ordinary", "unequal variances", "scattered gaps"])
def test_a_difference_in_level_is_no_difference_in_slope(kind):
    study = draw_study(kind, 0)
    Y = study.spoil(responses(study, 1500))
    assert (
        0.025
        < np.nanmean(
            mi.lmer_maps(FORMULA, study.table, images=Y).regress_ranef("group", "years").test("group").p < 0.05
        )
        < 0.07
    )


def test_a_difference_in_slope_is_found_at_its_size():
    study = draw_study("ordinary", 0)
    Y = responses(study, 200) + (study.table[["group"]] == "b").to_numpy() * study.table[["years"]].to_numpy()
    test = mi.lmer_maps(FORMULA, study.table, images=Y).regress_ranef("group", "years").test("groupb")
    assert test.estimate.mean() == pytest.approx(1, abs=0.05)
    assert np.mean(test.p < 0.05) > 0.95


def test_subjects_with_one_visit_have_no_slope_but_a_level():
    study = draw_study("unequal visits", 0)
    table, once = study.table.assign(y=responses(study, 1)[:, 0]), np.sum(np.bincount(study.codes) == 1)
    with pytest.warns(mi.MissingDataWarning, match=f"Left out {once} levels of subject"):
        assert mi.lmer(FORMULA, table).regress_ranef("group", "years").nobs == 60 - once
    assert mi.lmer("y ~ years + (1 | subject)", table).regress_ranef("group").nobs == 60


def test_sites_are_removed_from_subjects_and_can_be_regressed_themselves(table, tmp_path):
    table = table.assign(north=table["site"] < 3, FA=table["FA"] + 100 * table["site"])
    fit = mi.lmer("FA ~ Age + (1 | subject) + (1 | site)", table)
    assert fit.regress_ranef("sex").sigma < 10
    sites = fit.regress_ranef("north", group="site")
    assert sites.fixef()["northTRUE"] == pytest.approx(-300, abs=15)
    sites.save(tmp_path)
    assert mi.load(tmp_path).test("north").p == sites.test("north").p
