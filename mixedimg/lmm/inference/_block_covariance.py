"""The covariance of independent blocks' scores under a working model, from which a sandwich's accuracy follows.

Everything is whitened, so that the working covariance is the identity and the fixed columns ``Q`` are orthonormal.
Block ``i`` weighs its residuals by the ``r`` columns ``g_i``, one for each constraint. With ``D_i = g_i'g_i`` and
``H_i = g_i'Q_i``, the scores of blocks ``i`` and ``j`` have the covariance ``P_ij = [i = j] D_i - H_i H_j'``. The
sandwich ``V`` is the sum of the scores' outer products, with a weight for each block.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedimg._linalg import transposed
from mixedimg._types import Array
from mixedimg.lmm.inference.kernel._blocks import add_products

_NO_VARIANCE = 1e-9  # of the estimate's, which is 1


def block_products(A: Array, B: Array, codes: Array) -> Array:
    """Each block's products of (1 or voxels, a, rows) and (voxels, b, rows) columns: (voxels, a, b, blocks)."""
    out = np.zeros((len(B), A.shape[1], B.shape[1], codes.max() + 1))
    A, B = (np.require(columns, float, ["C", "W"]) for columns in (A, B))  # any other layout would be compiled again
    add_products(A, B, codes.astype(np.int64), out)
    return out


class ScoreMoments(NamedTuple):
    """Of a sandwich, in the coordinates where its mean is the identity. They are NaN if that mean is singular."""

    whitener: Array  # (voxels, r, r) the symmetric matrix that leads there
    root: Array  # its inverse, which leads a contrast there
    products: Array  # (voxels, r, r, r, r) the sum over i and j of P_ij[a, b] P_ij[c, d]

    def wishart_df(self) -> Array:
        """The degrees of freedom of the Wishart matrix with the same total variance (Pustejovsky and Tipton 2018).

        For one constraint they are Bell and McCaffrey's (2002).
        """
        r = self.whitener.shape[1]
        return np.asarray(r * (r + 1) / (np.einsum("vaabb->v", self.products) + np.einsum("vabba->v", self.products)))

    def _along(self, u: Array) -> tuple[Array, Array]:
        """For (voxels, r) directions ``u``: half the variance of ``u'V u``, and the variance of the vector ``V u``."""
        u, r = np.where(u.any(axis=1, keepdims=True), u, 1.0), u.shape[1]
        outer = (u[:, :, None] * u[:, None, :]).reshape(-1, r * r) / np.sum(u * u, axis=1, keepdims=True)
        flat = self.products.reshape(-1, r * r, r * r)
        weighted = outer @ flat[0] if len(flat) == 1 else (outer[:, None] @ flat)[:, 0]
        summed = np.einsum("vabcc->vab", self.products) + np.einsum("vaccb->vab", self.products)
        return np.einsum("vk,vk->v", weighted, outer), np.einsum("vk,vk->v", summed.reshape(-1, r * r), outer)

    def noise_and_loss(self, contrast: Array, departure: Array) -> Array:
        """Two rows, which for a Wishart matrix are ``1 / df`` and ``(r - 1) / df``.

        The first is half the relative variance of the variance of a (voxels, r) contrast. The second is the share of
        the variance along a departure that the other directions explain by chance.
        """
        if departure.shape[1] == 1:
            return np.outer([1.0, 0.0], np.broadcast_to(self.products.ravel(), len(departure)))
        own, total = self._along(np.einsum("vab,vb->va", self.whitener, departure))
        return np.array([self._along(np.einsum("vab,vb->va", self.root, contrast))[0], total - 2.0 * own])


class ScoreCovariance:
    """From ``D`` (voxels, r, r, blocks) and ``H`` (voxels, r, p, blocks)."""

    def __init__(self, D: Array, H: Array) -> None:
        self.D, self.H = D, H

    @cached_property
    def absorbed(self) -> Array:
        """``H_i H_i'``: what fitting the coefficients takes from each block's own variance."""
        return np.asarray(np.einsum("vaki,vbki->vabi", self.H, self.H))

    @cached_property
    def own(self) -> Array:
        """``P_ii``."""
        return np.asarray(self.D - self.absorbed)

    def moments(self, weights: Array) -> ScoreMoments:
        """Of the sandwich with these (voxels, blocks) weights. The work is linear in the number of blocks."""
        count, r, p, blocks = self.H.shape
        own, absorbed = (part.reshape(count, r * r, blocks) * weights[:, None] for part in (self.own, self.absorbed))
        H = self.H.reshape(count, r * p, blocks)
        T = ((H * weights[:, None]) @ transposed(H)).reshape(count, r, p, r, p)
        T = T.transpose(0, 1, 3, 2, 4).reshape(count, r * r, p * p)
        between = (T @ transposed(T)).reshape(count, r, r, r, r).transpose(0, 1, 3, 2, 4)
        products = between + (own @ transposed(own) - absorbed @ transposed(absorbed)).reshape(between.shape)
        mean = own.sum(axis=2).reshape(count, r, r)
        whitener = _inverse_root(mean)
        for _ in range(4):  # each pass whitens the first index, and moves it to the end
            products = transposed(whitener @ products.reshape(count, r, r**3))
        return ScoreMoments(whitener=whitener, root=mean @ whitener, products=products.reshape(between.shape))


def _inverse_root(A: Array) -> Array:
    values, vectors = np.linalg.eigh(np.nan_to_num(A))
    return np.asarray(
        (vectors * np.where(values > _NO_VARIANCE, values, np.nan)[:, None] ** -0.5) @ transposed(vectors)
    )


def best_contrast(V: Array, departure: Array) -> Array:
    """``V^-1 departure`` at each voxel: the combination with the largest t. It is NaN where ``V`` is singular."""
    size = np.einsum("vaa->v", V)
    size = np.where(size > 0, size, np.nan)
    if V.shape[1] == 1:
        return np.asarray(departure / size[:, None])
    inverse = np.linalg.inv(np.nan_to_num(V / size[:, None, None]) + 1e-14 * np.eye(V.shape[1]))
    size[~(np.abs(inverse).max(axis=(1, 2)) < 1e12)] = np.nan
    return np.asarray(np.einsum("vab,vb->va", inverse, departure) / size[:, None])
