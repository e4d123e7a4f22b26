import numpy as np
import pandas as pd
import pytest

import mixedimg as mi
from validation.agreement import fit_model
from validation.catalogue import SANDWICH_MODELS
from validation.regenerate import stored

ANSWERS = stored("sandwich")


@pytest.mark.parametrize("model", SANDWICH_MODELS, ids=lambda model: model.name)
def test_equals_clubsandwich(model):
    fit, theirs = fit_model(model), ANSWERS[model.name]
    table, se = fit.coef_table("sandwich"), np.array(theirs["se"])
    np.testing.assert_allclose(table["estimate"] / se, theirs["estimate"] / se, atol=1e-4)
    np.testing.assert_allclose(table[["se", "df"]].T, [se, theirs["df"]], rtol=1e-4)
    np.testing.assert_allclose((fit.vcov("sandwich") - np.array(theirs["vcov"])) / np.outer(se, se), 0, atol=1e-4)
    for joint in theirs["joint"]:
        test = fit.test(np.eye(len(se))[joint["columns"]], ddf="sandwich")
        assert (test.stat, test.df) == pytest.approx((joint["F"], joint["df"]), rel=1e-4)


def test_two_groups_get_welchs_standard_error():
    y = np.random.default_rng(0).normal(size=30) * np.repeat([1, 3], [22, 8])
    test = mi.lm("y ~ g", {"y": y, "g": np.repeat([0, 1], [22, 8])}).test("g", ddf="sandwich")
    assert test.se == pytest.approx(np.sqrt(y[:22].var(ddof=1) / 22 + y[22:].var(ddof=1) / 8))
    assert test.method == "sandwich"


def test_each_voxel_gets_the_answer_of_its_own_rows(uneven):
    rng = np.random.default_rng(0)
    Y, z = uneven[["Reaction"]].to_numpy() + rng.normal(0, 15, (len(uneven), 3)), rng.normal(size=(len(uneven), 3))
    Y[rng.random(Y.shape) < 0.15] = np.nan
    Y[uneven["Subject"] == 308, 1] = np.nan
    formula, weights = "y ~ Days * GRP + z + (Days | Subject)", 1 + uneven["Days"] % 2
    maps = mi.lmer_maps(formula, uneven, images=Y, covariates={"z": z}, weights=weights)
    terms, pairs = maps.anova(ddf="sandwich"), maps.emmeans("GRP", ddf="sandwich").pairs()
    for voxel in range(3):
        rows = uneven.assign(y=Y[:, voxel], z=z[:, voxel], w=weights).dropna(subset="y")
        fit = mi.lmer(formula, rows, weights="w")
        np.testing.assert_allclose([t.p[voxel] for t in terms.values()], fit.anova(ddf="sandwich")["p"], rtol=1e-5)
        expected = fit.emmeans("GRP", ddf="sandwich").pairs()["p"]
        np.testing.assert_allclose([t.p[voxel] for t in pairs.values()], expected, rtol=1e-5)


def test_units_and_origins_change_nothing(uneven):
    moved = uneven.assign(Days=1000 + uneven["Days"] / 50, Reaction=1e-6 * uneven["Reaction"] + 1)
    one, other = (mi.lmer("Reaction ~ Days + GRP + (Days | Subject)", table) for table in (uneven, moved))
    pd.testing.assert_frame_equal(one.anova(ddf="sandwich"), other.anova(ddf="sandwich"), rtol=1e-5)
    assert "CR2 sandwich" in str(one.summary("sandwich"))


def test_what_a_sandwich_cannot_do(sleep, responses, tmp_path):
    with pytest.raises(mi.ModelError, match="Subject, Days link all rows"):
        mi.lmer("Reaction ~ GRP + (1 | Subject) + (1 | Days)", sleep).test("GRP", ddf="sandwich")
    with pytest.warns(mi.DataWarning, match="clusters are too few"):
        assert np.isnan(mi.lmer("Reaction ~ factor(Days) + (1 | Subject)", sleep[:60]).anova(ddf="sandwich")["p"]).all()
    mi.lmer_maps("y ~ Days + (1 | Subject)", sleep, images=responses).save(tmp_path, responses=False)
    with pytest.raises(mi.ModelError, match="saved without"):
        mi.load(tmp_path).test("Days", ddf="sandwich")
