"""Splits each subject's rows by ``U_i = Q_i R_i``, for a block of subjects at a time.

Subjects are sorted by their number of rows and cut into blocks of `WIDTH`. A block's rows are its subjects' first
scans, then their second ones, and so on; where a subject has no more, the row is padding that is never observed.
"""

import numpy as np

from mixedimg._jit import inner
from mixedimg._types import Array
from mixedimg.lmm.kernel._lanes import WIDTH, inverse_root, load, store, zeros


def lay_blocks(codes: Array) -> tuple[Array, Array, Array]:
    """The caller's row at each position or -1, the first position of each block, and each subject's lane."""
    counts, by_subject = np.bincount(codes), np.argsort(codes, kind="stable")
    ranked = np.argsort(-counts, kind="stable")
    lanes, starts = np.argsort(ranked), np.concatenate([[0], np.cumsum(counts[ranked[::WIDTH]] * WIDTH)])
    visit = np.arange(len(codes)) - np.repeat(np.cumsum(counts) - counts, counts)
    order, (block, lane) = np.full(starts[-1], -1), np.divmod(lanes[codes[by_subject]], WIDTH)
    order[starts[block] + visit * WIDTH + lane] = by_subject
    return order, starts.astype(np.int64), lanes.astype(np.int64)


@inner
def orthonormalise(U: Array, mask: Array, starts: Array, Q: Array, R: Array) -> None:
    """Gram-Schmidt on each subject's observed rows, with a second pass for orthogonality."""
    q = len(U)
    for b in range(q):
        for block in range(len(starts) - 1):
            low, high, i, size = starts[block], starts[block + 1], block * WIDTH, zeros()
            for row in range(low, high, WIDTH):
                u = load(U, b, row) * load(mask, 0, row)
                store(Q, b, row, u)
                size += u * u
            for again in range(2):
                for a in range(b):
                    overlap = zeros()
                    for row in range(low, high, WIDTH):
                        overlap += load(Q, a, row) * load(Q, b, row)
                    for row in range(low, high, WIDTH):
                        store(Q, b, row, load(Q, b, row) - overlap * load(Q, a, row))
                    store(R, a * q + b, i, overlap + load(R, a * q + b, i) if again else overlap)
            left = zeros()
            for row in range(low, high, WIDTH):
                left += load(Q, b, row) * load(Q, b, row)
            scale = inverse_root(left, 1e-24 * size)
            store(R, b * q + b, i, left * scale)
            for row in range(low, high, WIDTH):
                store(Q, b, row, load(Q, b, row) * scale)


@inner
def split(Z: Array, k: int, Q: Array, starts: Array, T: Array, remainder: Array) -> None:
    """Project column ``k`` on each ``Q_i``."""
    q = len(Q)
    if q == 0:
        for row in range(Z.shape[1]):
            remainder[k, row] = Z[k, row]
    for a in range(q):
        source = remainder if a else Z
        for block in range(len(starts) - 1):
            low, high, overlap = starts[block], starts[block + 1], zeros()
            for row in range(low, high, WIDTH):
                overlap += load(Q, a, row) * load(source, k, row)
            store(T, k * q + a, block * WIDTH, overlap)
            for row in range(low, high, WIDTH):
                store(remainder, k, row, load(source, k, row) - overlap * load(Q, a, row))
