"""The calls that follow a fit, each as R and mixedimg write it. ``validation/r/calls.R`` defines R's helpers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mixedimg as mi
from validation.catalogue import Model


@dataclass(frozen=True)
class Call:
    """``ours`` takes the fit and its table, and gives the columns that R's code does."""

    model: Model
    r: str
    ours: Callable[[Any, Any], Any]
    tolerance: float = 2e-4  # lmerTest's degrees of freedom are numerical

    @property
    def name(self) -> str:
        """A unique, readable name."""
        return f"{self.model.name}: {self.r}"


def _trial(right: str, left: str = "Reaction") -> Model:
    return Model("trial", f"{left} ~ {right} + (1 | Subject)", thinned=True)


def _fit(fit: Any) -> dict[str, Any]:
    return {"estimate": fit.fixef(), "loglik": fit.loglik}


def _contrast(model: Model, specs: str, r: str, tolerance: float = 2e-4, **options: Any) -> Call:
    code = f"contrasts_of(contrast(emmeans(m, {specs}), {r}))"
    return Call(model, code, lambda m, _: m.emmeans(specs).contrast(**options), tolerance)


def _means(model: Model, specs: str, r: str = "", **options: Any) -> Call:
    return Call(model, f"contrasts_of(emmeans(m, {specs}{r}))", lambda m, _: m.emmeans(specs, **options).table)


THREE_WAY = _trial("period * GRP + sex * period")
_LOG = _trial("period * GRP", "log(Reaction)")
_NESTED = _trial("period + GRP + site")
_SLOPES = _trial("Days * GRP + sex")
_CROSSED = Model("sleepstudy", "Reaction ~ Days + (Days | Subject) + (1 | ph:GRP)", thinned=True)
_MYELIN = Model("myelin", "MWF ~ time * intervention * tract + (1 | id)")
_CUSTOM = {"a - rest": [1, -0.5, -0.5], "c - a": {"C": 1, "A": -1}}
_ROUGH = 3e-3  # emmeans finds Dunnett's limits to 5e-4, and integrates the multivariate t at random

MEANS = [
    _means(THREE_WAY, "~ period * GRP | sex"),
    *(_means(THREE_WAY, "~ period", f", weights = '{w}'", weights=w) for w in ("proportional", "outer", "cells")),
    _means(_LOG, "~ GRP | period", ", type = 'response'", type="response"),
    _means(_trial("GRP", "sqrt(Reaction)"), "~ GRP", ", type = 'response'", type="response"),
    _means(_trial("GRP", "log(Reaction + 10)"), "~ GRP", ", type = 'response'", type="response"),
    _means(_NESTED, "~ GRP"),
    _means(_NESTED, "~ site"),
    _means(_NESTED, "~ period"),
    Call(
        _trial("GRP + cut(Days, c(-1, 1, 9))"),
        "d$late <- cut(d$Days, c(-1, 1, 9)); "
        "contrasts_of(emmeans(careful_lmer('Reaction ~ GRP + late + (1 | Subject)', d), ~ GRP))",
        lambda m, _: m.emmeans("GRP").table,
    ),
    Call(
        _trial("GRP * I(Days - ave(Days, Subject)) + ave(Days, Subject)"),
        "d$own <- ave(d$Days, d$Subject); d$within <- d$Days - d$own; "
        "contrasts_of(emtrends(careful_lmer('Reaction ~ GRP * within + own + (1 | Subject)', d), ~ GRP, 'within'))",
        lambda m, _: m.emtrends("GRP", "Days").table,
    ),
]

CONTRASTS = [
    *(
        _contrast(THREE_WAY, "~ GRP | period", f"'pairwise', adjust = '{adjust}'", method="pairwise", adjust=adjust)
        for adjust in ("tukey", "bonferroni", "sidak", "holm", "fdr", "none")
    ),
    _contrast(THREE_WAY, "~ period * sex", "'revpairwise'", method="pairwise", reverse=True),
    _contrast(THREE_WAY, "~ period", "'trt.vs.ctrl'", _ROUGH, method="trt.vs.ctrl"),
    _contrast(THREE_WAY, "~ GRP * period", "'trt.vs.ctrl', ref = 2", _ROUGH, method="trt.vs.ctrl", ref="B t1"),
    _contrast(THREE_WAY, "~ GRP", "'trt.vs.ctrlk', adjust = 'holm'", method="trt.vs.ctrlk", adjust="holm"),
    _contrast(THREE_WAY, "~ period | sex", "'consec'", _ROUGH, method="consec"),
    _contrast(_trial("factor(Days)"), "~ Days", "'poly'", method="poly"),
    _contrast(THREE_WAY, "~ GRP", "'eff'"),
    _contrast(THREE_WAY, "~ GRP", "list(a = c(1, -0.5, -0.5), c = c(-1, 0, 1))", method=_CUSTOM),
    _contrast(THREE_WAY, "~ period * GRP | sex", "interaction = 'pairwise'", interaction="pairwise"),
    _contrast(THREE_WAY, "~ period * GRP", "interaction = c('poly', 'consec')", interaction=["poly", "consec"]),
    _contrast(_NESTED, "~ site | GRP", "'pairwise'", method="pairwise"),
    _contrast(_MYELIN, "~ time * intervention | tract", "interaction = 'pairwise'", interaction="pairwise"),
    Call(
        _LOG,
        "contrasts_of(pairs(emmeans(m, ~ period | GRP, type = 'response')))",
        lambda m, _: m.emmeans("~ period | GRP", type="response").pairs(),
    ),
    Call(
        _SLOPES,
        "contrasts_of(pairs(emtrends(m, ~ GRP, 'Days', lmer.df = 'kenward-roger'), reverse = TRUE))",
        lambda m, _: m.emtrends("~ GRP", "Days", ddf="kenward-roger").pairs(reverse=True),
    ),
    Call(
        THREE_WAY,
        "joint_of(test(contrast(emmeans(m, ~ GRP | period), 'consec'), joint = TRUE))",
        lambda m, _: m.emmeans("~ GRP | period").contrast("pairwise", joint=True),
        _ROUGH,
    ),
    Call(THREE_WAY, "joint_of(joint_tests(m))", lambda m, _: m.joint_tests(), _ROUGH),
    Call(_SLOPES, "joint_of(joint_tests(m))", lambda m, _: m.joint_tests(), _ROUGH),
    Call(_NESTED, "joint_of(joint_tests(m))", lambda m, _: m.joint_tests(), _ROUGH),
    Call(_LOG, "joint_of(joint_tests(m, by = 'GRP'))", lambda m, _: m.joint_tests(by="GRP"), _ROUGH),
]

SURGERY = [
    Call(_SLOPES, "f_tests(drop1(m))", lambda m, _: m.drop1()),
    Call(THREE_WAY, "f_tests(drop1(m, ddf = 'Kenward-Roger'))", lambda m, _: m.drop1("kenward-roger")),
    Call(
        _SLOPES,
        "fit_of(update(m, . ~ . - Days:GRP + period, data = d))",
        lambda m, _: _fit(m.update(". ~ . - Days:GRP + period")),
    ),
    Call(
        _SLOPES,
        "fit_of(update(m, log(.) ~ . - (1 | Subject) + (Days | Subject), REML = FALSE, data = d))",
        lambda m, _: _fit(m.update("log(.) ~ . - (1 | Subject) + (Days | Subject)", reml=False)),
    ),
    Call(
        _trial("scale(Days) + GRP"),
        "fit_of(lmer(formula(m), d, subset = Days > 1 & GRP != 'B'))",
        lambda m, d: _fit(mi.lmer(m.formula, d, subset="Days > 1 & GRP != 'B'")),
    ),
    Call(
        _SLOPES,
        "a <- anova(update(m, . ~ Days + (1 | Subject), data = d), update(m, . ~ . - Days:GRP, data = d), "
        "update(m, data = d)); "
        "list(chi2 = a$Chisq[-1], df = a$Df[-1], p = a$`Pr(>Chisq)`[-1])",
        lambda m, _: mi.anova(m.update(". ~ Days + (1 | Subject)"), m.update(". ~ . - Days:GRP"), m).iloc[1:],
    ),
    Call(
        _CROSSED,
        "list(fit = predict(m, d[1:12, ], re.form = ~ (Days | Subject)))",
        lambda m, d: {"fit": m.predict(d.iloc[:12], random="(Days | Subject)")},
    ),
    Call(_CROSSED, "list(leverage = hatvalues(m))", lambda m, _: {"leverage": m.leverage()}),
    Call(
        _trial("Days + GRP"),
        "list(d = cooks.distance(influence(as(m, 'lmerMod'), 'Subject', data = d)))",
        lambda m, _: {"d": m.cooks_distance()},
        _ROUGH,  # lme4 refits with few steps
    ),
    Call(
        Model("trial", "Reaction ~ Days + GRP", thinned=True),
        "list(d = cooks.distance(m), leverage = hatvalues(m))",
        lambda m, _: {"d": m.cooks_distance(), "leverage": m.leverage()},
    ),
    Call(
        _trial("period"),
        "x <- glmmTMB::glmmTMB(Reaction ~ period + diag(period | Subject), d, REML = TRUE); "
        "list(estimate = fixef(x)$cond, loglik = as.numeric(logLik(x)))",
        lambda _, d: _fit(mi.lmer("Reaction ~ period + diag(period | Subject)", d)),
    ),
    Call(
        _trial("GRP"),
        "fit_of(lmer(formula(m), d, contrasts = list(GRP = cbind(c(1, -0.5, -0.5)))))",
        lambda m, d: _fit(mi.lmer(m.formula, d, contrasts={"GRP": [[1], [-0.5], [-0.5]]})),
    ),
]

CALLS = MEANS + CONTRASTS + SURGERY
