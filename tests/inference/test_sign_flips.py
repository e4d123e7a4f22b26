"""The flipped scores against a dense calculation from a separate fit of the null model."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedimg as mi


def dense_covariance(fit, table, weights):
    time, same = table["Days"].to_numpy(float), np.equal.outer(*[table["Subject"].to_numpy()] * 2)
    V = same * fit.phi ** np.abs(np.subtract.outer(time, time)) if fit.phi is not None else np.eye(len(table))
    V = V * fit.sigma**2 / np.sqrt(np.outer(weights, weights))
    for group, a, b, value, _ in fit.varcorr().iloc[:-1].itertuples(index=False):
        u, v = (time if name == "Days" else np.ones(len(table)) for name in (a, a if pd.isna(b) else b))
        shared = np.equal.outer(*[table[group].to_numpy()] * 2)
        V = V + value * shared * (np.outer(u, v) + (0 if pd.isna(b) else np.outer(v, u)))
    return V


def dense_length(V, X0, X1, y, signs):
    """The standardised flipped score of Hemerik, Goeman and Finos, with whole blocks flipped."""
    inverse = np.linalg.inv(V)
    P = inverse - inverse @ X0 @ np.linalg.pinv(X0.T @ inverse @ X0) @ X0.T @ inverse
    flipped = signs[:, None] * (V @ P @ X1)
    score = flipped.T @ P @ y
    length = np.sqrt(score @ np.linalg.solve(flipped.T @ P @ flipped, score))
    return length * (np.sign(score[0]) if len(score) == 1 else 1.0)


def normal_score(length, r, df):
    return np.sign(length) * stats.norm.isf(0.5 * stats.beta.sf(length**2 / (df + r), r / 2, df / 2))


CASES = {
    "slope": ("(Days | Subject)", {}),
    "weights": ("(1 | Subject)", {"weights": "w"}),
    "serial": ("(1 | Subject)", {"correlation": mi.CAR1("Days"), "weights": "w"}),
    "nested": ("(1 | family) + (1 | Subject)", {}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("hypothesis", "null", "shift"), [("Days = 8", "GRP + offset(8 * Days)", 8), ("GRP", "Days", 0)]
)
def test_every_flip_equals_the_dense_standardised_score(sleep, responses, case, hypothesis, null, shift):
    (random, options), subject = CASES[case], sleep["Subject"].factorize()[0]
    table = sleep.assign(family=subject // 2, w=1 + sleep["Days"] % 3)
    keep = subject < (18 if case == "nested" else 9)
    table, Y = table[keep], responses[keep, :2] + 30 * np.sin(subject[keep, None] // 2)
    Y[[3, 4, 10, 29], 1] = np.nan
    test = mi.lmer_maps(f"y ~ Days + GRP + {random}", table, images=Y, **options).test(hypothesis)
    flips = test._evidence.source.resampler
    assert flips.n_resamples(5000) == 511
    found = np.vstack([flips.observed, flips.draw(slice(0, 511), 5000, 0)])
    for voxel, y in enumerate(Y.T):
        rows = table.assign(y=y).dropna(subset="y")
        fit = mi.lmer(f"y ~ {null} + {random}", rows, **options)
        V = dense_covariance(fit, rows, rows["w"].to_numpy() if "weights" in options else np.ones(len(rows)))
        days, groups = rows[["Days"]].to_numpy(float), pd.get_dummies(rows["GRP"], dtype=float).to_numpy()
        X0, X1 = (groups, days) if shift else (np.hstack([days, days**0]), groups[:, 1:])
        blocks = rows["family" if case == "nested" else "Subject"].factorize()[0]
        for number in (0, 1, 77, 300, 511):
            signs = (1 - 2 * (number >> np.arange(9) & 1))[blocks]
            length = dense_length(V, X0, X1, rows["y"].to_numpy() - shift * days[:, 0], signs)
            assert found[number, voxel] == pytest.approx(normal_score(length, X1.shape[1], flips.df), abs=3e-4)


def test_for_one_mean_it_is_the_exact_sign_flip_t_test():
    Y = np.random.default_rng(0).normal(0.9, 1, (8, 30))
    corrected = mi.lm_maps("y ~ 1", {"id": range(8)}, images=Y).test("(Intercept)").correct("max")
    signs = np.array(list(itertools.product([1, -1], repeat=8)))
    t = np.abs(stats.ttest_1samp(signs[:, :, None] * Y, 0, axis=1).statistic)
    np.testing.assert_allclose(corrected.p, np.mean(t.max(axis=1)[:, None] >= t[0] - 1e-9, axis=0))
    np.testing.assert_allclose(corrected.stat, corrected.test.z, atol=1e-3)
    assert "all 256 sign flips of the scores of 8 observations" in corrected.description


@pytest.mark.parametrize("hypothesis", ["Days", "GRP"])
def test_given_factors_are_flipped_like_fixed_ones_and_their_effects_change_nothing(sites, responses, hypothesis):
    def flips(formula, Y):
        Y = np.where(np.arange(Y.size).reshape(Y.shape) % 23 == 0, np.nan, Y)
        test = mi.lmer_maps(formula, sites, images=Y, covariates={"z": np.cos(responses)}).test(hypothesis)
        resampler = replace(test._evidence.source.resampler, df=20.0)
        return np.vstack([resampler.observed, resampler.draw(slice(0, 20), 20, 0)])

    shifts = 50 * np.sin(sites[["site"]].to_numpy()) + 30 * np.cos(sites[["machine"]].to_numpy())
    given = flips("y ~ Days + GRP + z + (1 | Subject) + (1 | site) + (1 | machine)", responses + shifts)
    fixed = flips("y ~ Days + GRP + z + factor(site) + factor(machine) + (1 | Subject)", responses)
    np.testing.assert_allclose(given, fixed, atol=1e-3)
