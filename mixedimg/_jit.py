"""The numba options of every kernel, set in one place.

Decorating compiles nothing. Entry points are compiled on their first call and cached on disk.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from mixedimg._compile_cache import KernelCache
from mixedimg._linking import LinkingCompiler

F = TypeVar("F", bound=Callable[..., Any])

# Without the runtime (`_nrt`) a kernel cannot allocate, and pays no atomic reference count for each
# array it passes on.
_COMMON: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
INNER: dict[str, Any] = {**_COMMON, "_nrt": False, "no_cpython_wrapper": True, "fastmath": False}


def _inner_jit(**options: Any) -> Any:
    return numba.njit(pipeline_class=LinkingCompiler, **{**INNER, **options})


def inner(function: F) -> F:
    """Compile a function that only other kernels call, and that allocates nothing."""
    return cast(F, _inner_jit()(function))


def inlined(function: F) -> F:
    """Like `inner`, but pasted into its caller.

    numba optimises a function again within every caller above it, and passes a tuple of arrays field by
    field. Pasting the layers between an entry point and the arithmetic saves time on both counts.
    """
    return cast(F, _inner_jit(inline="always")(function))


def vectorised(function: F) -> F:
    """Like `inner`, but sums may be reordered so that they vectorise. NaN and infinity still work."""
    return cast(F, _inner_jit(fastmath={"reassoc", "contract"})(function))


def allocating(function: F) -> F:
    """Like `inner`, for a function that needs temporary arrays. It must not return one."""
    return cast(F, _inner_jit(_nrt=True)(function))


def entry(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk if possible."""
    kernel = numba.njit(_nrt=False, **_COMMON)(function)
    kernel._cache = KernelCache(function)
    return cast(F, kernel)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the pause of a first run, once."""

    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and event.data["dispatcher"].py_func.__module__.startswith("mixedimg."):
            self.said = True
            print("mixedimg: compiling for this machine; later runs reuse the result.", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _CompileNotice())
