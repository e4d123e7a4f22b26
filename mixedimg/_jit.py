"""The numba options of every kernel, set in one place.

Decorating compiles nothing. Entry points are compiled once they have enough work, and cached on disk.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from mixedimg._compile_cache import KernelCache
from mixedimg._interpreter import EntryKernel, InnerKernel
from mixedimg._linking import LinkingCompiler

F = TypeVar("F", bound=Callable[..., Any])

# Without the runtime (`_nrt`) a kernel cannot allocate, and pays no atomic reference count for each
# array it passes on.
_COMMON: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
INNER: dict[str, Any] = {**_COMMON, "_nrt": False, "no_cpython_wrapper": True, "fastmath": False}


def _inner_jit(function: F, **options: Any) -> F:
    if numba.config.DISABLE_JIT:
        return function
    options = {**INNER, "nopython": True, **options}
    return cast(F, InnerKernel(function, targetoptions=options, pipeline_class=LinkingCompiler))


def inner(function: F) -> F:
    """Compile a function that only other kernels call, and that allocates nothing."""
    return _inner_jit(function)


def inlined(function: F) -> F:
    """Like `inner`, but pasted into its caller.

    numba optimises a function again within every caller above it, and passes a tuple of arrays field by
    field. Pasting the layers between an entry point and the arithmetic saves time on both counts.
    """
    return _inner_jit(function, inline="always")


def vectorised(function: F) -> F:
    """Like `inner`, but sums may be reordered so that they vectorise. NaN and infinity still work."""
    return _inner_jit(function, fastmath={"reassoc", "contract"})


def allocating(function: F) -> F:
    """Like `inner`, for a function that needs temporary arrays. It must not return one."""
    return _inner_jit(function, _nrt=True)


def entry(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk if possible."""
    if numba.config.DISABLE_JIT:
        return function
    kernel = EntryKernel(function, targetoptions={**_COMMON, "nopython": True, "_nrt": False})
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
