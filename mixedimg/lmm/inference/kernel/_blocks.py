"""Missing rows and sums, block by block. Indices are unsigned, which spares a check of each for a negative."""

from numba import uint64

from mixedimg._jit import entry, inlined
from mixedimg._types import Array


@inlined
def _remove(direction: Array, target: Array, first: int, size: int) -> None:
    overlap = 0.0
    for i in range(size):
        overlap += direction[uint64(i)] * target[uint64(first + i)]
    for i in range(size):
        target[uint64(first + i)] -= overlap * direction[uint64(i)]


@entry
def remove_gaps(W: Array, starts: Array, present: Array, columns: Array, y: Array, directions: Array) -> None:
    """Make whitened (voxels, p, rows) ``columns`` and (voxels, rows) ``y`` those of the rows that each voxel has.

    Block ``i`` has the rows from ``starts[i]`` to ``starts[i + 1]``, and ``W`` holds each block's square whitener,
    column after column. Leaving a row out is the same as giving it a coefficient of its own, whose whitened column is
    one of those. They are projected out. ``directions`` is scratch space, square and of the largest block's size.
    """
    for v in range(len(columns)):
        at = 0
        for block in range(len(starts) - 1):
            first, size, gaps = starts[block], starts[block + 1] - starts[block], 0
            for j in range(size):
                if present[v, uint64(first + j)]:
                    continue
                direction, square = directions[gaps], 0.0
                for i in range(size):
                    direction[i] = W[uint64(at + j * size + i)]
                for earlier in range(gaps):
                    _remove(directions[earlier], direction, 0, size)
                for i in range(size):
                    square += direction[i] ** 2
                scale = 1.0 / square**0.5
                for i in range(size):
                    direction[i] *= scale
                for column in range(columns.shape[1]):
                    _remove(direction, columns[v, column], first, size)
                _remove(direction, y[v], first, size)
                gaps += 1
            at += size * size


@entry
def add_products(A: Array, B: Array, codes: Array, out: Array) -> None:
    """Add to (voxels, a, b, blocks) ``out`` each block's products of (1 or voxels, a, rows) and (voxels, b, rows)."""
    for v in range(len(B)):
        for a in range(A.shape[1]):
            left = A[v if len(A) > 1 else 0, a]
            for b in range(B.shape[1]):
                right, sums = B[v, b], out[v, a, b]
                for row in range(len(codes)):
                    sums[uint64(codes[row])] += left[row] * right[row]
