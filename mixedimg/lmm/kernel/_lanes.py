"""A value that holds one number for each of several subjects, and that lives in vector registers.

The compiler vectorises only innermost loops, which here would be those over a subject's few scans or columns. With
`Lanes` the loop over subjects is outermost, and sums over columns stay in registers. Without compilation a `Lanes`
is an array, so each must be made by a call of its own: ``+=`` would otherwise change two.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from mixedimg._types import Array

WIDTH = 8
Lanes: TypeAlias = Array


def aligned(*shape: int) -> Array:
    """Zeros that begin on a line of the cache, so that no load of `Lanes` straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + WIDTH)
    return memory[-memory.__array_interface__["data"][0] // 8 % WIDTH :][:size].reshape(shape)


def aligned_copy(A: Array) -> Array:
    """Likewise."""
    copy = aligned(*A.shape)
    copy[...] = A
    return copy


def load(A: Array, row: int, first: int) -> Lanes:
    """From a row of a C-contiguous matrix."""
    return A[row, first : first + WIDTH].copy()


def store(A: Array, row: int, first: int, x: Lanes) -> None:
    """The inverse of `load`."""
    A[row, first : first + WIDTH] = x


def zeros() -> Lanes:
    """Zero in each lane."""
    return np.zeros(WIDTH)


def inverse_root(x: Lanes, floor: Lanes) -> Lanes:
    """``1 / sqrt(x)`` where ``x`` exceeds the floor, and zero elsewhere."""
    return 1.0 / np.sqrt(np.where(x > floor, x, np.inf))


def sum_of(x: Lanes) -> float:
    """The sum of the lanes."""
    return float(x.sum())


# The same for the compiler. LLVM splits a vector into as many registers as the processor needs.
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES, _PLACE = _LanesType("Lanes"), (types.Array(types.float64, 2, "C"), types.intp, types.intp)


def _declare(function: Any, signature: Any, build: Callable[..., Any]) -> None:
    """Give a function one signature, and ``build(context, builder, *values)`` as its code."""

    @infer_global(function)
    class Template(AbstractTemplate):  # type: ignore[misc]
        def generic(self, given: Any, _: Any) -> Any:
            fits = len(given) == len(signature.args) and all(map(self.context.can_convert, given, signature.args))
            return signature if fits else None

    lower_builtin(function, *signature.args)(lambda context, builder, _, values: build(context, builder, *values))


def _pointer(context: Any, builder: Any, A: Any, row: Any, first: Any) -> Any:
    matrix = context.make_array(_PLACE[0])(context, builder, A)
    pointer = cgutils.get_item_pointer(context, builder, _PLACE[0], matrix, [row, first])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _store(context: Any, builder: Any, A: Any, row: Any, first: Any, x: Any) -> Any:
    builder.store(x, _pointer(context, builder, A, row, first), align=8)
    return context.get_dummy_value()


def _spread(builder: Any, x: Any) -> Any:
    if x.type == _VECTOR:
        return x
    one = builder.insert_element(_VECTOR(None), x, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _inverse_root(_: Any, builder: Any, x: Any, floor: Any) -> Any:
    sqrt = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{WIDTH}f64")
    inverse = builder.fdiv(_VECTOR([1.0] * WIDTH), builder.call(sqrt, [x]))
    return builder.select(builder.fcmp_ordered(">", x, floor), inverse, _VECTOR(None))


def _sum_of(_: Any, builder: Any, x: Any) -> Any:
    parts = [builder.extract_element(x, ir.IntType(32)(k)) for k in range(WIDTH)]
    while half := len(parts) // 2:
        parts = list(map(builder.fadd, parts[:half], parts[half:]))
    return parts[0]


def _arithmetic(instruction: str, _: Any, builder: Any, a: Any, b: Any) -> Any:
    return getattr(builder, instruction)(_spread(builder, a), _spread(builder, b), flags=["contract"])


_declare(load, _LANES(*_PLACE), lambda *place: place[1].load(_pointer(*place), align=8))
_declare(store, types.none(*_PLACE, _LANES), _store)
_declare(zeros, _LANES(), lambda *_: _VECTOR(None))
_declare(inverse_root, _LANES(_LANES, _LANES), _inverse_root)
_declare(sum_of, types.float64(_LANES), _sum_of)
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _pair in ((_LANES, _LANES), (types.float64, _LANES), (_LANES, types.float64)):
        for _prefix in ("", "i"):
            _declare(getattr(operator, _prefix + _name), _LANES(*_pair), partial(_arithmetic, _instruction))
