"""Keeps compiled kernels on disk. Whatever goes wrong there costs a compilation, and never the run.

numba's own cache numbers its files through an index, which two machines that share a folder can leave pointing at each
other's code, and it raises for a full disk or a file that is cut off. Here a file is named after all that its code
depends on, and begins with a checksum.
"""

from __future__ import annotations

import hashlib
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

from mixedimg._files import replacing

_CHECKSUM = 32  # bytes


class _Files:
    """In place of numba's index and data files."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder = folder
        self._name = name

    def _file(self, key: Any) -> Path:
        """Numba's key holds the argument types and the processor."""
        digest = hashlib.sha256(repr((key, numba.__version__)).encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:16]}.nbc"

    def load(self, key: Any) -> Any:
        content = self._file(key).read_bytes()
        whole = hashlib.sha256(content[_CHECKSUM:]).digest() == content[:_CHECKSUM]
        return pickle.loads(content[_CHECKSUM:]) if whole else None

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps(data)
        with replacing(self._file(key)) as temporary:
            temporary.write_bytes(hashlib.sha256(content).digest() + content)

    def flush(self) -> None:
        """Nothing is ever stale."""


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """Of one function. Making one raises RuntimeError if no folder can be written."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Files(Path(self.cache_path), self._impl.filename_base)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None if there is no code, or it cannot be used."""
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        """If there is room, and the right to."""
        with suppress(OSError):
            super().save_overload(signature, data)
