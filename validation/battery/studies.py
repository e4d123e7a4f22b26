"""The designs and faults of the hard studies. Nothing here comes from mixedimg, so it shares no model's assumptions.

A model's trial draws a study, builds values from its noise, and lets the study spoil them::

    study = draw_study("heavy tails", seed)
    own = 0.03 * study.structure * study.subject_noise(50)[study.codes]
    values = study.spoil(0.45 + own + 0.02 * study.scan_noise(50))

The groups never differ in their means unless the trial plants a difference.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

BAD_SCAN_FACTOR = 1.25
_TAIL_DF = 3


@dataclass(frozen=True)
class Recipe:
    """How a study departs from the ordinary one. Pairs are for the groups a and b."""

    sizes: tuple[int, int] = (30, 30)
    visits: tuple[tuple[int, int], tuple[int, int]] = ((2, 5), (2, 5))  # the fewest and the most
    mean_ages: tuple[float, float] = (72.0, 72.0)
    spreads: tuple[float, float] = (1.0, 1.0)  # multiply the SD of all noise
    structure: float = 1.0
    heavy_tails: bool = False
    bad_scan: bool = False
    gap_share: float = 0.0


RECIPES = {
    "ordinary": Recipe(),
    "pure noise": Recipe(structure=0.0),
    "12 subjects": Recipe(sizes=(6, 6)),
    "unequal variances": Recipe(sizes=(60, 18), spreads=(1.0, 2.0)),
    "unequal visits": Recipe(visits=((1, 2), (4, 6))),
    "different ages": Recipe(sizes=(60, 18), mean_ages=(68.0, 79.0)),
    "one bad scan": Recipe(bad_scan=True),
    "heavy tails": Recipe(heavy_tails=True),
    "scattered gaps": Recipe(gap_share=0.02),
}
KINDS = tuple(RECIPES)


@dataclass(frozen=True)
class HardStudy:
    """A simulated design, and the source of its noise.

    ``table`` has a row for each scan, ordered by subject and age: ``subject``, ``group`` (a or b), ``visit`` (from
    0), ``age``, ``years`` since the first scan, and the subject's ``sex`` and ``score``, which affect nothing.
    """

    kind: str
    recipe: Recipe
    table: pd.DataFrame
    rng: np.random.Generator
    bad_scan: int | None  # its row

    @property
    def codes(self) -> np.ndarray:
        """Each scan's subject, as a row of `subjects`."""
        return pd.factorize(self.table["subject"])[0]

    @property
    def subjects(self) -> pd.DataFrame:
        """Each subject's first scan, indexed by subject."""
        return self.table.drop_duplicates("subject").set_index("subject")

    @property
    def structure(self) -> float:
        """Zero for pure noise, else one. Multiply by it all that a model looks for: trends, subjects' own effects."""
        return self.recipe.structure

    def subject_noise(self, *shape: int) -> np.ndarray:
        """Independent values of shape (subjects, *shape), with mean 0 and, in group a, variance 1."""
        return self._noise(self.subjects["group"], shape)

    def scan_noise(self, *shape: int) -> np.ndarray:
        """Independent values of shape (scans, *shape), with mean 0 and, in group a, variance 1."""
        return self._noise(self.table["group"], shape)

    def _noise(self, groups: pd.Series, shape: tuple[int, ...]) -> np.ndarray:
        size = (len(groups), *shape)
        if self.recipe.heavy_tails:
            values = self.rng.standard_t(_TAIL_DF, size) * np.sqrt((_TAIL_DF - 2) / _TAIL_DF)
        else:
            values = self.rng.normal(size=size)
        spread = np.where(groups == "a", *self.recipe.spreads)
        return values * spread.reshape(-1, *[1] * len(shape))

    def spoil(self, values: np.ndarray, value_axes: int = 0) -> np.ndarray:
        """A copy of (scans, ...) values, with the bad scan multiplied by `BAD_SCAN_FACTOR` and NaN in the gaps.

        The last ``value_axes`` axes hold one value, such as a tensor, which is missing as a whole.
        """
        spoilt = np.array(values, dtype=float)
        if self.bad_scan is not None:
            spoilt[self.bad_scan] *= BAD_SCAN_FACTOR
        if self.recipe.gap_share:
            places = spoilt.shape[: spoilt.ndim - value_axes]
            spoilt[self.rng.random(places) < self.recipe.gap_share] = np.nan
        return spoilt


def draw_study(kind: str, seed: int, *, repeated: bool = True) -> HardStudy:
    """A study of one of `KINDS`, with visits about a year apart.

    Without ``repeated`` each subject has one scan, except under unequal visits, which would then be no fault.
    """
    recipe, rng = RECIPES[kind], np.random.default_rng([KINDS.index(kind), seed])
    group = np.repeat([0, 1], recipe.sizes)
    fewest, most = np.array(recipe.visits)[group].T
    counts = rng.integers(fewest, most + 1)
    if not repeated and recipe.visits[0] == recipe.visits[1]:
        counts = np.ones_like(counts)
    first_age = rng.normal(np.array(recipe.mean_ages)[group], 7.0)
    codes = np.repeat(np.arange(len(group)), counts)
    visit = np.concatenate([np.arange(count) for count in counts])
    years = visit + rng.uniform(-0.2, 0.2, len(codes)) * (visit > 0)
    table = pd.DataFrame(
        {
            "subject": [f"s{code:03d}" for code in codes],
            "group": np.array(["a", "b"])[group[codes]],
            "visit": visit,
            "age": first_age[codes] + years,
            "years": years,
            "sex": rng.permutation(np.resize(["f", "m"], len(group)))[codes],
            "score": rng.normal(size=len(group))[codes],
        }
    )
    bad_scan = int(rng.integers(len(table))) if recipe.bad_scan else None
    return HardStudy(kind=kind, recipe=recipe, table=table, rng=rng, bad_scan=bad_scan)
