"""The independent blocks of rows that sandwiches and resampling rest on: subjects, families or sites.

A factor with few levels, such as a site, would leave few blocks, or one if it is crossed. Its random effects are then
*given*: they become fixed columns, so that a test holds whatever their values, and they link no rows.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mixedimg._errors import ModelError, listing
from mixedimg._linalg import orthonormalise
from mixedimg._types import Array
from mixedimg._words import levels_called
from mixedimg.formula._design import Design, Fixed, Grouping
from mixedimg.lmm.estimation._links import linked_rows

FEWEST_BLOCKS = 6  # the smallest two-sided p of five signs is 1/16
_MOST_GIVEN = 300  # columns of one factor
_SUBJECTS_A_SITE = 5  # on average; a smaller cluster is a family, whatever its name
_ENOUGH_INFORMATION = 0.1  # the share of a hypothesis's information that must lie within the given factors' levels
_NO_INFORMATION = 1e-8

# Subjects within sites and sessions within subjects have the very same structure, so only names tell them apart.
_SITE = re.compile(r"(site|scanner|center|centre|batch|institut|dataset).*")
_PERSON = re.compile(r"(subj|participant|patient|person|individual|child|famil|twin).*|sub")
_IDENTIFIER = re.compile(r"(p|pt|r|e|fs)?id")


def _has_word(pattern: re.Pattern[str], name: str) -> bool:
    return any(pattern.fullmatch(word.lower()) for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name))


def names_sites(name: str) -> bool:
    """Whether a column or factor is called a site, a scanner or the like."""
    return all(_has_word(_SITE, part) and not _has_word(_PERSON, part) for part in name.split(":"))


def _names_people(name: str) -> bool:
    parts = [part for part in name.split(":") if not names_sites(part)]
    return bool(parts) and all(_has_word(_PERSON, part) or _has_word(_IDENTIFIER, part) for part in parts)


def subject_factor(design: Design) -> Grouping | None:
    """The finest factor that is named for people, or else the finest that is not named for sites."""
    candidates = [grouping for grouping in design.groupings if not names_sites(grouping.name)]
    named = [grouping for grouping in candidates if _names_people(grouping.name)]
    return next(iter(named or candidates), None)


def few_level_factors(design: Design) -> list[Grouping]:
    """The factors that may be given: sites, what is crossed with the subjects, and what holds many of them."""
    subjects = subject_factor(design)

    def has_few_levels(factor: Grouping) -> bool:
        if len(factor.levels) * len(factor.names) > _MOST_GIVEN:
            return False
        if subjects is None:
            return design.serial is None
        if factor is subjects or factor.nests_in(subjects):
            return False
        if names_sites(factor.name) or not subjects.nests_in(factor):
            return True
        if _names_people(factor.name):
            return False
        holds_many = _names_people(subjects.name) and len(subjects.levels) >= _SUBJECTS_A_SITE * len(factor.levels)
        return holds_many or len(factor.levels) < FEWEST_BLOCKS

    return list(filter(has_few_levels, design.groupings))


@dataclass(frozen=True)
class Blocks:
    """The finest blocks of rows that share no random effect and no serial correlation, once some factors are given."""

    design: Design  # without the given factors, and with their columns after the fixed ones
    columns: Array  # (rows, any) those columns
    codes: Array  # (rows,)
    labels: pd.Index  # of each block: its level, or its first row
    name: str  # what the blocks are, such as "subjects"
    given: tuple[str, ...]

    @property
    def count(self) -> int:
        """The number of blocks."""
        return len(self.labels)

    @property
    def unit(self) -> str:
        """What the blocks are, and what is given."""
        return self.name + (f", given {listing(self.given)}" if self.given else "")

    @property
    def shortage(self) -> str:
        """Why they are too few, if they are."""
        if self.count >= FEWEST_BLOCKS:
            return ""
        if self.count > 1:
            return f"there are only {self.count} {self.unit}, where {FEWEST_BLOCKS} independent blocks are needed"
        factors = listing(grouping.name for grouping in self.design.groupings)
        return f"the scans have no independent blocks for this hypothesis, but are all linked through {factors}"

    def widened(self, X: Array) -> Array:
        """A stack of the original fixed matrices, with the given factors' columns."""
        return np.concatenate([X, np.broadcast_to(self.columns, (len(X), *self.columns.shape))], axis=2)

    def padded(self, L: Array) -> Array:
        """Combinations of the original coefficients, as combinations of all."""
        return np.concatenate([L, np.zeros((*L.shape[:-1], self.columns.shape[1]))], axis=-1)


def _linked(design: Design) -> tuple[Array, pd.Index, str]:
    n = len(design.rows)
    factors = {grouping.name: grouping.codes for grouping in design.groupings}
    if design.serial is not None:
        factors.setdefault(design.serial.group_name, design.serial.chain)
    if not factors:
        return np.arange(n), design.index, "observations"
    blocks = linked_rows(factors.values(), n)
    count = blocks.max() + 1
    levels = {grouping.name: grouping.levels for grouping in design.groupings}
    whole = next((name for name, codes in factors.items() if codes.max() + 1 == count), None)
    codes = blocks if whole is None else factors[whole]
    labels = levels[whole] if whole in levels else design.index[np.unique(codes, return_index=True)[1]]
    return codes, labels, f"separate blocks of {listing(factors)}" if whole is None else levels_called(whole)


def _effect_columns(factors: Sequence[Grouping]) -> Array:
    """A column for each random effect of each level."""
    return np.hstack([np.eye(len(g.levels))[g.codes] * loading[:, None] for g in factors for loading in g.U.T])


def independent_blocks(design: Design, given: Sequence[Grouping] = ()) -> Blocks:
    """The blocks that remain if those factors are given."""
    names = tuple(factor.name for factor in given)
    columns = np.zeros((len(design.rows), 0))
    if given:
        fixed = design.fixed
        columns = _effect_columns(given)
        columns = columns[:, orthonormalise(np.hstack([fixed.X, columns]))[2][len(fixed.names) :]]
        added = ("given",) * columns.shape[1]
        wider = Fixed(
            X=np.hstack([fixed.X, columns]),
            names=fixed.names + added,
            sources=fixed.sources + added,
            aliased=(),
            aliases=np.zeros((len(fixed.names + added), 0)),
        )
        design = replace(design, fixed=wider, groupings=tuple(g for g in design.groupings if g.name not in names))
    codes, labels, name = _linked(design)
    return Blocks(design=design, columns=columns, codes=codes, labels=labels, name=name, given=names)


def _information_left(design: Design, L: Array, given: Sequence[Grouping]) -> float:
    """The share of its least-squares information that the worst-hit combination of ``L`` keeps beside those factors."""
    Qt, R, _ = orthonormalise(design.fixed.X)
    axes = orthonormalise(np.linalg.solve(R.T, L.T))[0]
    overlap = Qt @ orthonormalise(_effect_columns(given))[0].T
    information = (1.0 + 1e-12) * np.eye(len(Qt)) - overlap @ overlap.T
    return float(1.0 / np.linalg.eigvalsh(axes @ np.linalg.solve(information, axes.T))[-1])


def blocks_for(design: Design, L: Array) -> Blocks:
    """The blocks for testing ``L beta``, given the few-level factors that the hypothesis can be told from.

    A hypothesis that lies almost wholly between sites is better served by whole sites, if there are enough of them.
    """
    factors = few_level_factors(design)
    blocks = independent_blocks(design)
    for least in (_ENOUGH_INFORMATION, _NO_INFORMATION):
        given: list[Grouping] = []
        for factor in factors:
            if _information_left(design, L, [*given, factor]) > least:
                given.append(factor)
        if given and (finer := independent_blocks(design, given)).count > blocks.count:
            blocks = finer
        if not blocks.shortage:
            break
    return blocks


def require_enough(blocks: Blocks) -> Blocks:
    """The blocks, if they can be resampled."""
    if blocks.shortage:
        raise ModelError(
            f"Resampling is impossible: {blocks.shortage}. Make a factor with few levels a fixed effect, or use 'fdr', "
            "'holm' or 'rft-peak'."
        )
    return blocks


def rows_by_size(codes: Array) -> list[Array]:
    """The rows of the blocks of each size, as (blocks, size) arrays."""
    sizes = np.bincount(codes)[codes]
    order = np.lexsort([codes, sizes])
    return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]
