"""What all figures share."""

from __future__ import annotations

from typing import Any

import pandas as pd

MOST_GROUPS = 8  # that get a colour each
WARM, COLD = "#d84010", "#1070e0"  # of a positive and a negative finding
POINTS: dict[str, Any] = {"s": 12, "alpha": 0.6, "linewidths": 0}


def literal(text: Any) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def classes_of(column: pd.Series) -> pd.Series:
    """A column as categories; many numbers become their thirds."""
    many = pd.api.types.is_numeric_dtype(column) and column.nunique() > MOST_GROUPS
    return (
        (pd.qcut(column, 3, duplicates="drop", precision=1) if many else column)
        .astype("category")
        .cat.remove_unused_categories()
    )
