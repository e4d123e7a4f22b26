"""The reference grid behind marginal means: which values a model is evaluated at, and averaged over."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixedimg._errors import DataError, ModelError, listing, suggestion
from mixedimg._types import Array
from mixedimg.formula._design import Design
from mixedimg.formula._evaluate import Scope
from mixedimg.formula._values import Factor, Logical, as_factor, as_numbers, from_column
from mixedimg.lmm.estimation._solution import Chunk

_MOST_CELLS = 100_000


class ReferenceGrid:
    """Every combination of the factors' levels, with each covariate at its mean over a voxel's rows."""

    def __init__(self, design: Design, shown: list[str], at: Mapping[str, Any], slope: str | None) -> None:
        self.design, self.slope = design, slope
        encoder = design.encoder
        formula = encoder.formula
        variables = [*dict.fromkeys(name for term in formula.fixed.terms for name in term), *formula.offsets]
        columns = list(
            dict.fromkeys(c for name in variables for c in encoder.scope.columns_of(formula.variables[name]))
        )
        for name in [*shown, *at, *filter(None, [slope])]:
            if name not in columns:
                raise ModelError(f"{name!r} is no column of the fixed effects. {suggestion(name, columns)}")
        if len(set(shown)) < len(shown):
            raise ModelError(f"A variable is named twice among {listing(shown)}.")
        factors = {
            column
            for name in variables
            if name not in encoder.given and isinstance(encoder.scope.variable(formula.variables[name]), Factor)
            for column in formula.variables[name].names()
        }
        self.values = {name: self._values(name, name in factors, at) for name in columns}
        if slope is not None and (
            slope in factors or (slope not in design.image_columns and not self._is_numeric(slope))
        ):
            raise ModelError(f"{slope} is a factor and has no slope; compare its levels with emmeans.")
        self.means = [name for name, values in self.values.items() if values is None]
        order = [*shown, *(name for name in columns if name not in shown)]
        axes = [self.values[name] or ["mean"] for name in order]
        if math.prod(map(len, axes)) > _MOST_CELLS:
            raise ModelError(f"The reference grid has more than {_MOST_CELLS:,} cells; choose some levels with at=.")
        self.cells = pd.DataFrame(list(itertools.product(*axes)), columns=order, dtype=object)
        self.shown = list(itertools.product(*axes[: len(shown)]))

    def _is_numeric(self, name: str) -> bool:
        return not isinstance(from_column(self.design.table[name]), Factor | Logical)

    def _values(self, name: str, is_factor: bool, at: Mapping[str, Any]) -> list[Any] | None:
        """The values that a column takes in the grid, or None for its mean."""
        if name in at:
            values = list(at[name]) if np.ndim(at[name]) else [at[name]]
            if not values or pd.isna(values).any() or len(set(values)) < len(values):
                raise DataError(f"at must give {name} one or more distinct values, not {at[name]!r}.")
            return values
        if name in self.design.image_columns:
            return None
        column = self.design.table[name].iloc[self.design.rows]
        # Like emmeans, keep a covariate with two values at both: it is an indicator.
        if self._is_numeric(name) and not is_factor and column.nunique() > 2:
            return None
        return list(column.iloc[np.unique(as_factor(from_column(column)).codes, return_index=True)[1]])

    def rows(self, chunk: Chunk) -> Array:
        """The mean of `_encode` over the grid, for each shown cell: (1 or voxels, shown, columns + 1)."""
        present = chunk.present[:1] if chunk.present.all() and not chunk.covariates else chunk.present
        count, size = len(present), len(self.cells)
        numbers = {}
        for name in dict.fromkeys(
            [*self.means, *filter(None, [self.slope]), *(c for c in chunk.covariates if c in self.values)]
        ):
            if name in self.means:
                mean = np.where(present, self._observed(name, chunk), 0.0).sum(axis=1) / present.sum(axis=1)
                numbers[name] = np.repeat(mean[:, None], size, axis=1)
            else:
                numbers[name] = np.tile(as_numbers(from_column(self.cells[name])), (count, 1))
        if self.slope is None:
            cells = self._encode(chunk, numbers, count)
        else:
            observed = np.where(present, self._observed(self.slope, chunk), np.nan)
            step = 1e-5 * (np.nanmax(observed, axis=1) - np.nanmin(observed, axis=1))[:, None]
            low, high = numbers[self.slope] - step, numbers[self.slope] + step
            before, after = (self._encode(chunk, numbers | {self.slope: x}, count) for x in (low, high))
            cells = (after - before) / (high - low)[..., None]
        return np.asarray(cells.reshape(count, len(self.shown), -1, cells.shape[-1]).mean(axis=2))

    def _observed(self, name: str, chunk: Chunk) -> Array:
        if name in chunk.covariates:
            return chunk.covariates[name]
        return as_numbers(from_column(self.design.table[name]))[self.design.rows]

    def _encode(self, chunk: Chunk, numbers: dict[str, Array], count: int) -> Array:
        """All columns, aliased ones too, and last the offset, with the voxels' grids one below the other."""
        design, given = self.design, {}
        if chunk.covariates:
            scope = design.image_scope(chunk.covariates)
            design.encoder.image_values(scope)  # lets scale() and its kind learn each voxel's values
            on_grid = Scope(table=self.cells, functions=design.functions, states=scope.states, images=numbers)
            given = {name: values.ravel() for name, values in design.encoder.image_values(on_grid).items()}
        table = self.cells.iloc[np.tile(np.arange(len(self.cells)), count)]
        encoder = design.encoder.on(table.assign(**{name: x.ravel() for name, x in numbers.items()}), given)
        rows = np.arange(len(table))
        matrix = encoder.matrix(encoder.formula.fixed, rows)
        ordered = matrix.values[:, [matrix.names.index(name) for name in design.fixed.names + design.fixed.aliased]]
        return np.column_stack([ordered, encoder.offset(rows)]).reshape(count, len(self.cells), -1)
