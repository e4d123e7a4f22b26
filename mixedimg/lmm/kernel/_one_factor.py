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
from mixedimg.lmm.kernel._long import combine, dot, gram, products, total_of, weighted_squares
from mixedimg.lmm.kernel._small import unpack
from mixedimg.lmm.kernel._sums import Sums
from mixedimg.lmm.kernel._voxel import Voxel


class OneFactor(NamedTuple):
    """Per-subject matrices, each entry a row over subjects; ``(a, b)`` is row ``a * q + b``."""

    U: Array  # (q, n)
    starts: Array  # (m + 1,) first row of each subject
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
    B: Array  # (w q, m) U'V^-1 Z whitened
    BB: Array  # (w q, w q)
    AH: Array  # (q (q + 1), m) lower triangles of A = U'V^-1 U and of H = B diag(weights) B'
    AHAH: Array  # (q (q + 1), q (q + 1))


def new_one_factor(U: Array, starts: Array, pairs: Array, w: int) -> OneFactor:
    """Allocate the engine of one thread."""
    q, n = U.shape
    m = -(-(len(starts) - 1) // 16) * 16  # padding subjects add nothing, and spare loops a scalar tail
    t, white, both = np.zeros((w * q, m)), np.zeros((q, m)), q * (q + 1)
    return OneFactor(
        U, starts, pairs,
        Q=np.zeros((q, n)),
        remainder=np.zeros((w, n)),
        within=np.zeros((w, w)),
        Psi=np.zeros((q, q)),
        R=np.zeros((q * q, m)),
        T=np.zeros((w * q, m)),
        scratch=np.zeros((3, q * q, m)),
        t=t,
        t_long=t.reshape(w, q * m),
        white_rows=white,
        white=white.reshape(q * m),
        B=np.zeros((w * q, m)),
        BB=np.zeros((w * q, w * q)),
        AH=np.zeros((both, m)),
        AHAH=np.zeros((both, both)),
    )  # fmt: skip


@inner
def refresh(e: OneFactor, voxel: Voxel, new_rows: bool) -> None:
    """Split a new voxel's columns. ``X`` is redone only for subjects whose rows changed."""
    q, p = len(e.U), len(voxel.Z) - 1
    Q, remainder, starts = e.Q, e.remainder, e.starts
    if new_rows:
        for i in range(len(starts) - 1):
            changed = False
            for row in range(starts[i], starts[i + 1]):
                changed |= voxel.changed[row]
            if changed:
                _orthonormalise(e.U, voxel.observed, starts[i], starts[i + 1], i, Q, e.R)
                for k in range(p):
                    _split(voxel.Z[k], Q, starts, i, i + 1, e.T, k * q, remainder[k])
        gram(remainder, p, e.within)
    _split(voxel.Z[p], Q, starts, 0, len(starts) - 1, e.T, p * q, remainder[p])
    for k in range(p + 1):
        e.within[p, k] = e.within[k, p] = dot(remainder[p], remainder[k])


@inner
def _orthonormalise(U: Array, observed: Array, low: int, high: int, i: int, Q: Array, R: Array) -> None:
    """Gram-Schmidt on the observed rows of subject ``i``, with a second pass for orthogonality."""
    q = len(U)
    for b in range(q):
        size = 0.0
        for row in range(low, high):
            Q[b, row] = U[b, row] if observed[row] else 0.0
            size += Q[b, row] ** 2
        for a in range(b):
            R[a * q + b, i] = 0.0
        for _ in range(2):
            for a in range(b):
                overlap = 0.0
                for row in range(low, high):
                    overlap += Q[a, row] * Q[b, row]
                for row in range(low, high):
                    Q[b, row] -= overlap * Q[a, row]
                R[a * q + b, i] += overlap
        left = 0.0
        for row in range(low, high):
            left += Q[b, row] ** 2
        R[b * q + b, i] = math.sqrt(left) if left > 1e-24 * size else 0.0
        scale = 1.0 / R[b * q + b, i] if R[b * q + b, i] > 0.0 else 0.0
        for row in range(low, high):
            Q[b, row] *= scale


@inner
def _split(z: Array, Q: Array, starts: Array, first: int, end: int, T: Array, at: int, remainder: Array) -> None:
    """Project the column ``z`` on ``Q_i`` for the subjects ``first:end``."""
    # Unsigned indices spare numba's test for a negative one, which dominates loops this short.
    for row in range(np.uint64(starts[first]), np.uint64(starts[end])):
        remainder[row] = z[row]
    for a in range(len(Q)):
        basis, out = Q[a], T[at + a]
        for i in range(np.uint64(first), np.uint64(end)):
            rows = range(np.uint64(starts[i]), np.uint64(starts[i + np.uint64(1)]))
            overlap = 0.0
            for row in rows:
                overlap += basis[row] * z[row]
            out[i] = overlap
            for row in rows:
                remainder[row] -= overlap * basis[row]


@vectorised
def cross(e: OneFactor, voxel: Voxel, theta: Array, sums: Sums) -> float:  # noqa: ARG001
    """Fill ``sums.S`` at ``theta``, and return ``log|V|``."""
    q, w = len(e.U), len(sums.S)
    inverse = e.scratch[0]
    unpack(theta, e.pairs, e.Psi)
    if q == 2:
        _invert_two(e.R, e.Psi, inverse)
    else:
        _invert(e.R, e.Psi, inverse, e.scratch[1], e.scratch[2])
    log_det = 0.0
    for a in range(q):
        log_det -= 2.0 * _sum_of_logs(inverse[a * q + a])
        for k in range(w):
            products(e.t[k * q + a], inverse, a * q, 1, e.T, k * q, 1, a + 1)
    gram(e.t_long, w, sums.S)
    for k in range(w):
        for j in range(w):
            sums.S[k, j] += e.within[k, j]
    return log_det


@vectorised
def _invert_two(R: Array, Psi: Array, inverse: Array) -> None:
    """`_invert` for an intercept and a slope, in one pass where that takes sixteen."""
    p00, p01, p11 = Psi[0, 0], Psi[0, 1], Psi[1, 1]
    r00, r01, r11, n00, n10, n11 = R[0], R[1], R[3], inverse[0], inverse[2], inverse[3]
    for i in range(len(r00)):
        a, b, c = r00[i], r01[i], r11[i]
        mixed = a * p01 + b * p11
        first = 1.0 / math.sqrt(1.0 + a * (a * p00 + b * p01) + b * mixed)
        below = c * mixed * first
        second = 1.0 / math.sqrt(1.0 + c * c * p11 - below * below)
        n00[i], n10[i], n11[i] = first, -below * first * second, second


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
    """As the logarithm of a product. Sixteen more factors cannot underflow it, within the bound on ``Psi``."""
    total, product = 0.0, 1.0
    for first in range(0, len(x), 16):
        group = x[first : first + 16]
        for i in range(16):
            product *= group[i]
        if product < 1e-100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@vectorised
def _subject_terms(e: OneFactor, sums: Sums) -> None:
    """Fill ``B`` and ``AH`` after `cross`."""
    q, w = len(e.U), len(sums.S)
    inverse, r = e.scratch[0], e.scratch[1]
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
            for i in range(w):
                sums.S_j[j, k, i] = half * (e.BB[k * q + a, i * q + b] + e.BB[k * q + b, i * q + a])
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
    weighted = e.scratch[2]
    for j in range(len(e.pairs)):
        for k in range(j + 1):
            a, b, c, d = e.pairs[j, 0], e.pairs[j, 1], e.pairs[k, 0], e.pairs[k, 1]
            block = out[j, k]
            for u in range(p):
                # Column u of E_j A E_k B is non-zero in rows a and b only.
                for side, other in ((0, b), (min(a - b, 1), a)):
                    at_c, at_d = _packed(other, c), _packed(other, d)
                    products(weighted[side], e.AH, at_c, at_d - at_c, e.B, u * q + d, c - d, 1 + (c != d))
                for v in range(p):
                    block[u, v] = dot(e.B[v * q + a], weighted[0])
                    if a != b:
                        block[u, v] += dot(e.B[v * q + b], weighted[1])
            for u in range(p):
                for v in range(u + 1):
                    mean = 0.5 * (block[u, v] + block[v, u])
                    block[u, v] = block[v, u] = out[k, j, u, v] = out[k, j, v, u] = mean


@inner
def predict_effects(e: OneFactor, sums: Sums, means: Array, covariances: Array) -> None:
    """The BLUPs (m q) and their covariances (m q q) over ``sigma^2``, after `cross`.

    The fixed columns' ``sums.weights`` say whether the uncertainty of beta counts (1) or not (0), and the
    response's weight is 0.
    """
    q, p, m = len(e.U), len(sums.S) - 1, len(e.starts) - 1
    if q == 0:
        return
    _subject_terms(e, sums)
    Psi, h = e.Psi, _packed(q, 0)
    for i in range(m):
        for a in range(q):
            total = 0.0
            for c in range(q):
                total += Psi[a, c] * e.B[p * q + c, i]
            means[i * q + a] = total * sums.factor[p, p]
            if len(covariances):
                for b in range(q):
                    total = Psi[a, b]
                    for c in range(q):
                        for d in range(q):
                            total += Psi[a, c] * (e.AH[h + _packed(c, d), i] - e.AH[_packed(c, d), i]) * Psi[d, b]
                    covariances[(i * q + a) * q + b] = total
