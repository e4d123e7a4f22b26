"""The report of a fit at every voxel."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedimg._errors import counted
from mixedimg.correction._result import CorrectedTest
from mixedimg.formula._design import Design
from mixedimg.formula._values import Factor, Logical, as_factor, as_numbers, from_column
from mixedimg.io._find import image_columns
from mixedimg.io._formats import is_image
from mixedimg.io._space import Volume
from mixedimg.lmm._status import Status
from mixedimg.lmm._summarise import design_notes, heading
from mixedimg.lmm._trajectories import trajectories
from mixedimg.maps._methods import methods_paragraph, places
from mixedimg.plotting._page import Page
from mixedimg.plotting._report_figures import peaks_figure, scans_figure

if TYPE_CHECKING:
    from mixedimg.maps._result import Maps

_PEAKS = 3
_MOST_COLOURS = 8


def _variables(design: Design) -> dict[str, pd.Series]:
    """The columns of the table that the model's right side reads, apart from grouping factors and images."""
    formula = design.encoder.formula
    names = dict.fromkeys(name for used in formula.used() for name in formula.variables[used].names())
    names |= {design.serial.time_name: None} if design.serial else {}
    rows = design.table.iloc[design.rows]
    return {name: rows[name] for name in names if name in rows and name not in design.image_columns}


def _is_categorical(column: pd.Series) -> bool:
    return isinstance(from_column(column), Factor | Logical) or column.nunique() <= 2


def _design_table(design: Design) -> pd.DataFrame:
    main, rows = design.groupings[0] if design.groupings else None, []
    for name, column in _variables(design).items():
        if _is_categorical(column):
            factor = as_factor(from_column(column))
            for level in factor.used_levels():
                own = factor.codes == factor.levels.index(level)
                rows.append([name, level, int(own.sum()), main and len(np.unique(main.codes[own]))])
        else:
            x = as_numbers(from_column(column))
            spread = f"mean {x.mean():.4g}, SD {x.std(ddof=1):.3g}, from {x.min():.4g} to {x.max():.4g}"
            rows.append([name, spread, len(x), main and len(main.levels)])
    table = pd.DataFrame(rows, columns=["Variable", "Values", "Scans", f"Levels of {main and main.name}"])
    return table if main else table.iloc[:, :3]


def _who(design: Design, positions: Any) -> pd.DataFrame:
    """Some rows of the table, with what identifies their scans."""
    formula, table = design.encoder.formula, design.table.iloc[positions]
    groups = (name for bar in formula.bars for part in bar.group for name in formula.variables[part].names())
    shown = table[
        list(
            dict.fromkeys([*filter(table.__contains__, groups), *image_columns(design.table, formula.response.names())])
        )
    ]
    shown = shown.astype(object).map(
        lambda v: (v.get_filename() or "an image") if is_image(v) else "" if pd.isna(v) else str(v)
    )
    return pd.concat([pd.Series(table.index.map(str), name="Row"), shown.reset_index(drop=True)], axis=1)


def _describe_model(page: Page, maps: Maps) -> None:
    solution, design = maps._solution, maps._solution.design
    page.section("Model and design")
    sizes = [f"{counted(len(design.rows), 'scan')}; {places(maps._space, len(solution.has_fit))}"]
    for grouping in design.groupings:
        counts = np.bincount(grouping.codes)
        sizes.append(f"{len(counts):,} levels of {grouping.name}, with {counts.min()} to {counts.max()} scans each")
    page.items(
        [
            *heading(solution).split("\n"),
            *sizes,
            f"Coefficients: {', '.join(design.fixed.names)}",
            *design_notes(design),
        ]
    )
    if len(table := _design_table(design)):
        page.table("Variables", table, 100)
    if not design.dropped:
        page.text("No scan was left out.")
        return
    positions = np.delete(np.arange(len(design.table)), design.rows)
    used = [
        name for name in dict.fromkeys([*design.dropped, *design.encoder.formula.columns()]) if name in design.table
    ]
    lacks = design.table.iloc[positions][used].isna().to_numpy()
    causes = [
        ", ".join(np.array(used)[row]) or ", ".join(name for name in design.dropped if name not in used)
        for row in lacks
    ]
    page.table("Scans left out", _who(design, positions).assign(Lacks=causes), 200)


def _describe_fit(page: Page, maps: Maps) -> None:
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
    scans = maps.scan_residuals()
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
    page.table("Scans that stand out", pd.concat([_who(design, design.rows[flagged]), sizes], axis=1))


def _axes(design: Design, hypothesis: str, time: str | None) -> tuple[str | None, str | None]:
    """The columns to draw a peak over and to colour it by: those that change within subjects, or that are tested."""
    variables, main = _variables(design), design.groupings[0] if design.groupings else None
    within = {name for name, x in variables.items() if main and x.groupby(main.codes).nunique().max() > 1}
    sloped = {name for name in variables if main and any(name in source for source in main.sources)}
    if time is None:
        time = max(
            variables, default=None,
            key=lambda name: (name in within, name in sloped, name in hypothesis, not _is_categorical(variables[name])),
        )  # fmt: skip
    colours = [
        name for name, x in variables.items() if name != time and _is_categorical(x) and x.nunique() <= _MOST_COLOURS
    ]
    return time, max(colours, key=lambda name: (name in hypothesis, name not in within), default=None)


def _describe_test(page: Page, maps: Maps, corrected: CorrectedTest, background: Any, time: str | None) -> None:
    test, clusters, space = corrected.test, corrected.clusters, maps._space
    page.section(test.hypothesis)
    page.text(f"{test.kind} test ({test.method}), corrected by {corrected.description}.")
    for caution in corrected._cautions:
        page.caution(caution)
    signs = "Warm is positive and cold negative. " * (test.kind == "t")
    page.figure(
        partial(corrected.plot, background=background),
        f"{signs}Significant means a corrected p of at most {corrected.alpha:g}.",
    )
    if len(clusters):
        shown = clusters.reset_index().assign(peak=clusters["peak"].map(str).to_numpy())
        page.table("Clusters", shown.round(dict.fromkeys("xyz", 1)), 30)
    else:
        page.text(f"Nothing is significant: the smallest corrected p is {np.exp(corrected._outcome.log_p.min()):.3g}.")
    time, color = _axes(maps._solution.design, test.hypothesis, time)
    if maps._solution.responses is None or time is None or not len(clusters):
        return
    peaks = {}
    for number, row in clusters.head(_PEAKS).iterrows():
        where = f"({row['x']:.0f}, {row['y']:.0f}, {row['z']:.0f}) mm" if isinstance(space, Volume) else row["peak"]
        peaks[f"Cluster {number}, at {where}"] = trajectories(maps.at(row["peak"]), time, None, color)
    caption = "The data at the peaks. A peak is chosen for its extreme value, so its effect is overstated."
    page.figure(partial(peaks_figure, peaks), caption)


def maps_page(
    maps: Maps, corrected: Sequence[CorrectedTest], background: Any, time: str | None, prefix: str = ""
) -> Page:
    """The whole report. Its title is the formula, after a ``prefix``."""
    page = Page(f"{prefix}{maps.formula}")
    _describe_model(page, maps)
    _describe_fit(page, maps)
    for one in corrected:
        _describe_test(page, maps, one, background, time)
    page.section("Methods")
    paragraph, references = methods_paragraph(maps._solution, maps._space, corrected)
    page.text(paragraph)
    page.items(references)
    return page
