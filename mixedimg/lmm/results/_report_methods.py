"""The paragraph on methods of a report, with its references."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mixedimg._errors import counted
from mixedimg._version import __version__
from mixedimg._words import levels_called
from mixedimg.inference._corrected_test import CorrectedTest
from mixedimg.inference._hypothesis_test import HypothesisTest
from mixedimg.io.images._space import Space
from mixedimg.lmm.estimation._solution import Solution
from mixedimg.lmm.inference._default_basis import POOLED
from mixedimg.report._citations import Citations
from mixedimg.study._describe import places

_DEGREES = {
    "Satterthwaite": ("Satterthwaite's degrees of freedom", "Kuznetsova"),
    "Kenward-Roger": ("Kenward and Roger's adjusted covariance and degrees of freedom", "Kenward"),
    "MLarge": ("the number of subjects less one as degrees of freedom", None),
    "sandwich": ("the bias-reduced sandwich CR2 and its degrees of freedom", "Pustejovsky"),
    "least squares": ("the residual degrees of freedom", None),
    POOLED: (
        "generalised least squares under the map's median covariance, bias-reduced sandwich standard errors, and "
        "degrees of freedom that allow for the design and for unequal variances",
        "Pustejovsky",
    ),
}


def _tested_by(test: HypothesisTest, cite: Citations) -> str:
    method, _, adjustment = test.method.partition(", ")
    parts = method.split(" or ")
    if not all(part in _DEGREES for part in parts):
        return f"the {test.method}"
    wordings = [
        degrees + (f" {cite(source)}" if source else "") for degrees, source in map(_DEGREES.__getitem__, parts)
    ]
    adjusted = f", adjusted for the pairs by {adjustment.removesuffix('-adjusted')}" if adjustment else ""
    return f"Wald tests with {', and with '.join(wordings)}{adjusted}"


def methods_paragraph(solution: Solution, space: Space, corrected: Sequence[CorrectedTest]) -> tuple[str, list[str]]:
    """What was done, in the past tense, and the works that it cites."""
    design = solution.design
    settings = solution.settings
    estimates = solution.estimates
    cite = Citations()
    sentences = []
    if settings.fwhm:
        sentences.append(f"The scans were smoothed within the mask by a Gaussian kernel of {settings.fwhm:g} mm FWHM.")
    groups = " and ".join(f"{len(g.levels):,} {levels_called(g.name)}" for g in design.groupings)
    criterion = "restricted maximum likelihood" if settings.reml else "maximum likelihood"
    model = (
        f"the linear mixed model {design.formula} {cite('Bates')}" if groups else f"the linear model {design.formula}"
    )
    sentences.append(
        f"At each of {places(space, int(solution.has_fit.sum()))}, {model} was fitted to {len(design.rows):,} scans"
        f"{groups and ' from ' + groups} by {criterion if groups else 'least squares'}, with mixedimg {__version__}."
    )
    if design.serial is not None:
        sentences.append(
            f"Residuals had a continuous-time first-order autoregression in {design.serial.time_name} within "
            f"{design.serial.group_name}."
        )
    sentences += ["Scans were weighted."] if (design.weights != 1).any() else []
    if lost := len(design.table) - len(design.rows):
        sentences.append(f"{counted(lost, 'further scan')} lacked a value that the model needs and had been left out.")
    if incomplete := int(np.sum(solution.has_fit & (estimates.nobs < len(design.rows)))):
        marker = "" if settings.missing is None else f" (a value of {settings.missing:g} counted as missing)"
        sentences.append(f"At {places(space, incomplete)} the model was fitted to the scans that had a value{marker}.")
    if groups and (singular := estimates.singular[solution.has_fit].mean()):
        sentences.append(f"Singular fits ({singular:.1%}) were kept.")
    by_method: dict[tuple[str, str], list[str]] = {}
    for one in corrected:
        key = _tested_by(one.basis, cite), one._sentence(cite)
        by_method.setdefault(key, []).append(one.test.hypothesis)
    for (tested, correction), names in by_method.items():
        sentences.append(f"We tested {'; '.join(names)} by {tested}. {correction}")
    return " ".join(sentences), cite.references()
