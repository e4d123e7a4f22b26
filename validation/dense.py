"""The mixed model by its textbook formulas, with n-by-n matrices. It shares no code with the package."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

Matrix = np.ndarray


def random_part(U: Matrix, groups: Sequence[object], D: Matrix) -> Matrix:
    """The covariance that one factor's random effects give the rows."""
    return U @ D @ U.T * np.equal.outer(np.asarray(groups), np.asarray(groups))


def deviance(y: Matrix, X: Matrix, V: Matrix, reml: bool = True, profiled: bool = False) -> float:
    """Minus twice the log-likelihood at the best beta, and if ``profiled`` at the best multiple of ``V``."""
    root = np.linalg.cholesky(V)
    R = np.linalg.qr(np.linalg.solve(root, np.column_stack([X, y])), mode="r")
    df, rss = len(y) - reml * X.shape[1], R[-1, -1] ** 2
    log_dets = 2 * np.log(np.diag(root)).sum() + reml * np.log(np.diag(R)[:-1] ** 2).sum()
    return float(log_dets + df * np.log(2 * np.pi) + (df * (1 + np.log(rss / df)) if profiled else rss))


def _slopes(function: Callable[[Matrix], Matrix], at: Matrix, step: float) -> Matrix:
    """Central differences of fourth order, with the parameter on the first axis."""
    shifts = step * np.diag(np.abs(at))
    return np.array(
        [
            (8 * (function(at + h) - function(at - h)) - function(at + 2 * h) + function(at - 2 * h)) / (12 * h.sum())
            for h in shifts
        ]
    )


@dataclass
class Dense:
    """A fitted model: ``covariance`` gives V for any parameters, and none of ``estimate`` is zero."""

    y: Matrix
    X: Matrix
    covariance: Callable[[Matrix], Matrix]
    estimate: Matrix

    def vcov(self, parameters: Matrix | None = None) -> Matrix:
        """The covariance of beta."""
        V = self.covariance(self.estimate if parameters is None else parameters)
        return np.linalg.inv(self.X.T @ np.linalg.solve(V, self.X))

    def beta(self) -> Matrix:
        """The generalised least-squares estimate."""
        return self.vcov() @ self.X.T @ np.linalg.solve(self.covariance(self.estimate), self.y)

    def projector(self) -> Matrix:
        """``P``, for which ``y'P y`` is the residual sum of squares."""
        inverse = np.linalg.inv(self.covariance(self.estimate))
        return inverse - inverse @ self.X @ self.vcov() @ self.X.T @ inverse

    def gradient(self, parameters: Matrix, reml: bool = True) -> Matrix:
        """Of the deviance."""
        return _slopes(lambda at: np.array(deviance(self.y, self.X, self.covariance(at), reml)), parameters, 1e-3)

    def satterthwaite(self, reml: bool = True) -> Matrix:
        """The degrees of freedom of each coefficient, from numerical derivatives."""
        hessian = _slopes(lambda at: self.gradient(at, reml), self.estimate, 1e-3)
        g = _slopes(lambda at: np.diag(self.vcov(at)), self.estimate, 1e-3)
        return np.diag(self.vcov()) ** 2 / np.sum(g * np.linalg.solve(hessian, g), axis=0)

    def kenward_roger(self, L: Matrix) -> tuple[Matrix, float, float]:
        """The adjusted covariance, and the scaled F of ``L beta = 0`` with its df (Kenward and Roger 1997)."""
        inverse, Phi, P_y = np.linalg.inv(self.covariance(self.estimate)), self.vcov(), self.projector()
        G, VX = _slopes(self.covariance, self.estimate, 1e-3), inverse @ self.X
        W = 2 * np.linalg.inv([[np.trace(P_y @ a @ P_y @ b) for b in G] for a in G])
        P, pairs = [-VX.T @ a @ VX for a in G], list(np.ndindex(W.shape))
        adjusted = (
            Phi
            + 2 * Phi @ sum(W[i, j] * (VX.T @ G[i] @ inverse @ G[j] @ VX - P[i] @ Phi @ P[j]) for i, j in pairs) @ Phi
        )
        rank, Theta = len(L), L.T @ np.linalg.solve(L @ Phi @ L.T, L)
        M = [Theta @ Phi @ a @ Phi for a in P]
        A1 = sum(W[i, j] * np.trace(M[i]) * np.trace(M[j]) for i, j in pairs)
        A2 = sum(W[i, j] * np.trace(M[i] @ M[j]) for i, j in pairs)
        B, g = (A1 + 6 * A2) / (2 * rank), ((rank + 1) * A1 - (rank + 4) * A2) / ((rank + 2) * A2)
        c1, c2, c3 = (top / (3 * rank + 2 * (1 - g)) for top in (g, rank - g, rank + 2 - g))
        mean, variance = 1 / (1 - A2 / rank), 2 / rank * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
        df = 4 + (rank + 2) / (rank * variance / (2 * mean**2) - 1)
        estimate = L @ self.beta()
        return adjusted, estimate @ np.linalg.solve(L @ adjusted @ L.T, estimate) / rank * df / (mean * (df - 2)), df


class SlopeCriterion:
    """The profiled REML criterion of a random intercept and slope, for many covariances at once."""

    def __init__(self, X: Matrix, time: Matrix, groups: Matrix) -> None:
        self.X, self.member = X, np.equal.outer(np.unique(groups), groups)
        self.U = np.column_stack([np.ones(len(time)), (time - time.mean()) / time.std()])
        self.UU = np.einsum("in,na,nb->iab", self.member, self.U, self.U)
        self.Q, R = np.linalg.qr(X)
        self.constant = np.log(np.diag(R) ** 2).sum()

    def of(self, y: Matrix) -> Callable[[Matrix], Matrix]:
        """The criterion as a function of Cholesky factors (points, 3), by Woodbury's identity."""
        Z = np.column_stack([self.Q, y - self.Q @ (self.Q.T @ y)])
        B, df, S = (
            np.stack([self.member @ (u[:, None] * Z) for u in self.U.T], axis=1),
            len(y) - self.Q.shape[1],
            self.UU,
        )
        products = [
            B[:, 0, :, None] * B[:, 0, None],
            2 * B[:, 0, :, None] * B[:, 1, None],
            B[:, 1, :, None] * B[:, 1, None],
        ]
        table = np.concatenate([(product + product.transpose(0, 2, 1)).reshape(len(B), -1) / 2 for product in products])
        ZZ, det_S = Z.T @ Z, np.linalg.det(S)

        def criterion(factors: Matrix) -> Matrix:
            a, b, c = np.atleast_2d(factors).T[..., None]
            p00, p01, p11, det_Psi = a * a, a * b, b * b + c * c, (a * c) ** 2
            det = 1 + p00 * S[:, 0, 0] + 2 * p01 * S[:, 0, 1] + p11 * S[:, 1, 1] + det_Psi * det_S
            K = np.hstack(
                [
                    (p00 + det_Psi * S[:, 1, 1]) / det,
                    (p01 - det_Psi * S[:, 0, 1]) / det,
                    (p11 + det_Psi * S[:, 0, 0]) / det,
                ]
            )
            pivots = np.diagonal(np.linalg.cholesky(ZZ - (K @ table).reshape(-1, *ZZ.shape)), axis1=1, axis2=2) ** 2
            fixed = np.log(pivots[:, :-1]).sum(axis=1) + self.constant
            return np.log(det).sum(axis=1) + fixed + df * (1 + np.log(2 * np.pi * pivots[:, -1] / df))

        return criterion

    def best(self, y: Matrix, rng: np.random.Generator, starts: int = 12) -> float:
        """The lowest criterion that quasi-Newton searches find, from the best of 400 random points and others."""
        criterion, shifts = self.of(y), np.vstack([np.zeros(3), 1e-5 * np.eye(3), -1e-5 * np.eye(3)])

        def with_gradient(x: Matrix) -> tuple[float, Matrix]:
            values = criterion(x + shifts)
            return values[0], (values[1:4] - values[4:]) / 2e-5

        points = rng.normal(size=(400, 3)) * np.exp(rng.normal(0, 1.2, (400, 3)))
        chosen = np.vstack([points[np.argsort(criterion(points))[: starts // 3]], points[: starts - starts // 3]])
        return min(
            optimize.minimize(with_gradient, x, jac=True, method="L-BFGS-B", bounds=[(-300, 300)] * 3).fun
            for x in chosen
        )
