"""Types shared by the whole package."""

import os
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
PathLike: TypeAlias = str | os.PathLike[str]


class Matrix(Protocol):
    """Values by voxel and scan, of which some voxels are asked for at a time. An array is one."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Voxels and scans."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the values."""

    def __len__(self) -> int: ...

    def __getitem__(self, voxels: slice | Array, /) -> Array: ...
