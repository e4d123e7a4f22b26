"""The pooled sandwich against n-by-n matrices, and against the exact tests that it contains."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import mixedimg as mi
from mixedimg.lmm.inference._pooled_contrast import Spread


@pytest.fixture
def even_variances(monkeypatch):
    """Leave the degrees of freedom to the design alone."""
    monkeypatch.setattr(Spread, "inflation", lambda *_: 1.0)


def dense_test(X, y, V, blocks, L, d):
    """The statistic and its degrees of freedom, as docs/methods.md defines them."""
    W = np.linalg.inv(linalg.sqrtm(V).real)
    X, y = W @ X, W @ y
    M, r = np.linalg.pinv(X.T @ X), len(L)
    root = np.linalg.inv(np.linalg.cholesky(L @ M @ L.T))
    loadings, residual = root @ L @ M @ X.T, np.eye(len(y)) - X @ M @ X.T
    own = [loadings * (blocks == block) for block in np.unique(blocks)]
    K = np.array([a @ residual * np.linalg.norm(a) / np.linalg.norm(a @ residual) for a in own])
    mean_root = linalg.sqrtm(np.einsum("ian,ibn->ab", K, K)).real
    K, departure = np.linalg.inv(mean_root) @ K, loadings @ y - root @ d
    best = np.linalg.solve((K @ y).T @ (K @ y), departure)

    def variance(a, b):
        form = (a @ K).T @ (b @ K) / np.linalg.norm(a) / np.linalg.norm(b)
        return 0.5 * np.sum((form + form.T) ** 2)

    u = np.linalg.solve(mean_root, departure)
    kept = 1 - sum(variance(u, w) for w in linalg.null_space(u[None]).T)
    return kept * departure @ best / r, 2 * kept / variance(mean_root @ best, mean_root @ best)


@pytest.mark.usefixtures("even_variances")
@pytest.mark.parametrize("hypothesis", ["Days = 8", "GRP", "GRPB = 5, GRPC, Days + z = 9"])
@pytest.mark.parametrize("case", ["plain", "weights", "serial", "families", "sites", "image covariate"])
def test_equals_the_dense_calculation(sites, responses, case, hypothesis):
    rng, table = np.random.default_rng(0), sites.assign(w=1.0 + (case == "weights") * sites["Days"] % 3)
    Y = responses + 30 * np.sin(table[["family"]].to_numpy()) + 2 * table[["Days"]].to_numpy()
    Y[:, 1:4][rng.random((180, 3)) < 0.2] = np.nan
    Y[table["Subject"] == 309, 2] = np.nan
    z = rng.normal(size=(180, 6 if case == "image covariate" else 1)) * np.ones(6)
    more = {"families": "+ (1 | family)", "sites": "+ (1 | site)"}.get(case, "")
    options = {"covariates": {"z": z}} if case == "image covariate" else {}
    table = table if options else table.assign(z=z[:, 0])
    options |= {"correlation": mi.CAR1("Days")} if case == "serial" else {}
    formula = f"y ~ Days + GRP + z + offset(2 * Days) + (1 | Subject) {more}"
    maps = mi.lmer_maps(formula, table, images=Y, weights="w", **options)
    basis, days = maps.test(hypothesis).correct("fdr").basis, table["Days"].to_numpy()

    def same(name):
        return np.equal.outer(*[table[name].to_numpy()] * 2)

    lags = np.abs(np.subtract.outer(days, days))
    V = np.diag(1 / table["w"])
    if case == "serial":
        V = same("Subject") * np.exp(-lags / np.exp(np.median(maps._solution.estimates.theta[:, -1])))
    for name in ["Subject", "family"][: 1 + (case == "families")]:
        V = V + same(name) * np.median((maps.varcorr()[f"sd_(Intercept)|{name}"] / maps.sigma) ** 2)
    given = pd.get_dummies(table["site"], dtype=float).to_numpy()[:, : 3 * (case == "sites")]
    identity = np.eye(5 + given.shape[1])
    L, d = {
        "Days = 8": (identity[[1]], [8]),
        "GRP": (identity[[2, 3]], [0, 0]),
        "GRPB = 5, GRPC, Days + z = 9": (np.array([identity[2], identity[3], identity[1] + identity[4]]), [5, 0, 9]),
    }[hypothesis]
    blocks = table["family" if case == "families" else "Subject"].to_numpy()
    for voxel, y in enumerate(Y.T):
        X = np.column_stack([days**0, days, table["GRP"] == "B", table["GRP"] == "C", z[:, voxel], given])
        rows = np.isfinite(y)
        F, df = dense_test(X[rows], (y - 2 * days)[rows], V[np.ix_(rows, rows)], blocks[rows], L, np.array(d))
        assert basis.stat[voxel] ** (2 if len(L) == 1 else 1) == pytest.approx(F, rel=1e-6)
        assert basis.df[voxel] == pytest.approx(df, rel=1e-6)
        assert basis.p[voxel] == pytest.approx(stats.f.sf(F, len(L), df), rel=1e-5)
    if len(L) == 1:
        np.testing.assert_allclose((basis.estimate - 8) / basis.se, basis.stat)


@pytest.mark.usefixtures("even_variances")
def test_a_balanced_design_gives_the_t_test_and_hotellings(sleep):
    table = sleep[sleep["Days"] < 4]
    Y = np.random.default_rng(0).normal(size=(18, 4, 20)) * np.arange(1, 5)[:, None]
    maps = mi.lmer_maps("y ~ factor(Days) + (1 | Subject)", table, images=Y.reshape(72, 20))
    paired = maps.test("factor(Days)3").correct("fdr").basis
    np.testing.assert_allclose(paired.p, stats.ttest_rel(Y[:, 3], Y[:, 0]).pvalue, rtol=1e-8)
    changes = np.moveaxis(Y[:, 1:] - Y[:, :1], 2, 0)
    T2 = np.array([18 * one.mean(axis=0) @ np.linalg.solve(np.cov(one.T), one.mean(axis=0)) for one in changes])
    joint = maps.test("factor(Days)").correct("fdr").basis
    np.testing.assert_allclose(joint.p, stats.f.sf(T2 * 15 / (17 * 3), 3, 15), rtol=1e-8)


def two_groups(sd, shared=0.0, seed=0):
    rng, group = np.random.default_rng(seed), np.repeat([0, 1], [20, 10])
    Y = np.sqrt(1 - shared) * rng.normal(size=(30, 2000)) + np.sqrt(shared) * rng.normal(size=(30, 1))
    test = mi.lm_maps("y ~ g", {"g": group}, images=Y * np.where(group, sd, 1)[:, None]).test("g")
    return np.median(test.correct("fdr").basis.df)


@pytest.mark.parametrize("sd", [1, 2, 5])
def test_two_groups_get_welchs_degrees_of_freedom_at_the_true_variances(sd):
    parts = np.array([1 / 20, sd**2 / 10])
    assert two_groups(sd) == pytest.approx(parts.sum() ** 2 / np.sum(parts**2 / [19, 9]), rel=0.03)


def test_voxels_that_repeat_each_other_do_not_pass_for_unequal_variances():
    assert np.median([two_groups(1, shared=0.8, seed=seed) for seed in range(15)]) > 0.9 * two_groups(1)


def test_a_term_with_many_small_groups_holds_its_level():
    group = np.repeat(np.arange(12), np.arange(3, 15))
    Y = np.random.default_rng(0).normal(size=(len(group), 5000))
    p = mi.lm_maps("y ~ factor(g)", {"g": group}, images=Y).test("factor(g)").correct("fdr").basis.p
    assert 0 < np.sum(p < 0.005) <= 25
