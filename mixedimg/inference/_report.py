"""The section of a report that shows a corrected test."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from mixedimg.inference._corrected_test import CorrectedTest
from mixedimg.report._page import Page


def describe_correction(page: Page, corrected: CorrectedTest, background: Any) -> None:
    """A section with a test's maps and clusters."""
    test, clusters = corrected.test, corrected.clusters
    page.section(test.hypothesis)
    page.text(f"{corrected.basis.kind} test ({corrected.basis.method}), corrected by {corrected.description}.")
    if test._at:
        page.caution(
            f"The model lets this effect vary with other variables, so this test holds only{test._at}. It is not the "
            "effect on average."
        )
    for caution in corrected._cautions:
        page.caution(caution)
    signs = "Warm is positive and cold negative. " if test._signed is not None else ""
    signs += f"The effect is in the direction of the coefficient {test._direction}. " if test._direction else ""
    page.figure(
        partial(corrected.plot, background=background),
        f"{signs}Significant means a corrected p of at most {corrected.alpha:g}.",
    )
    if len(clusters):
        shown = clusters.reset_index().assign(peak=clusters["peak"].map(str).to_numpy())
        page.table("Clusters", shown.round(dict.fromkeys("xyz", 1)), 30)
    else:
        page.text(f"Nothing is significant: the smallest corrected p is {np.exp(corrected._outcome.log_p.min()):.3g}.")
