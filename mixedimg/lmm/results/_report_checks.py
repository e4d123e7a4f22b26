"""The section of a report that gives evidence on the model: its coding, its random slopes and its variances."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mixedimg._errors import listing
from mixedimg.formula._contrasts import contrast_kind
from mixedimg.formula._design import Design
from mixedimg.lmm.estimation._solution import Solution
from mixedimg.lmm.inference._blocks import subject_factor
from mixedimg.lmm.inference._model_checks import missing_slopes, unequal_variances
from mixedimg.report._page import Page

_COMPARISONS = {
    "treatment": "each level with {first}",
    "sum": "each level but {last} with the mean of all levels",
    "helmert": "each level with the mean of those before it",
    "poly": "the levels by a linear trend, a quadratic one and so on",
    "sdif": "each level with the one before it",
    "given": "the levels as the given matrix says",
}
_CONSEQUENCE = "Uncorrected p-values, and those of a named ddf, may be too small; default corrections allow for this."


def _describe_coding(page: Page, design: Design) -> None:
    rows = []
    for name, coding in design.encoder.codings.items():
        if coding.contrasts is not None:
            kind = contrast_kind(coding.levels, coding.contrasts)
            levels = coding.levels
            rows.append([name, kind, listing(levels), _COMPARISONS[kind].format(first=levels[0], last=levels[-1])])
    if rows:
        page.table("Contrast coding", pd.DataFrame(rows, columns=["Factor", "Contrasts", "Levels", "They compare"]))


def _describe_slopes(page: Page, solution: Solution) -> None:
    if (subjects := subject_factor(solution.design)) is None:
        return
    slopes = missing_slopes(solution)
    if not slopes:
        page.text(f"No random slope is missing: no other main effect varies within {subjects.name}.")
    for slope in slopes:
        term = slope.term
        size = f"{abs(slope.excess):.1%} {'more' if slope.excess > 0 else 'less'}"
        evidence = f"subjects' own slopes explain {size} of their residuals than chance would (p = {slope.p:.2g})"
        if np.isnan(slope.p):
            page.text(f"The subjects have too few scans to tell a random slope of {term} from noise.")
        elif slope.notable:
            serial = " The serial correlation may account for that." if solution.design.serial is not None else ""
            page.caution(
                f"A random slope of {term} seems to be missing: {evidence}.{serial} {_CONSEQUENCE} Consider adding "
                f"{term} to the random effects of {subjects.name}."
            )
        else:
            page.text(f"Nothing calls for a random slope of {term}: {evidence}.")


def _describe_variances(page: Page, solution: Solution) -> None:
    found = [variances for variances in unequal_variances(solution) if variances.p]
    for variances in found:
        for kind in variances.notable():
            sd = variances.table[kind]
            page.caution(
                f"The levels of {variances.factor} differ in variance {kind}: the SD of {sd.idxmax()} is "
                f"{sd.max() / sd.min():.1f} times that of {sd.idxmin()} (p = {variances.p[kind]:.2g}). {_CONSEQUENCE}"
            )
    if alike := [variances.factor for variances in found if not variances.notable()]:
        page.text(f"The levels of {listing(alike)} do not differ notably in variance.")
    if found:
        table = pd.concat({one.factor: one.table.rename(index=str) for one in found}, names=["Factor", "Level"])
        table = table.rename(columns={"overall": "SD overall", "within subjects": "SD within subjects"})
        page.table("The residuals' SD by level, relative to the whole study's", table.reset_index(), 100)


def describe_checks(page: Page, solution: Solution) -> None:
    """The whole section."""
    page.section("Checks of the model")
    _describe_coding(page, solution.design)
    if solution.responses is None:
        page.text("Without the scans' values, random slopes and variances cannot be checked.")
        return
    _describe_slopes(page, solution)
    _describe_variances(page, solution)
