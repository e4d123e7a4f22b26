"""Writes NumPy's ``.npy`` format from anything that gives its rows, so that no more than a piece is in memory."""

import errno
import os
from pathlib import Path
from typing import Any

import numpy as np

from mixedimg.execution._memory import pieces, release_pages


def write_array(path: Path, array: Any) -> None:
    """``array`` needs a shape, a type, a length and slices of its first axis. It is on the disk on return."""
    header = {"descr": np.lib.format.dtype_to_descr(array.dtype), "fortran_order": False, "shape": tuple(array.shape)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for piece in pieces(array):
            file.write(np.ascontiguousarray(array[piece], array.dtype).reshape(-1).view(np.uint8).data)
            release_pages()
        file.flush()
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # the file system has no such call
                raise
