import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import stats

import mixedimg as mi
from validation.catalogue import dataset

SLOPE = "Reaction ~ Days + (Days | Subject)"


@pytest.fixture
def groups(uneven):
    return mi.lmer("Reaction ~ Days * GRP + I(Days^2) + (Days | Subject)", uneven)


def test_blocks_hold_each_subjects_rows(sleep):
    shuffled = sleep.sample(frac=1, random_state=0)
    blocks = mi.LinearMixedModel("Reaction ~ Days + GRP + (Days | Subject)", shuffled).blocks
    own = shuffled[shuffled["Subject"] == 309]
    assert list(blocks) == sorted(set(sleep["Subject"]))
    np.testing.assert_array_equal(blocks[309].y, own["Reaction"])
    np.testing.assert_array_equal(blocks[309].U, np.c_[np.ones(10), own["Days"]])
    np.testing.assert_array_equal(blocks[309].X, np.c_[blocks[309].U, np.ones(10), np.zeros(10)])


def test_from_arrays(sleep, baseline):
    X = np.c_[np.ones(180), sleep["Days"]]
    fit = mi.LinearMixedModel.from_matrices(sleep["Reaction"].to_numpy(), X, X, list(sleep["Subject"])).fit()
    assert fit.loglik == pytest.approx(baseline.loglik)
    assert fit.test("x1 = 0").stat == pytest.approx(baseline.test("Days").stat)
    assert "group, 18" in str(fit.summary())
    with pytest.raises(mi.ModelError, match="built from a formula"):
        fit.predict(sleep)
    with pytest.raises(mi.DataError, match="numbers of rows differ"):
        mi.LinearMixedModel.from_matrices(sleep["Reaction"], X[1:], X, sleep["Subject"])
    with pytest.raises(mi.DataError, match="different indexes"):
        mi.LinearMixedModel.from_matrices(sleep["Reaction"], X, X, sleep["Subject"][::-1])


@pytest.mark.parametrize("return_type", ["matrix", "dataframe"])
def test_patsy_matrices_keep_their_names_and_terms(uneven, return_type):
    y, X = patsy.dmatrices("Reaction ~ GRP + Days", uneven, return_type=return_type)
    fit = mi.LinearMixedModel.from_matrices(y, X, patsy.dmatrix("Days", uneven), uneven["Subject"]).fit()
    same = mi.lmer("Reaction ~ GRP + Days + (Days | Subject)", uneven)
    assert list(fit.fixef().index) == ["Intercept", "GRP[T.B]", "GRP[T.C]", "Days"]
    assert fit.test("GRP[T.B] = GRP[T.C]").stat == pytest.approx(same.test("GRPB = GRPC").stat)
    pd.testing.assert_frame_equal(fit.anova(), same.anova())


def test_no_fixed_effect_at_all(sleep):
    fit = mi.lmer("Reaction ~ 0 + (1 | Subject)", sleep)
    means = sleep.groupby("Subject")["Reaction"].mean()
    assert fit.varcorr()["vcov"][0] == pytest.approx(np.mean(means**2) - fit.sigma**2 / 10, rel=1e-5)
    assert "Number of obs: 180" in str(fit.summary())


@pytest.mark.parametrize(
    "hypothesis",
    [
        "GRPB - GRPC",
        "GRPB=GRPC",
        "GRPB == GRPC",
        "2 * (GRPB - GRPC) / 2 = 0",
        {"GRPB": 1, "GRPC": -1},
        [0, 0, 1, -1, 0, 0, 0],
    ],
)
def test_ways_to_write_one_contrast(groups, hypothesis):
    test, L = groups.test(hypothesis), np.array([0, 0, 1, -1, 0, 0, 0])
    assert (test.kind, test.num_df) == ("t", 1)
    assert (test.estimate, test.se) == pytest.approx((L @ groups.fixef(), np.sqrt(L @ groups.vcov() @ L)))
    assert test.p == pytest.approx(2 * stats.t.sf(abs(test.stat), test.df))
    assert test.neg_log10_p == pytest.approx(-np.log10(test.p))
    assert test.z == pytest.approx(np.sign(test.estimate) * stats.norm.isf(test.p / 2))


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger", "mlarge"])
def test_ways_to_write_a_joint_test(groups, ddf):
    expected = groups.test("Days:GRP", ddf=ddf)
    assert (expected.kind, expected.num_df) == ("F", 2)
    assert expected.p == pytest.approx(stats.f.sf(expected.stat, 2, expected.df))
    for hypothesis in (
        "GRP : Days",
        "Days:GRPB = 0, Days:GRPC = 0",
        ["Days:GRPB", "Days:GRPC"],
        np.eye(7)[5:],
        np.eye(7)[[5, 6, 5, 6]],
    ):
        found = groups.test(hypothesis, ddf=ddf)
        assert (found.stat, found.num_df, found.df) == pytest.approx((expected.stat, 2, expected.df))


def test_names_with_brackets_and_right_sides(groups):
    beta, test = groups.fixef(), groups.test("(Intercept) + 1e1*I(Days^2) = 250")
    assert test.estimate == pytest.approx(beta["(Intercept)"] + 10 * beta["I(Days^2)"])
    assert test.stat == pytest.approx((test.estimate - 250) / test.se)
    assert groups.test(np.eye(7)[:2], beta[:2]).stat == pytest.approx(0, abs=1e-12)
    assert groups.test("Days", ddf="mlarge").df == 17


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("GRPD", "no coefficient 'GRPD'"),
        ("GRPB2 = 0", "no coefficient 'GRPB2'"),
        ("GRPA - GRPB", "no coefficient 'GRPA'"),
        ("GRP = 0", "an equation needs coefficients"),
        ("GRPB * GRPC = 0", "linear equations"),
        ("GRPB / 0", "Cannot read|finite"),
        ("GRPB = 0, GRPB = 1", "contradict"),
        ("", "linear equations"),
        ([1, 0], "each of the 7 coefficients"),
        (np.zeros(7), "a weight on at least one"),
        ({"Dayz": 1}, "Did you mean 'Days'"),
    ],
)
def test_bad_hypotheses(groups, hypothesis, message):
    with pytest.raises(mi.FormulaError, match=message):
        groups.test(hypothesis)


def test_bad_options(sleep, baseline):
    for call, message in [
        (lambda: baseline.test("Days", ddf="kr"), "ddf must be one of"),
        (lambda: mi.lmer(SLOPE, sleep, reml=False).coef_table("Kenward-Roger"), "needs a REML fit"),
        (lambda: mi.lmer(SLOPE, sleep, method="bobyqa"), "method must be one of"),
        (lambda: mi.lmer(SLOPE, sleep, reml="no"), "True or False"),
        (lambda: mi.lmer(SLOPE, sleep, tol=0), "positive"),
        (lambda: mi.lmer(SLOPE, sleep, method="em", correlation=mi.CAR1("Days")), "no update"),
        (lambda: mi.lmer(SLOPE, sleep, correlation="ar1"), "like CAR1"),
        (lambda: mi.lm(SLOPE, sleep), "use lmer"),
        (lambda: baseline.confint(95), "between 0 and 1"),
        (lambda: baseline.anova(4), "type must be"),
        (lambda: baseline.simulate(0), "positive whole number"),
        (lambda: baseline.simulate(seed=-1), "seed must be"),
        (lambda: baseline.icc("GRP"), "no grouping factor"),
    ]:
        with pytest.raises(mi.MixedimgError, match=message):
            call()


def test_wald_intervals_invert_the_test(groups):
    for name, limits in groups.confint(0.9, ddf="kenward-roger").iterrows():
        assert [groups.test(name, limit, ddf="kenward-roger").p for limit in limits] == pytest.approx([0.1, 0.1])


def test_prediction_for_known_and_new_subjects(sleep):
    fit = mi.lmer("Reaction ~ ns(Days, 2) + relevel(GRP, 'C') + I(Days^2 - mean(Days^2)) + (Days | Subject)", sleep)
    some = sleep.iloc[[15, 3]]
    pd.testing.assert_series_equal(fit.predict(some), fit.fitted()[some.index], check_names=False)
    pd.testing.assert_series_equal(fit.predict(some.astype({"Subject": str})), fit.predict(some))
    population = fit.predict(some.drop(columns="Subject"), random=False)
    pd.testing.assert_series_equal(fit.predict(some.assign(Subject="new")), population)
    pd.testing.assert_series_equal(fit.predict(random=False)[some.index], population)
    np.testing.assert_allclose(fit.fitted() + fit.resid(), sleep["Reaction"])
    assert fit.predict(some.assign(Days=[np.nan, 1]), interval="prediction").isna().all(axis=1).tolist() == [
        True,
        False,
    ]
    with pytest.raises(mi.DataError, match="'Z'"):
        fit.predict(some.assign(GRP="Z"))
    with pytest.raises(mi.FormulaError, match="no column 'Subject'"):
        fit.predict(some.drop(columns="Subject"))


def test_prediction_in_an_empty_cell_is_nan(sleep):
    with pytest.warns(mi.RankWarning):
        fit = mi.lmer("Reaction ~ GRP * ph + (1 | Subject)", sleep.query("GRP != 'B' or ph == 'early'"))
    with pytest.warns(mi.DataWarning, match="cannot estimate 1 new row"):
        assert fit.predict({"GRP": ["B", "B"], "ph": ["early", "late"]}, random=False).isna().tolist() == [False, True]
    with pytest.warns(mi.DataWarning, match="cannot estimate B, which"):
        means = fit.emmeans("GRP")
    assert means.table["estimate"].isna().tolist() == [False, True, False]
    with pytest.warns(mi.DataWarning, match="cannot estimate A - B"):
        assert means.pairs()["p"].isna().tolist() == [True, False, True]


def test_a_result_does_not_change(sleep):
    fit = mi.lmer(SLOPE, sleep)
    before = str(fit.summary()), fit.emmeans().table.to_dict()
    sleep.loc[:, ["Days", "Reaction"]] = 0
    for frame in (fit.fixef(), fit.vcov(), fit.ranef()["Subject"], fit.resid()):
        frame.iloc[:] = 0.0
    with pytest.raises(AttributeError):
        fit.sigma = 1
    assert (str(fit.summary()), fit.emmeans().table.to_dict()) == before


def test_summary_reads_like_lmertest(baseline):
    lines = [" ".join(line.split()) for line in str(baseline.summary()).splitlines()]
    for line in (
        "REML criterion at convergence: 1743.6283",
        "Days 35.072 5.9221 0.07",
        "Days 10.4673 1.54579 17.00 6.771 3.26e-06 ***",
    ):
        assert line in lines


def test_users_text_stays_text_in_html(sleep):
    fit = mi.lmer("Reaction ~ GRP + (1 | Subject)", sleep.replace({"GRP": {"B": "z<b>A&B</b>"}}))
    page = fit.summary()._repr_html_()
    assert "&lt;b&gt;A&amp;B&lt;/b&gt;" in page
    assert "<b>" not in page


def test_bootstrap_intervals_match_exact_theory_in_a_balanced_design():
    fit = mi.lmer("travel ~ 1 + (1 | Rail)", dataset("Rail"))
    limits = fit.confint(method="bootstrap", resamples=20_000, seed=1)
    np.testing.assert_allclose(
        limits.loc["sigma"], fit.sigma * np.sqrt(stats.chi2.ppf([0.025, 0.975], 12) / 12), rtol=0.02
    )
    mean = fit.test("(Intercept)")
    np.testing.assert_allclose(
        limits.loc["(Intercept)"], stats.norm.interval(0.95, mean.estimate, mean.se), atol=0.06 * mean.se
    )
    pd.testing.assert_frame_equal(*(fit.confint(method="bootstrap", resamples=50, seed=3) for _ in range(2)))


def test_profile_intervals_reach_the_boundary_and_ignore_origins(sleep, baseline):
    assert mi.lmer("Yield ~ 1 + (1 | Batch)", dataset("Dyestuff2")).confint(method="profile").iloc[0, 0] == 0
    shifted = mi.lmer(SLOPE, sleep.assign(Days=sleep["Days"] + 70)).confint(method="profile")
    same = ["sd_Days|Subject", "sigma", "Days"]
    pd.testing.assert_frame_equal(shifted.loc[same], baseline.confint(method="profile").loc[same], rtol=1e-4)


def test_a_serial_correlation_ignores_the_unit_of_time_and_may_be_zero(uneven):
    formula = "Reaction ~ Days + (1 | Subject)"
    days, hours = (
        mi.lmer(formula, uneven.assign(t=uneven["Days"] * k + 500), correlation=mi.CAR1("t", "Subject"))
        for k in (1, 24)
    )
    assert (hours.loglik, hours.phi**24) == pytest.approx((days.loglik, days.phi), rel=1e-6)
    limits = days.confint(method="profile").loc["phi"]
    assert 0 < limits["lower"] < days.phi < limits["upper"] <= 1
    zigzag = uneven.assign(Reaction=uneven["Reaction"] + 60 * (uneven["Days"] % 2))
    serial, plain = mi.lmer(formula, zigzag, correlation=mi.CAR1("Days")), mi.lmer(formula, zigzag)
    assert (serial.phi, serial.converged, plain.phi) == (0, True, None)
    pd.testing.assert_frame_equal(serial.coef_table(), plain.coef_table(), rtol=1e-4)


def test_icc_by_factor():
    fit = mi.lmer("strength ~ 1 + (1 | batch/cask)", dataset("Pastes"))
    share = fit.varcorr().set_index("grp")["vcov"] / fit.varcorr()["vcov"].sum()
    assert (fit.icc("batch"), fit.icc("cask:batch")) == pytest.approx((share["batch"], share["cask:batch"]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.emmeans("Grp"), "Did you mean 'GRP'"),
        (lambda fit: fit.emmeans("GRP", by="GRP"), "named twice"),
        (lambda fit: fit.emmeans("GRP", at={"GRP": ["Z"]}), "'Z'"),
        (lambda fit: fit.emmeans("GRP", at={"Days": []}), "one or more"),
        (lambda fit: fit.emmeans("Days").pairs(), "only one mean"),
        (lambda fit: fit.emmeans("GRP").pairs("hommel"), "adjust must be"),
        (lambda fit: fit.emtrends("Days", "GRP"), "has no slope"),
    ],
)
def test_bad_requests_for_means(groups, call, message):
    with pytest.raises(mi.MixedimgError, match=message):
        call(groups)


def test_slopes_of_a_curve_are_its_derivative(groups):
    slopes = groups.emtrends("GRP", "Days", at={"Days": 3})
    assert slopes.table.loc["B", "estimate"] == pytest.approx(
        groups.test("Days + Days:GRPB + 6 * I(Days^2)").estimate, rel=1e-8
    )
    assert slopes.pairs("none").loc["A - B", "t"] == pytest.approx(-groups.test("Days:GRPB").stat, rel=1e-8)
