"""Contrast matrices from formulaic, under R's names."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mixedimg._errors import FormulaError, listing
from mixedimg._types import Array

_KINDS = ("treatment", "sum", "helmert", "poly")


def contrast_matrix(variable: str, levels: tuple[str, ...], coding: Any) -> tuple[Array, tuple[str, ...]]:
    """The (levels, columns) matrix of a named or given coding, and the suffix of each column's name."""
    if not isinstance(coding, str):
        return _given(variable, levels, coding)
    kind = coding.lower().removeprefix("contr.").replace("polynomial", "poly")
    if kind not in _KINDS:
        raise FormulaError(f"The contrasts of {variable} must be {listing(_KINDS)} or a matrix, not {coding!r}.")
    from formulaic.transforms import contrasts

    coders: dict[str, Any] = {
        "treatment": contrasts.TreatmentContrasts,
        "sum": contrasts.SumContrasts,
        "helmert": contrasts.HelmertContrasts,
        "poly": contrasts.PolyContrasts,
    }
    matrix = np.asarray(coders[kind]().get_coding_matrix(list(levels)), dtype=float)
    numbers = range(1, len(levels))
    if kind == "poly":
        return matrix, tuple((".L", ".Q", ".C")[k - 1] if k <= 3 else f"^{k}" for k in numbers)
    return matrix, levels[1:] if kind == "treatment" else tuple(map(str, numbers))


def contrast_kind(levels: tuple[str, ...], matrix: Array) -> str:
    """The name of the coding that has this matrix, or else "given"."""
    return next((kind for kind in _KINDS if np.allclose(contrast_matrix("", levels, kind)[0], matrix)), "given")


def _given(variable: str, levels: tuple[str, ...], coding: Any) -> tuple[Array, tuple[str, ...]]:
    problem = FormulaError(
        f"The contrast matrix of {variable} needs a row of numbers for each of the levels {listing(levels)}, and "
        f"{len(levels) - 1} columns that are independent of each other and of a constant."
    )
    try:
        frame = pd.DataFrame(coding).astype(float)
    except (TypeError, ValueError) as error:
        raise problem from error
    if not frame.index.equals(pd.RangeIndex(len(frame))):
        frame = frame.rename(index=str).reindex(levels)
    matrix = frame.to_numpy()
    if matrix.shape != (len(levels), len(levels) - 1) or not np.isfinite(matrix).all():
        raise problem
    if np.linalg.matrix_rank(np.column_stack([np.ones(len(levels)), matrix])) < len(levels):
        raise problem
    numbered = frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    return matrix, tuple(str(k + 1 if numbered else k) for k in frame.columns)
