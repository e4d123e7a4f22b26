"""Compares mixedimg with R's stored answers.

``python -m validation.agreement`` writes the largest difference of each kind to the docs.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import mixedimg as mi
from validation.catalogue import MODELS, Model
from validation.regenerate import stored
from validation.results import write_table

Differences = Iterator[tuple[str, Any]]

# Each kind of difference: the unit that it is measured in, and the most that the tests allow.
TOLERANCES = {
    "log-likelihood": ("absolute", 1e-4),
    "AIC and BIC": ("absolute", 2e-4),
    "estimates": ("standard errors", 1e-3),
    "standard errors": ("relative", 1e-3),
    "degrees of freedom": ("relative", 1e-2),
    "sigma": ("relative", 1e-3),
    "variances and covariances": ("products of SDs", 2e-3),
    "BLUPs and fitted values": ("standard errors", 1e-3),
    "BLUP standard errors": ("relative", 1e-3),
    "F statistics": ("relative, or absolute below 1", 2e-3),
    "likelihood ratios": ("absolute", 4e-4),
    "adjusted p-values": ("absolute", 1e-3),
    "R2 and ICC": ("absolute", 1e-3),
    "profile limits": ("widths of the interval", 1e-3),
    "serial correlation": ("absolute, at a lag of one SD", 1e-3),
}


def fit_model(model: Model) -> mi.Fit:
    """Our fit of a model of the catalogue."""
    options: dict[str, Any] = {"weights": model.weights, "contrasts": model.contrasts}
    if "|" not in model.formula:
        return mi.lm(model.formula, model.table(), **options)
    return mi.lmer(
        model.formula, model.table(), reml=model.reml, correlation=model.car1 and mi.CAR1(model.car1), **options
    )


def _numbers(values: Any) -> np.ndarray:
    return np.array(values, dtype=float)


def _apart(ours: Any, theirs: Any, unit: Any = 1.0) -> np.ndarray:
    """Absolute differences in some unit; NaN on one side only is infinitely far."""
    ours, theirs = _numbers(ours), _numbers(theirs)
    if ours.shape != theirs.shape:
        raise AssertionError(f"shape {ours.shape} against R's {theirs.shape}")
    return np.where(
        np.isnan(ours) & np.isnan(theirs), 0.0, np.nan_to_num(np.abs((ours - theirs) / _numbers(unit)), nan=np.inf)
    )


def _same(ours: Any, theirs: Any) -> None:
    if ours != theirs:
        raise AssertionError(f"{ours} against R's {theirs}")


def t_differences(ours: Any, theirs: dict[str, Any]) -> Differences:
    """Of estimates, standard errors and degrees of freedom."""
    yield "estimates", _apart(ours["estimate"], theirs["estimate"], theirs["se"])
    yield "standard errors", _apart(ours["se"], theirs["se"], theirs["se"])
    if "df" in theirs:
        yield "degrees of freedom", _apart(ours["df"], theirs["df"], theirs["df"])


def _f_differences(ours: Any, theirs: dict[str, Any]) -> Differences:
    _same(_numbers(ours["num_df"]).tolist(), _numbers(theirs["num_df"]).tolist())
    yield "F statistics", _apart(ours["F"], theirs["F"], np.maximum(theirs["F"], 1.0))
    yield "degrees of freedom", _apart(ours["den_df"], theirs["den_df"], theirs["den_df"])


def _random_effects(fit: mi.Fit, answer: dict[str, Any]) -> Differences:
    def key(row: Any) -> tuple[str, ...]:
        return row["grp"].removesuffix(".1").replace(":", "."), *(
            row.get(k) if isinstance(row.get(k), str) else "" for k in ("var1", "var2")
        )

    ours, theirs = (
        {key(row): row["vcov"] for row in rows} for rows in (fit.varcorr().to_dict("records"), answer["varcorr"])
    )
    _same(sorted(ours), sorted(theirs))
    floor = 1e-3 * fit.sigma**2
    for (group, a, b), value in theirs.items():
        size = np.sqrt((theirs[group, a, ""] + floor) * (theirs[group, b or a, ""] + floor))
        yield "variances and covariances", _apart(ours[group, a, b], value, size)
    effects, errors = fit.ranef(), fit.ranef_se(given_beta=True)
    for row in answer["ranef"]:
        mean, se = (
            frames[row["grpvar"]].rename(index=str).loc[row["grp"], row["term"]] for frames in (effects, errors)
        )
        size = max(row["condsd"], np.sqrt(floor))
        yield "BLUPs and fitted values", _apart(mean, row["condval"], size)
        yield "BLUP standard errors", _apart(se, row["condsd"], size)


def _means(fit: mi.Fit, request: dict[str, Any], ddf: str, answer: dict[str, Any]) -> Differences:
    means = (fit.emtrends if "var" in request else fit.emmeans)(**request, ddf=ddf)
    yield from t_differences(means.table, answer["means"])
    yield from t_differences(means.pairs(), answer["pairs"])
    for adjust, p in answer["p"].items():
        yield "adjusted p-values", _apart(means.pairs(adjust)["p"], p)


def _comparison(fit: mi.Fit, model: Model, answer: dict[str, Any]) -> Differences:
    smaller = mi.lmer(model.smaller, model.table())
    ratio, f = mi.anova(smaller, fit), mi.anova(smaller, fit, method="kenward-roger")
    _same(ratio.num_df, answer["df"])
    yield "likelihood ratios", _apart(ratio.stat, answer["chi2"])
    yield "adjusted p-values", _apart(ratio.p, answer["p"])
    yield from _f_differences({"num_df": f.num_df, "den_df": f.df, "F": f.stat}, answer)


def _fixed_effects(fit: mi.Fit, model: Model, answer: dict[str, Any]) -> Differences:
    for ddf, table in answer["coefficients"].items():
        ours = fit.coef_table(ddf)
        _same(list(ours.index), table["names"])
        yield from t_differences(ours, table)
    for ddf, tables in answer.get("anova", {}).items():
        for kind, table in enumerate(tables, start=1):
            ours = fit.anova(kind, ddf)
            _same(list(ours.index), table["names"])
            yield from _f_differences(ours, table)
    for ddf, results in answer.get("means", {}).items():
        for request, result in zip(model.means, results, strict=True):
            yield from _means(fit, request, ddf, result)


def _differences(model: Model, answer: dict[str, Any]) -> Differences:
    fit = fit_model(model)
    _same((fit.nobs, fit.converged, fit.singular), (answer["nobs"], True, answer.get("singular", fit.singular)))
    yield "log-likelihood", _apart(fit.loglik, answer["loglik"])
    yield from (("AIC and BIC", _apart(getattr(fit, name), answer[name])) for name in ("aic", "bic") if name in answer)
    yield "sigma", _apart(fit.sigma, answer["sigma"], answer["sigma"])
    yield "BLUPs and fitted values", _apart(fit.fitted().iloc[:6], answer["fitted"], answer["sigma"])
    yield from _fixed_effects(fit, model, answer)
    if "varcorr" in answer:
        yield from _random_effects(fit, answer)
    for name, share in answer.get("shares", {}).items():
        yield "R2 and ICC", _apart(fit.icc() if name == "icc" else fit.r2()[name], share)
    if "ranova" in answer:
        yield "likelihood ratios", _apart(np.sort(fit.ranova()["chi2"]), answer["ranova"])
    if "comparison" in answer:
        yield from _comparison(fit, model, answer["comparison"])
    if "profile" in answer:
        theirs = pd.DataFrame(answer["profile"]).set_index("names")
        ours = fit.confint(method="profile").loc[theirs.index]
        yield "profile limits", _apart(ours, theirs, (theirs["upper"] - theirs["lower"]).to_numpy()[:, None])
    if "phi_per_sd" in answer:
        yield "serial correlation", _apart(fit.phi ** model.table()[model.car1].std(), answer["phi_per_sd"])


def largest_differences(model: Model, answer: dict[str, Any]) -> dict[str, float]:
    """The largest difference of each kind. A name, count or shape that differs raises AssertionError."""
    largest: dict[str, float] = {}
    with warnings.catch_warnings():
        for expected in (mi.SingularFitWarning, mi.MissingDataWarning, mi.RankWarning):
            warnings.simplefilter("ignore", expected)
        for kind, values in _differences(model, answer):
            largest[kind] = max(largest.get(kind, 0.0), float(np.max(values)))
    return largest


def main() -> None:
    """Write the table of largest differences."""
    answers = stored("models")
    found = {model.name: largest_differences(model, answers[model.name]) for model in MODELS if model.available}
    table = pd.DataFrame(found)
    rows = [
        [kind, unit, table.loc[kind].count(), f"{table.loc[kind].max():.1e}", f"{most:.0e}"]
        for kind, (unit, most) in TOLERANCES.items()
    ]
    write_table("agreement", ["Quantity", "Unit", "Models", "Largest difference", "Tests allow"], rows)


if __name__ == "__main__":
    main()
