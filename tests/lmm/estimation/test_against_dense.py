"""Every statistic that R cannot check, against n-by-n textbook formulas."""

import numpy as np
import pandas as pd
import pytest

import mixedimg as mi
from validation.dense import Dense, SlopeCriterion, deviance, random_part
from validation.studies import FORMULA, cohort, fixed_matrix, responses

KINDS = ["slope", "crossed", "nested", "serial", "serial and crossed"]


def symmetric(a, b, c):
    return np.array([[a, c], [c, b]])


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    """A weighted, unbalanced study with single-scan subjects; our fit; and the same model in dense form."""
    kind, rng = request.param, np.random.default_rng(5)
    subject = np.repeat(np.arange(40), np.resize([1, 4, 6, 3, 7], 40))
    n = len(subject)
    table = pd.DataFrame(
        {"id": subject, "t": rng.uniform(0, 5, n), "g": np.array(list("abc"))[subject % 3], "w": rng.uniform(0.5, 2, n)}
    )
    table["site"] = subject // 5 if kind == "nested" else rng.integers(0, 8, n)
    U, root = np.column_stack([np.ones(n), table["t"]]), 1 / np.sqrt(table["w"].to_numpy())
    lags = np.abs(np.subtract.outer(U[:, 1], U[:, 1]))
    sites, serial = kind in ("crossed", "nested", "serial and crossed"), "serial" in kind

    def covariance(at):
        C = at[-1] ** lags * np.equal.outer(subject, subject) if serial else np.eye(n)
        V = random_part(U, subject, symmetric(*at[:3])) + at[6 if sites else 3] * C * np.outer(root, root)
        return V + random_part(U, table["site"], symmetric(*at[3:6])) if sites else V

    truth = [4, 1, 0.5] + [3, 0.8, -0.3] * sites + [1] + [0.2] * serial
    table["y"] = np.linalg.cholesky(covariance(truth)) @ rng.normal(size=n) + table["t"]
    formula = "y ~ t + g + (t | id)" + " + (t | site)" * sites
    fit = mi.lmer(formula, table, weights="w", correlation=mi.CAR1("t") if serial else None)
    assert not fit.singular
    X = np.column_stack([U, table["g"] == "b", table["g"] == "c"])
    estimate = np.array([*fit.varcorr()["vcov"], *[fit.phi] * serial])
    return fit, Dense(table["y"].to_numpy(), X, covariance, estimate), table


def test_the_fit_is_a_stationary_point_of_the_dense_likelihood(case):
    fit, dense, _ = case
    assert -2 * fit.loglik == pytest.approx(deviance(dense.y, dense.X, dense.covariance(dense.estimate)), abs=1e-8)
    np.testing.assert_allclose(dense.gradient(dense.estimate) * dense.estimate, 0, atol=2e-4)
    np.testing.assert_allclose(fit.fixef(), dense.beta(), rtol=1e-8)
    np.testing.assert_allclose(fit.vcov(), dense.vcov(), rtol=1e-8)


def test_satterthwaite(case):
    fit, dense, _ = case
    np.testing.assert_allclose(fit.coef_table()["df"], dense.satterthwaite(), rtol=1e-4)


@pytest.mark.parametrize("rows", [[1], [2, 3], [1, 2, 3]])
def test_kenward_roger(case, rows):
    fit, dense, _ = case
    adjusted, F, df = dense.kenward_roger(np.eye(4)[rows])
    test = fit.test(np.eye(4)[rows], ddf="kenward-roger")
    np.testing.assert_allclose(fit.vcov("kenward-roger"), adjusted, rtol=1e-6)
    assert (test.stat ** (2 if test.kind == "t" else 1), test.df) == pytest.approx((F, df), rel=1e-6)


def test_blups_and_their_covariances_follow_equations_17_and_26(case):
    fit, dense, table = case
    P, inverse = dense.projector(), np.linalg.inv(dense.covariance(dense.estimate))
    for position, (name, effects) in enumerate(fit.ranef().items()):
        D, full, given = (
            symmetric(*dense.estimate[3 * position :][:3]),
            fit.ranef_cov()[name],
            fit.ranef_cov(given_beta=True)[name],
        )
        for level in effects.index:
            U = dense.X[:, :2] * (table[[name]].to_numpy() == level)
            np.testing.assert_allclose(effects.loc[level], D @ U.T @ P @ dense.y, rtol=1e-7, atol=1e-10)
            np.testing.assert_allclose(full.loc[level], D - D @ U.T @ P @ U @ D, rtol=1e-7)
            np.testing.assert_allclose(given.loc[level], D - D @ U.T @ inverse @ U @ D, rtol=1e-7)


def test_prediction_errors_are_those_of_kriging(case):
    fit, dense, table = case
    new = pd.DataFrame({"id": [0, 7, 99, 99], "site": [2, 99, 3, 99], "t": [1.0, 6, 2, 3], "g": list("abca")})
    x = np.column_stack([np.ones(4), new["t"], new["g"] == "b", new["g"] == "c"])
    prior, known, v = np.zeros(4), np.zeros(4), np.zeros((4, len(table)))
    for position, name in enumerate(fit.ranef()):
        D = symmetric(*dense.estimate[3 * position :][:3])
        own = np.sum(x[:, :2] @ D * x[:, :2], axis=1)
        prior, known = prior + own, known + own * (new[name] != 99)
        v += x[:, :2] @ D @ dense.X[:, :2].T * np.equal.outer(new[name].to_numpy(), table[name].to_numpy())
    inverse = np.linalg.inv(dense.covariance(dense.estimate))
    gap = x - v @ inverse @ dense.X
    learnt = np.sum(gap @ dense.vcov() * gap, axis=1) - np.sum(v @ inverse * v, axis=1)
    mean, observation = (
        fit.predict(new, interval="confidence"),
        fit.predict(new, interval="prediction", weights=[2] * 4),
    )
    np.testing.assert_allclose(mean["fit"], x @ dense.beta() + v @ dense.projector() @ dense.y, rtol=1e-7)
    np.testing.assert_allclose(mean["se"] ** 2, known + learnt, rtol=1e-7)
    np.testing.assert_allclose(observation["se"] ** 2, prior + learnt + fit.sigma**2 / 2, rtol=1e-7)
    assert mean["df"][3] == pytest.approx(fit.test(x[3]).df, rel=1e-4)


def test_simulated_responses_have_the_fitted_mean_and_covariance(case):
    fit, dense, _ = case
    draws = fit.simulate(20_000, seed=0).to_numpy()
    white = np.linalg.solve(
        np.linalg.cholesky(dense.covariance(dense.estimate)), draws - (dense.X @ dense.beta())[:, None]
    )
    assert np.abs(white @ white.T / 20_000 - np.eye(len(white))).max() < 5.5 * np.sqrt(2 / 20_000)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(20_000)


def test_a_large_crossed_factor_takes_the_lapack_path():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.integers(0, 90, 500), "b": rng.integers(0, 60, 500), "x": rng.normal(size=500)})
    table["y"] = rng.normal(size=90)[table["a"]] + rng.normal(size=60)[table["b"]] + rng.normal(size=500)
    fit, X = mi.lmer("y ~ x + (1 | a) + (1 | b)", table), np.column_stack([np.ones(500), table["x"]])
    parts = np.array([np.equal.outer(table[name].to_numpy(), table[name].to_numpy()) for name in "ab"] + [np.eye(500)])
    dense = Dense(table["y"].to_numpy(), X, lambda at: np.tensordot(at, parts, 1), fit.varcorr()["vcov"].to_numpy())
    assert -2 * fit.loglik == pytest.approx(deviance(dense.y, X, dense.covariance(dense.estimate)), abs=1e-8)
    assert fit.test("(Intercept)", ddf="kenward-roger").df == pytest.approx(
        dense.kenward_roger(np.eye(2)[:1])[2], rel=1e-6
    )


@pytest.mark.parametrize("reml", [True, False])
def test_an_em_step_is_equation_22c(uneven, reml):
    with pytest.warns(mi.ConvergenceWarning):
        before, after = (
            mi.lmer("Reaction ~ Days + (Days | Subject)", uneven, reml=reml, method="em", max_iter=k) for k in (2, 3)
        )
    X, y, D = (
        np.column_stack([np.ones(len(uneven)), uneven["Days"]]),
        uneven["Reaction"].to_numpy(),
        symmetric(*before.varcorr()["vcov"][:3]),
    )
    V = random_part(X, uneven["Subject"], D) + before.sigma**2 * np.eye(len(y))
    P = Dense(y, X, lambda _: V, np.ones(1)).projector()
    updated = np.zeros((2, 2))
    for subject in set(uneven["Subject"]):
        U = X * (uneven[["Subject"]].to_numpy() == subject)
        gamma = D @ U.T @ P @ y
        updated += (np.outer(gamma, gamma) + D - D @ U.T @ (P if reml else np.linalg.inv(V)) @ U @ D) / 18
    np.testing.assert_allclose(
        symmetric(*after.varcorr()["vcov"][:3]) / after.sigma**2, updated / before.sigma**2, rtol=1e-8
    )
    assert not after.converged
    assert "NOT converge" in str(after.summary())


@pytest.mark.parametrize("random", ["(Days | Subject)", "(Days || Subject)", "(1 | Subject) + (1 | Days)"])
def test_em_reaches_the_same_optimum(uneven, random):
    newton, em = (mi.lmer(f"Reaction ~ Days + {random}", uneven, method=m, tol=1e-10) for m in ("em-newton", "em"))
    assert em.loglik == pytest.approx(newton.loglik, abs=1e-4)
    pd.testing.assert_frame_equal(em.coef_table().iloc[:, :4], newton.coef_table().iloc[:, :4], rtol=5e-3)


@pytest.mark.parametrize("n_subjects", [15, 176])
def test_no_independent_search_finds_a_better_optimum(n_subjects):
    table, rng = cohort(n_subjects), np.random.default_rng(0)
    Y, X = responses(table, 40), fixed_matrix(table)
    search = SlopeCriterion(X, table["Age"].to_numpy(), table["subject"].to_numpy())
    V = random_part(search.U, table["subject"], np.array([[4, 2], [2, 1.25]])) + np.eye(len(table))
    assert search.of(Y[:, 0])(np.array([2, 1, 0.5]))[0] == pytest.approx(deviance(Y[:, 0], X, V, profiled=True))
    ours = -2 * mi.lmer_maps(FORMULA, table, images=Y).loglik
    np.testing.assert_allclose(ours, [search.best(y, rng) for y in Y.T], atol=1e-3, rtol=0)
