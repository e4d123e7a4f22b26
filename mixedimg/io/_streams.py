"""Opens files, compressed or not, so that every failure names its file."""

from __future__ import annotations

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from mixedimg._errors import FileError, MixedimgError


@contextmanager
def reading(name: str, what: str = "an image") -> Iterator[None]:
    """Name the file in whatever goes wrong. The parsers of a dozen formats raise almost every kind of error."""
    try:
        yield
    except (MixedimgError, FileError):
        raise
    except Exception as error:
        raise FileError(f"Cannot read {name} as {what}: {error or type(error).__name__}") from error


def is_gzip(path: Path) -> bool:
    return path.suffix.lower() in (".gz", ".mgz")


def open_stream(path: Path) -> IO[bytes]:
    """The content of a file, inflated by ISA-L if it is gzipped and that library exists for this processor."""
    if not is_gzip(path):
        return path.open("rb")
    try:
        from isal import igzip
    except ImportError:
        return cast(IO[bytes], gzip.open(path))
    return cast(IO[bytes], igzip.open(path))
