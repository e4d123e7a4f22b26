"""The memory budget. Arrays that do not fit are mapped to files, whose pages are let go after each piece of work."""

from __future__ import annotations

import errno
import math
import mmap
import os
import re
import tempfile
import threading
import weakref
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from mixedimg._errors import FileError, MixedimgError
from mixedimg._types import Array
from mixedimg.execution._limits import default_memory

INTERPRETER = 400 * 10**6  # bytes that Python and the libraries take before any work
_ALWAYS_HELD = 2**18  # bytes; a mapping costs an open file
_STEP = 2**24  # bytes that are touched between two releases
_mappings: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_lock = threading.RLock()


def parse_size(memory: Any) -> int:
    """Bytes, from text such as "4GB" or "512 MiB", or from a number of bytes."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d\d?)?|\.\d+) *(?:([kmgt])(i?))?b?", str(memory).strip().lower())
    size = float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ") if match else 0
    if not 10**6 <= size < 2**62:
        raise MixedimgError(f"memory must be a size with its unit, such as '4GB' or '800MB', not {memory!r}.")
    return int(size)


def watch(array: Array) -> Array:
    """Let `release_pages` release an array that is mapped to a file."""
    if isinstance(array.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        with _lock:
            _mappings.add(array.base)
    return np.asarray(array)


def release_pages() -> None:
    """Stop counting the pages of mapped files as this process's. Their content is kept."""
    with _lock:
        mappings = list(_mappings)
    for mapping in mappings:
        mapping.madvise(mmap.MADV_DONTNEED)


def pieces(array: Any) -> list[slice]:
    """Slices of the first axis that are small enough to touch at once."""
    step = max(_STEP // max(math.prod(array.shape[1:]) * array.dtype.itemsize, 1), 1)
    return [slice(start, start + step) for start in range(0, len(array), step)]


def _claim(file: IO[bytes], size: int) -> None:
    """Take the space now, since a full disk under a mapping would kill the process."""
    try:
        os.posix_fallocate(file.fileno(), 0, size)
    except (AttributeError, OSError) as error:  # macOS lacks the call, and ZFS and network drives may refuse it
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        file.writelines(bytes(min(_STEP, size - start)) for start in range(0, size, _STEP))
        file.flush()


class Budget:
    """Beyond the interpreter, two fifths of it hold arrays, two fifths serve the threads, and the rest is spare."""

    def __init__(self, memory: Any = None, folder: Path | None = None) -> None:
        self._given = None if memory is None else parse_size(memory)
        self._folder = folder
        self._held = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Budget, (self._given, self._folder)

    @cached_property
    def total(self) -> int:
        """In bytes."""
        return self._given or default_memory()

    @property
    def share(self) -> int:
        """The bytes for arrays, and likewise for threads."""
        return max(self.total - INTERPRETER, 0) * 2 // 5

    def fits(self, size: int) -> bool:
        """Whether so many more bytes can be held."""
        return size < _ALWAYS_HELD or self._held + size <= self.share

    def _count(self, size: int) -> None:
        with _lock:
            self._held += size

    def allocate(self, shape: tuple[int, ...], dtype: Any, fill: Any = 0, order: Literal["C", "F"] = "C") -> Array:
        """A filled array: in memory if it fits beside those still in use, and otherwise in a nameless file."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if self.fits(size):
            array = np.full(shape, fill, dtype, order) if fill else np.zeros(shape, dtype, order)
            self._count(size)
            weakref.finalize(array, self._count, -size)
            return array
        folder = self._folder if self._folder is not None and self._folder.is_dir() else tempfile.gettempdir()
        try:
            with tempfile.TemporaryFile(dir=folder) as file:
                _claim(file, size)
                flat = watch(np.memmap(file, dtype, "r+", shape=math.prod(shape)))
        except OSError as error:
            raise FileError(
                f"Cannot set {size / 1e6:,.0f} MB aside in {folder}: {error.strerror}. Free some space there, choose "
                "another work folder, or allow more memory."
            ) from error
        for piece in pieces(flat) if fill else []:
            flat[piece] = fill
            release_pages()
        return flat.reshape(shape, order=order)
