"""The report of a fit at every voxel."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedimg._errors import counted, recorded
from mixedimg.formula._design import Design
from mixedimg.inference._corrected_test import CorrectedTest
from mixedimg.inference._report import describe_correction
from mixedimg.io.images._space import Volume
from mixedimg.lmm.inference._scan_residuals import scan_residuals
from mixedimg.lmm.kernel._status import Status
from mixedimg.lmm.results._one_response import Fit
from mixedimg.lmm.results._report_checks import describe_checks
from mixedimg.lmm.results._report_figures import peaks_figure, scans_figure
from mixedimg.lmm.results._report_methods import methods_paragraph
from mixedimg.lmm.results._result import Result
from mixedimg.lmm.results._summary import heading
from mixedimg.lmm.results._trajectories import trajectories
from mixedimg.report._page import Page
from mixedimg.study._describe import describe_design, is_categorical, places, variables_of, who

_PEAKS = 3
_MOST_COLOURS = 8


def _describe_fit(page: Page, maps: Result) -> None:
    solution, design = maps._solution, maps._solution.design
    page.section("Fit")
    counts = np.bincount(solution.estimates.status, minlength=len(Status))[1:]
    names = [status.name.lower().replace("_", " ") for status in list(Status)[1:]]
    page.table(
        "How the fits ended", pd.DataFrame({"Status": names, "Count": counts, "Per cent": 100 * counts / counts.sum()})
    )
    if counts[Status.SINGULAR - 1]:
        page.text(
            "A singular fit is an optimum with a variance at zero or a correlation at one. It is tested like any other."
        )
    if stalled := counts[Status.NOT_CONVERGED - 1]:
        page.caution(
            f"The search stopped short at {places(maps._space, stalled)}; the tests there are from its last point."
        )
    quantities = maps._variance_parameters() | {"scans with a value": solution.estimates.nobs}
    spread = [[name, *pd.Series(x[solution.has_fit]).quantile([0.05, 0.5, 0.95])] for name, x in quantities.items()]
    page.table("Over the fits", pd.DataFrame(spread, columns=["", "5%", "Median", "95%"]))
    if solution.responses is None:
        page.text("The result was saved without the scans' values, so residuals and trajectories cannot be shown.")
        return
    scans = scan_residuals(solution)
    page.figure(
        partial(scans_figure, scans),
        "The size of each scan's residuals. Those that stand out are red, and numbered by row.",
    )
    flagged = np.flatnonzero(scans["stands_out"])
    if not len(flagged):
        page.text("No scan's residuals stand out.")
        return
    flagged = flagged[np.argsort(-scans["rms"].to_numpy()[flagged])]
    page.caution(
        f"The residuals of {counted(len(flagged), 'scan')} stand out. They are in the fit; look for motion, a failed "
        "registration or a wrong file. A bad scan also raises the residuals of that subject's other scans."
    )
    sizes = scans.iloc[flagged, :3].set_axis(["RMS", "Mean", "Coverage"], axis=1).reset_index(drop=True)
    page.table("Scans that stand out", pd.concat([who(design, design.rows[flagged]), sizes], axis=1))


def _describe_warnings(page: Page, maps: Result, corrected: Sequence[CorrectedTest]) -> None:
    of_fit = maps._solution.warnings
    of_tests = (message for one in corrected for message in (*one.test._warnings, *one._cautions))
    messages = dict.fromkeys([*(of_fit or ()), *of_tests, *recorded()])
    page.section("Warnings")
    if messages:
        page.items(messages)
    if of_fit is None:
        page.text("This result does not hold the warnings of its fit.")
    elif not messages:
        page.text("There were none.")


def _axes(design: Design, hypothesis: str, time: str | None) -> tuple[str | None, str | None]:
    """The columns to draw a peak over and to colour it by: those that change within subjects, or that are tested."""
    variables = variables_of(design)
    main = design.groupings[0] if design.groupings else None
    within = {name for name, x in variables.items() if main and x.groupby(main.codes).nunique().max() > 1}
    sloped = {name for name in variables if main and any(name in source for source in main.sources)}
    if time is None:
        time = max(
            variables,
            default=None,
            key=lambda name: (name in within, name in sloped, name in hypothesis, not is_categorical(variables[name])),
        )
    colours = [
        name for name, x in variables.items() if name != time and is_categorical(x) and x.nunique() <= _MOST_COLOURS
    ]
    return time, max(colours, key=lambda name: (name in hypothesis, name not in within), default=None)


def _describe_peaks(page: Page, maps: Result, corrected: CorrectedTest, time: str | None) -> None:
    clusters, space = corrected.clusters, corrected._space
    time, color = _axes(maps._solution.design, corrected.test._name, time)
    if maps._solution.responses is None or time is None or not len(clusters):
        return
    peaks = {}
    for number, row in clusters.head(_PEAKS).iterrows():
        where = f"({row['x']:.0f}, {row['y']:.0f}, {row['z']:.0f}) mm" if isinstance(space, Volume) else row["peak"]
        peaks[f"Cluster {number}, at {where}"] = trajectories(
            Fit(maps._solution.voxel(space.locate(row["peak"]))), time, None, color
        )
    caption = "The data at the peaks. A peak is chosen for its extreme value, so its effect is overstated."
    page.figure(partial(peaks_figure, peaks), caption)


def maps_page(
    maps: Result, corrected: Sequence[CorrectedTest], background: Any, time: str | None, prefix: str = ""
) -> Page:
    """The whole report. Its title is the formula, after a ``prefix``."""
    page = Page(f"{prefix}{maps.formula}")
    solution = maps._solution
    opening = [places(maps._space, len(solution.has_fit)), f"Coefficients: {', '.join(solution.design.fixed.names)}"]
    describe_design(page, solution.design, [*heading(solution).split("\n"), *opening])
    _describe_warnings(page, maps, corrected)
    _describe_fit(page, maps)
    describe_checks(page, solution)
    if not corrected and not solution.design.fixed.terms():
        page.text("The model has no effect to test. To test its mean against zero, ask for the test of (Intercept).")
    for one in corrected:
        describe_correction(page, one, background)
        _describe_peaks(page, maps, one, time)
    page.section("Methods")
    paragraph, references = methods_paragraph(maps._solution, maps._space, corrected)
    page.text(paragraph)
    page.items(references)
    return page
