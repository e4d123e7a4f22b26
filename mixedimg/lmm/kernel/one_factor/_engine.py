"""The engine for one grouping factor (or none) and independent residuals: the fast path.

Each subject's rows are split by ``U_i = Q_i R_i`` into ``T_i = Q_i'Z_i`` and a remainder that no random
effect touches. With ``C_i C_i' = I + R_i Psi R_i'``,

    S = within + sum_i (C_i^-1 T_i)'(C_i^-1 T_i).

Nothing is subtracted, so precision holds however large ``Psi`` is, and a subject with fewer scans than
random effects only has zero rows. Subjects lie along the last axis of every array.
"""

import math
from typing import NamedTuple

import numpy as np

from mixedimg._jit import inner, vectorised
from mixedimg._types import Array
from mixedimg.lmm.kernel._lanes import aligned
from mixedimg.lmm.kernel._long import (
    combine,
    gram,
    overlaps,
    product_of,
    products,
    total_of,
    weighted_gram,
    weighted_squares,
)
from mixedimg.lmm.kernel._small import fill, unpack
from mixedimg.lmm.kernel._sums import Sums
from mixedimg.lmm.kernel._voxel import Voxel
from mixedimg.lmm.kernel.one_factor import _slope
from mixedimg.lmm.kernel.one_factor._subjects import orthonormalise, split

_SUBJECTS_PER_COLUMN = 10  # with fewer, least squares leaves too little of the subjects' effects to start from


class OneFactor(NamedTuple):
    """Per-subject matrices, each entry a row over subjects; ``(a, b)`` is row ``a * q + b``."""

    U: Array  # (q, n)
    starts: Array  # (blocks + 1,) first row of each block of subjects
    lanes: Array  # (subjects,) where each is along a row
    pairs: Array  # (s, 2)
    Q: Array  # (q, n)
    remainder: Array  # (w, n)
    within: Array  # (w, w)
    Psi: Array  # (q, q)
    R: Array  # (q q, m)
    T: Array  # (w q, m)
    scratch: Array  # (3, q q, m); after `cross`, the first holds C^-1
    t: Array  # (w q, m) C^-1 T
    t_long: Array  # (w, q m) the same memory
    white_rows: Array  # (q, m) one column of t whitened
    white: Array  # (q m,) the same memory
    B: Array  # (w q, m) U'V^-1 Z whitened; for q = 2 it replaces t, which keeps the rows in the cache
    BB: Array  # (w q, w q)
    AH: Array  # (q (q + 1), m) lower triangles of A = U'V^-1 U and of H = B diag(weights) B'
    AHAH: Array  # (q (q + 1), q (q + 1))


def new_one_factor(U: Array, starts: Array, lanes: Array, pairs: Array, w: int) -> OneFactor:
    """Allocate the engine of one thread."""
    q, n = U.shape
    m = -(-len(lanes) // 16) * 16  # padding subjects add nothing, and spare loops a scalar tail
    t, white, both = aligned(w * q, m), aligned(q, m), q * (q + 1)
    return OneFactor(
        U,
        starts,
        lanes,
        pairs,
        Q=aligned(q, n),
        remainder=aligned(w, n),
        within=np.zeros((w, w)),
        Psi=np.zeros((q, q)),
        R=aligned(q * q, m),
        T=aligned(w * q, m),
        scratch=aligned(3, q * q, m),
        t=t,
        t_long=t.reshape(w, q * m),
        white_rows=white,
        white=white.reshape(q * m),
        B=t if q == 2 else aligned(w * q, m),
        BB=np.zeros((w * q, w * q)),
        AH=aligned(both, m),
        AHAH=np.zeros((both, both)),
    )


@inner
def refresh(e: OneFactor, voxel: Voxel, new_rows: bool) -> None:
    """Split a new voxel's response, and its ``X`` if that has other rows."""
    p = len(voxel.Z) - 1
    if new_rows:
        orthonormalise(e.U, voxel.mask, e.starts, e.Q, e.R)
    for k in range(0 if new_rows else p, p + 1):
        split(voxel.Z, k, e.Q, e.starts, e.T, e.remainder)
    if new_rows:
        gram(e.remainder, p, e.within)
    overlaps(e.remainder, p, e.within[p])
    for k in range(p):
        e.within[k, p] = e.within[p, k]


@inner
def improve_start(e: OneFactor, voxel: Voxel, theta: Array) -> None:
    """Bring the first start closer, where there is a cheap way to."""
    w = len(e.within)
    if len(e.U) == 2 and len(theta) == 3 and len(e.lanes) >= _SUBJECTS_PER_COLUMN * w:
        share = 1.0 + 0.5 * (w - 1) / len(e.lanes)  # about what REML adds to the variances
        _slope.improve_start(e.R, e.T, e.within[w - 1, w - 1], voxel.counts[0], share, theta)


@vectorised
def cross(e: OneFactor, voxel: Voxel, theta: Array, sums: Sums) -> float:  # noqa: ARG001
    """Fill ``sums.S`` at ``theta``, and return ``log|V|``."""
    q, w = len(e.U), len(sums.S)
    inverse = e.scratch[0]
    unpack(theta, e.pairs, e.Psi)
    if q == 2:
        _slope.whiten(e.R, e.Psi, e.T, inverse, e.t)
    else:
        _invert(e.R, e.Psi, inverse, e.scratch[1], e.scratch[2])
        for a in range(q):
            for k in range(w):
                products(e.t[k * q + a], inverse, a * q, 1, e.T, k * q, 1, a + 1)
    log_det = 0.0
    for a in range(q):
        log_det -= 2.0 * _sum_of_logs(inverse[a * q + a])
    gram(e.t_long, w, sums.S)
    for k in range(w):
        for j in range(w):
            sums.S[k, j] += e.within[k, j]
    return log_det


@vectorised
def _invert(R: Array, Psi: Array, inverse: Array, C: Array, temporary: Array) -> None:
    """The inverse of the Cholesky factor of ``I + R Psi R'``, for every subject."""
    q, m = len(Psi), R.shape[1]
    for a in range(q):
        for b in range(q):
            combine(temporary[b], Psi[b, a:], R, a * q + a, q - a)
        for b in range(a + 1):
            products(C[a * q + b], temporary, b, 1, R, b * q + b, 1, q - b)
        known = temporary[0]
        for b in range(a):
            entry, scale = C[a * q + b], inverse[b * q + b]
            if b:
                products(known, C, a * q, 1, C, b * q, 1, b)
                for i in range(m):
                    entry[i] -= known[i]
            for i in range(m):
                entry[i] *= scale[i]
        pivot, scale = C[a * q + a], inverse[a * q + a]
        if a:
            products(known, C, a * q, 1, C, a * q, 1, a)
            for i in range(m):
                pivot[i] -= known[i]
        for i in range(m):
            scale[i] = 1.0 / math.sqrt(1.0 + pivot[i])
        for b in range(a):
            entry = inverse[a * q + b]
            products(entry, C, a * q + b, 1, inverse, b * q + b, q, a - b)
            for i in range(m):
                entry[i] *= -scale[i]


@vectorised
def _sum_of_logs(x: Array) -> float:
    """Of numbers up to one: as the logarithms of long products, or of short ones where those would underflow."""
    total = 0.0
    for first in range(0, len(x), 128):
        product = product_of(x[first : first + 128])
        if product > 1e-290:
            total += math.log(product)
        else:
            for part in range(first, min(first + 128, len(x)), 16):
                total += math.log(product_of(x[part : part + 16]))
    return total


@vectorised
def _subject_terms(e: OneFactor, sums: Sums) -> None:
    """Fill ``B`` and ``AH`` after `cross`."""
    q, w = len(e.U), len(sums.S)
    inverse, r = e.scratch[0], e.scratch[1]
    if q == 2:
        _slope.subject_terms(e.R, inverse, e.t, sums.whitener, sums.weights, e.B, e.AH)
        return
    for a in range(q):
        for b in range(q):
            products(r[a * q + b], inverse, a * q, 1, e.R, b, q, min(a, b) + 1)
    for k in range(w):
        combine(e.white, sums.whitener[k], e.t_long, 0, k + 1)
        for a in range(q):
            products(e.B[k * q + a], r, a, q, e.white_rows, 0, 1, q)
    for a in range(q):
        for b in range(a + 1):
            products(e.AH[_packed(a, b)], r, a, q, r, b, q, q)
    weighted_squares(e.AH[_packed(q, 0) :], e.B, sums.weights, q)


@inner
def _packed(a: int, b: int) -> int:
    high = max(a, b)
    return high * (high + 1) // 2 + min(a, b)


@inner
def differentiate(e: OneFactor, sums: Sums) -> None:
    """Fill the derivatives of ``sums`` at the point of the last `cross`."""
    q, w = len(e.U), len(sums.S)
    if q == 0:
        return
    _subject_terms(e, sums)
    gram(e.B, w * q, e.BB)
    gram(e.AH, len(e.AH), e.AHAH)
    G, h = e.AHAH, _packed(q, 0)
    for j in range(len(e.pairs)):
        a, b = e.pairs[j, 0], e.pairs[j, 1]
        half = 0.5 if a == b else 1.0
        sums.t_j[j] = 2.0 * half * total_of(e.AH[_packed(a, b)])
        for k in range(w):
            for i in range(k + 1):
                entry = half * (e.BB[k * q + a, i * q + b] + e.BB[k * q + b, i * q + a])
                sums.S_j[j, k, i] = sums.S_j[j, i, k] = entry
        for k in range(j + 1):
            c, d = e.pairs[k, 0], e.pairs[k, 1]
            both = half * (0.5 if c == d else 1.0)
            ac, ad, bc, bd = _packed(a, c), _packed(a, d), _packed(b, c), _packed(b, d)
            sums.t_jk[j, k] = sums.t_jk[k, j] = 2.0 * both * (G[bc, ad] + G[bd, ac])
            sums.c_jk[j, k] = sums.c_jk[k, j] = both * (G[bc, h + ad] + G[bd, h + ac] + G[ac, h + bd] + G[ad, h + bc])


@inner
def second_order(e: OneFactor, sums: Sums, out: Array) -> None:
    """Fill ``out`` (s, s, p, p) with the symmetric part of the whitened ``S_jk``, after `differentiate`."""
    q, p = len(e.U), len(sums.S) - 1
    for j in range(len(e.pairs)):
        for k in range(len(e.pairs)):
            fill(out[j, k], 0.0)
    for b in range(q):
        for c in range(b + 1):
            # Entry (u, v) of B'E_j A E_k B sums B[a, u] A[b, c] B[d, v] over the entries (a, b) of E_j, (c, d) of E_k.
            weighted_gram(e.B, e.AH, _packed(b, c), p * q, e.BB)
            for j in range(len(e.pairs)):
                for k in range(len(e.pairs)):
                    a, d = _partner(e.pairs, j, b), _partner(e.pairs, k, c)
                    if a >= 0 and d >= 0:
                        _add_symmetric(e.BB, a, d, q, out[j, k])
                        if b != c:
                            _add_symmetric(e.BB, a, d, q, out[k, j])


@inner
def _add_symmetric(BB: Array, a: int, b: int, q: int, out: Array) -> None:
    """Add the symmetric part of ``BB[a::q, b::q]``."""
    for u in range(len(out)):
        for v in range(u + 1):
            out[u, v] = out[v, u] = out[u, v] + 0.5 * (BB[u * q + a, v * q + b] + BB[v * q + a, u * q + b])


@inner
def _partner(pairs: Array, j: int, b: int) -> int:
    """The column that parameter ``j`` pairs with ``b``, or -1."""
    return int(pairs[j, 0] if pairs[j, 1] == b else pairs[j, 1] if pairs[j, 0] == b else -1)


@inner
def predict_effects(e: OneFactor, sums: Sums, means: Array, covariances: Array) -> None:
    """The BLUPs (m q) and their covariances (m q q) over ``sigma^2``, after `cross`.

    The fixed columns' ``sums.weights`` say whether the uncertainty of beta counts (1) or not (0), and the
    response's weight is 0.
    """
    q, p, m = len(e.U), len(sums.S) - 1, len(e.lanes)
    if q == 0:
        return
    _subject_terms(e, sums)
    Psi, h = e.Psi, _packed(q, 0)
    for subject in range(m):
        i = e.lanes[subject]
        for a in range(q):
            total = 0.0
            for c in range(q):
                total += Psi[a, c] * e.B[p * q + c, i]
            means[subject * q + a] = total * sums.factor[p, p]
            if len(covariances):
                for b in range(q):
                    total = Psi[a, b]
                    for c in range(q):
                        for d in range(q):
                            total += Psi[a, c] * (e.AH[h + _packed(c, d), i] - e.AH[_packed(c, d), i]) * Psi[d, b]
                    covariances[(subject * q + a) * q + b] = total
