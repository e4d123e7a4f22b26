import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedimg as mi
from mixedimg.maps._checks import _slope_test, missing_slopes, unequal_variances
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


def test_a_missing_slope_is_found_and_no_other(tmp_path):
    lacking, right = (study(f"y ~ Age + GRP + PLV + ({r} | subject)", slope_sd=0.008) for r in ("1", "Age"))
    assert "Age" in [one.term for one in missing_slopes(lacking._solution) if one.notable]
    ((term, share, notable),) = missing_slopes(right._solution)
    assert (term, notable, share) == ("PLV", False, pytest.approx(0.05, abs=0.04))
    assert "slope of Age seems to be missing" in lacking.report(tmp_path / "r.html", []).read_text(encoding="utf-8")


def test_the_test_of_slopes_is_that_of_a_line_for_each_subject(uneven):
    Y = uneven[["Reaction"]].to_numpy(copy=True)
    Y[[0, 1, 20]] = np.nan
    solution = mi.lmer_maps("y ~ Days + (1 | Subject)", uneven, images=Y)._solution
    log_p = _slope_test(solution.design.groupings[0], uneven[["Days"]].to_numpy(float), solution.chunk(np.arange(1)))[0]
    rows = uneven.assign(y=Y[:, 0] - solution.estimates.beta[0, 1] * uneven["Days"]).dropna(subset="y")
    groups = [own for _, own in rows.groupby("Subject") if len(own) > 1]
    flat, sloped = (
        sum(np.sum((own["y"] - np.polyval(np.polyfit(own["Days"], own["y"], k), own["Days"])) ** 2) for own in groups)
        for k in (0, 1)
    )
    df = len(groups) - 1, sum(len(own) - 2 for own in groups)
    assert log_p[0] == pytest.approx(stats.f.logsf((flat - sloped) / df[0] / (sloped / df[1]), *df))


def test_two_scans_cannot_show_a_slope(sleep, responses):
    rows = (sleep["Days"] < 2).to_numpy()
    (found,) = missing_slopes(mi.lmer_maps("y ~ Days + (1 | Subject)", sleep[rows], images=responses[rows])._solution)
    assert (np.isnan(found.share), found.notable) == (True, False)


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
