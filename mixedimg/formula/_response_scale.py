"""Undoes the function that a formula applies to its response."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mixedimg._errors import ModelError
from mixedimg._types import Array
from mixedimg.formula._syntax import Node

_LOG_OF_BASE = {"log": 1.0, "log2": np.log(2.0), "log10": np.log(10.0)}


class BackTransform(NamedTuple):
    """A rising function from the scale of the fit to that of the measure."""

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    gives_ratios: bool = False  # whether a difference on the scale of the fit becomes a ratio


def _power(rate: float, shift: float, x: Array) -> Array:
    return np.asarray(np.exp(rate * x) - shift)


def _power_slope(rate: float, x: Array) -> Array:
    return np.asarray(rate * np.exp(rate * x))


def _square(shift: float, x: Array) -> Array:
    return np.asarray(np.maximum(x, 0.0) ** 2 - shift)


def _square_slope(x: Array) -> Array:
    return np.asarray(2.0 * np.maximum(x, 0.0))


def _shift(node: Node) -> float | None:
    """The number that is added to a column, or None for any other expression."""
    if node.kind == "name":
        return 0.0
    if node.is_operator("+") and sorted(arg.kind for arg in node.args) == ["name", "number"]:
        return float(next(arg.value for arg in node.args if arg.kind == "number"))
    return None


def back_transform(response: Node) -> BackTransform | None:
    """None if the response is a column as it stands."""
    if response.kind == "name" or (response.value == "cbind" and all(arg.kind == "name" for arg in response.args)):
        return None
    shift = _shift(response.args[0]) if response.kind == "call" and len(response.args) == 1 else None
    if shift is not None and response.value == "sqrt":
        return BackTransform(value=partial(_square, shift), slope=_square_slope)
    if shift is not None and response.value in (*_LOG_OF_BASE, "log1p"):
        rate, shift = _LOG_OF_BASE.get(response.value, 1.0), shift + (response.value == "log1p")
        return BackTransform(partial(_power, rate, shift), partial(_power_slope, rate), gives_ratios=not shift)
    raise ModelError(
        f"type='response' cannot undo {response}. It knows log, log2, log10, log1p and sqrt, of a column or of a "
        "column plus a number."
    )
