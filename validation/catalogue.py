"""The data sets and models that are compared with R. The R scripts receive both from here."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from validation.studies import biobank, biobank_responses

HERE = Path(__file__).parent
PUBLIC_DATA = Path(os.environ.get("MIXEDIMG_PUBLIC_DATA", HERE.parents[1] / "shared" / "data"))
_PUBLIC = {"ms": "ms-tracts", "literacy": "literacy-fa", "arcuate": "literacy-fa", "myelin": "myelin"}


@dataclass(frozen=True)
class Model:
    """A model, and what to ask of it beyond its coefficients, variances and analyses of variance."""

    data: str
    formula: str
    thinned: bool = False  # an irregular third of the rows is dropped, to unbalance the design
    reml: bool = True
    weights: str | None = None
    contrasts: str | None = None
    car1: str | None = None
    centred: str | None = None  # a random slope that R needs centred to find the optimum
    means: list[dict[str, Any]] = field(default_factory=list)  # arguments of emmeans, or with "var" of emtrends
    smaller: str | None = None
    profile: bool = False

    @property
    def name(self) -> str:
        """A unique, readable name."""
        options = [self.thinned * "thinned", (not self.reml) * "ML", self.weights and "weighted", self.contrasts]
        return " ".join(filter(None, [f"{self.data}: {self.formula}", *options, self.car1 and "CAR1"]))

    @property
    def available(self) -> bool:
        """Whether the data are on this machine."""
        return self.data not in _PUBLIC or (PUBLIC_DATA / _PUBLIC[self.data]).is_dir()

    def table(self) -> pd.DataFrame:
        """The rows to fit, with a made-up column ``w`` of weights."""
        table = dataset(self.data)
        row = np.arange(len(table))
        table["w"] = 0.5 + row * 5 % 7 / 2
        return table[(row * row + row // 3) % 11 > 2].reset_index(drop=True) if self.thinned else table


def dataset(name: str) -> pd.DataFrame:
    """One of R's data sets, a table made from the public imaging data, or a simulated biobank."""
    if name == "biobank":
        table = biobank(1200, covariates=4)
        return table.assign(y=biobank_responses(table, 1, seed=1, slopes=True)[:, 0].astype(float).round(6))
    if name == "ms":
        table = pd.read_csv(PUBLIC_DATA / "ms-tracts" / "DTI.csv")
        return table.iloc[:, :7].assign(FA=table.filter(like="cca_").mean(axis=1))
    if name in ("literacy", "arcuate"):
        table = pd.read_csv(PUBLIC_DATA / "literacy-fa" / "meantracts_long.csv")
        return table if name == "literacy" else table[table["tract"] == "Left_Arcuate"].reset_index(drop=True)
    if name == "myelin":
        return pd.read_csv(PUBLIC_DATA / "myelin" / "data_rois_voxels.csv")
    if name == "trial":  # sleepstudy with more made-up factors: unequal sexes, three periods, and sites within groups
        table = dataset("sleepstudy")
        subject = pd.factorize(table["Subject"], sort=True)[0]
        return table.assign(
            sex=np.where(subject % 7 < 2, "F", "M"),
            period=np.array(["t1", "t2", "t3"])[table["Days"] // 4],
            site=table["GRP"] + (subject // 3 % np.array([2, 3, 2])[subject % 3]).astype(str),
        )
    table = pd.read_csv(HERE / "data" / f"{name}.csv")
    if name == "sleepstudy":  # made-up groups
        table["GRP"] = np.array(["A", "B", "C"])[pd.factorize(table["Subject"], sort=True)[0] % 3]
        table["ph"] = np.where(table["Days"] < 5, "early", "late")
    return table


_SLOPE = "Reaction ~ Days + (Days | Subject)"
_BIOBANK = "y ~ Age + sex + x0 + x1 + x2 + x3"
_SEASON = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)"

ONE_FACTOR = [
    Model("sleepstudy", _SLOPE, smaller="Reaction ~ 1 + (Days | Subject)", profile=True),
    Model("sleepstudy", _SLOPE, reml=False),
    Model("sleepstudy", _SLOPE, thinned=True, weights="w"),
    Model("sleepstudy", "Reaction ~ Days + (1 | Subject)", thinned=True, profile=True),
    Model("sleepstudy", "Reaction ~ Days + (Days || Subject)", thinned=True),
    Model("sleepstudy", "Reaction ~ Days + (0 + Days | Subject)"),
    Model("sleepstudy", "Reaction ~ Days + (1 | Subject) + (0 + Days + I(Days^2/10) | Subject)"),
    Model("sleepstudy", "Reaction ~ poly(Days, 2) + (poly(Days, 2) | Subject)", thinned=True),
    Model(
        "sleepstudy",
        "Reaction ~ Days * GRP + (Days | Subject)",
        thinned=True,
        means=[
            {"specs": "GRP"},
            {"specs": "GRP", "var": "Days"},
            {"specs": "GRP", "by": "Days", "at": {"Days": [1, 8]}},
        ],
        smaller="Reaction ~ Days + (Days | Subject)",
    ),
    Model(
        "sleepstudy",
        "Reaction ~ GRP * ph + (ph | Subject)",
        thinned=True,
        contrasts="sum",
        means=[{"specs": ["GRP", "ph"]}],
    ),
    Model("sleepstudy", "Reaction ~ GRP * scale(Days) + (1 | Subject)", thinned=True, contrasts="helmert"),
    Model("sleepstudy", "Reaction ~ GRP/ph + (1 | Subject)", thinned=True),
    Model("sleepstudy", "Reaction ~ 0 + GRP * ph + (1 | Subject)", thinned=True),
    Model("sleepstudy", "Reaction ~ GRP:ph + (1 | Subject)", thinned=True, means=[{"specs": "GRP", "by": "ph"}]),
    Model("sleepstudy", "Reaction ~ GRP + offset(10 * Days) + (1 | Subject)", means=[{"specs": "GRP"}]),
    Model("sleepstudy", "log(Reaction) ~ ns(Days, 3) + GRP + (Days | Subject)", means=[{"specs": "GRP"}]),
    Model("Dyestuff", "Yield ~ 1 + (1 | Batch)", profile=True),
    Model("Dyestuff2", "Yield ~ 1 + (1 | Batch)"),
    Model("Rail", "travel ~ 1 + (1 | Rail)", reml=False),
    Model("Orthodont", "distance ~ age * Sex + (age | Subject)", centred="age", means=[{"specs": "Sex", "var": "age"}]),
    Model(
        "Orthodont", "distance ~ factor(age) * Sex + (1 | Subject)", thinned=True, means=[{"specs": "age", "by": "Sex"}]
    ),
    Model("Machines", "score ~ Machine + (0 + Machine | Worker)", means=[{"specs": "Machine"}]),
    Model("Machines", "score ~ Machine + (Machine | Worker)", thinned=True),
    Model("ergoStool", "effort ~ Type + (1 | Subject)", contrasts="poly", means=[{"specs": "Type"}]),
    Model(
        "Oxboys",
        "height ~ age + I(age^2) + I(age^3) + (age + I(age^2) | Subject)",
        means=[{"specs": "age", "at": {"age": [-0.5, 0, 0.9]}}],
    ),
    Model(
        "BodyWeight",
        "weight ~ Time * factor(Diet) + (Time | Rat)",
        centred="Time",
        means=[{"specs": "Diet", "var": "Time"}],
    ),
    Model("ChickWeight", "weight ~ bs(Time, 4) * factor(Diet) + (Time | Chick)", centred="Time"),
    Model("ChickWeight", "sqrt(weight) ~ Time + Time:factor(Diet) + (Time | Chick)", centred="Time", reml=False),
    Model("Ovary", f"{_SEASON} + (sin(2 * pi * Time) + cos(2 * pi * Time) | Mare)"),
    Model("Oats", "yield ~ nitro + Variety + (nitro | Block)"),
    Model("ms", "FA ~ visit.time + case + sex + (visit.time | ID)", centred="visit.time", means=[{"specs": "case"}]),
    Model("ms", "FA ~ pasat + visit.time * sex + (1 | ID)", smaller="FA ~ pasat + (1 | ID)"),
    Model(
        "arcuate", "mean_fa ~ time * intervention + ageM + (1 | id)", means=[{"specs": "time", "by": "intervention"}]
    ),
]

SEVERAL_FACTORS = [
    Model("Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", profile=True),
    Model("Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", thinned=True, reml=False),
    Model("Penicillin", "diameter ~ 1 + (1 | sample) + (1 | plate)", thinned=True, weights="w"),
    Model("Pastes", "strength ~ 1 + (1 | batch/cask)"),
    Model("Pastes", "strength ~ 1 + (1 | sample) + (1 | batch)", thinned=True),
    Model("cake", "angle ~ recipe * factor(temp) + (1 | recipe:replicate)", means=[{"specs": "temp"}]),
    Model(
        "cake",
        "angle ~ recipe * temp + (1 | replicate/recipe)",
        thinned=True,
        means=[{"specs": "recipe", "var": "temp"}],
    ),
    Model(
        "Oats",
        "yield ~ factor(nitro) * Variety + (1 | Block/Variety)",
        thinned=True,
        means=[{"specs": "nitro"}, {"specs": "Variety", "by": "nitro"}],
        smaller="yield ~ nitro + (1 | Block/Variety)",
    ),
    Model("Oats", "yield ~ nitro + Variety + (nitro | Block) + (1 | Block:Variety)"),
    Model("Oats", "yield ~ nitro + (1 | Block) + (1 | Variety) + (1 | Block:Variety)"),
    Model("Machines", "score ~ Machine + (1 | Worker/Machine)", thinned=True, means=[{"specs": "Machine"}]),
    Model("Machines", "score ~ 1 + (1 | Worker) + (1 | Machine) + (1 | Worker:Machine)"),
    Model("Pixel", "pixel ~ day + I(day^2) + (day | Dog) + (1 | Side:Dog)"),
    Model("Pixel", "pixel ~ day + I(day^2) + Side + (day || Dog) + (1 | Dog:Side)", reml=False),
    Model("sleepstudy", "Reaction ~ Days + (Days | Subject) + (1 | GRP)", thinned=True),
    Model("sleepstudy", "Reaction ~ Days + (Days | Subject) + (1 | Days)"),
    Model(
        "Arabidopsis",
        "log1p(total.fruits) ~ factor(nutrient) * amd + status + (1 | reg/popu/gen)",
        means=[{"specs": "status"}],
    ),
    Model("Arabidopsis", "log1p(total.fruits) ~ nutrient * amd + (nutrient | popu) + (amd | gen) + (1 | rack)"),
    Model(
        "ham", "Informed.liking ~ factor(Product) * factor(Information) + Age + (1 | Consumer) + (1 | Consumer:Product)"
    ),
    Model("ms", "FA ~ visit.time + case + (1 | ID) + (1 | Nscans)"),
    Model(
        "literacy",
        "mean_fa ~ time * intervention + mean_RMSt + (1 | id) + (1 | tract)",
        means=[{"specs": "intervention", "by": "time"}],
    ),
    Model("literacy", "mean_fa ~ time + ageM + (time | id) + (1 | id:tract) + (1 | tract)"),
    Model("biobank", f"{_BIOBANK} + site + (1 | family) + (1 | subject)", means=[{"specs": "sex"}]),
    Model("biobank", f"{_BIOBANK} + (1 | site) + (1 | family/subject)", reml=False),
    Model("biobank", f"{_BIOBANK} + site + (1 | family) + (Age | subject)", centred="Age"),
]

SERIAL = [
    Model("Ovary", f"{_SEASON} + (1 | Mare)", car1="Time"),
    Model("Ovary", f"{_SEASON} + (sin(2 * pi * Time) || Mare)", car1="Time", reml=False, thinned=True),
    Model("BodyWeight", "weight ~ Time * factor(Diet) + (Time | Rat)", car1="Time"),
    Model("sleepstudy", _SLOPE, car1="Days", thinned=True),
    Model("sleepstudy", "Reaction ~ Days + (1 | Subject)", car1="Days", weights="w"),
    Model("Oxboys", "height ~ age + I(age^2) + (age | Subject)", car1="age"),
    Model("Pixel", "pixel ~ day + I(day^2) + (1 | Dog/Side)", car1="day"),
    Model("ms", "FA ~ visit.time + case + sex + (1 | ID)", car1="visit.time"),
]

LEAST_SQUARES = [
    Model("sleepstudy", "Reaction ~ Days * GRP", thinned=True, means=[{"specs": "GRP"}]),
    Model("Oats", "yield ~ Block + factor(nitro) * Variety", thinned=True, weights="w"),
    Model("Orthodont", "distance ~ 0 + age"),
]

MODELS = ONE_FACTOR + SEVERAL_FACTORS + SERIAL + LEAST_SQUARES

# clubSandwich takes no weights for a mixed model, and no crossed factors.
SANDWICH_MODELS = [
    Model("sleepstudy", _SLOPE),
    Model("sleepstudy", "Reaction ~ Days * GRP + (Days | Subject)", thinned=True),
    Model("sleepstudy", "Reaction ~ GRP * ph + (1 | Subject)", thinned=True, reml=False),
    Model("sleepstudy", "Reaction ~ Days + I(Subject == 308) + (Days || Subject)", thinned=True),
    Model("ChickWeight", "weight ~ ns(Time, 3) + factor(Diet) + (1 | Chick)"),
    Model("Machines", "score ~ Machine + (0 + Machine | Worker)", thinned=True),
    Model("Oats", "yield ~ factor(nitro) + Variety + (1 | Block/Variety)", thinned=True),
    Model("Pixel", "pixel ~ day + I(day^2) + (day | Dog) + (1 | Side:Dog)"),
    Model("Ovary", f"{_SEASON} + (1 | Mare)", car1="Time"),
    Model("sleepstudy", "Reaction ~ Days * GRP", thinned=True),
    Model("Oats", "yield ~ Block + factor(nitro)", thinned=True, weights="w"),
]

# Right sides whose matrices are compared with model.matrix, on the table of `formula_table`.
FORMULAS = [
    "x", "1", "0 + x", "x - 1", "-1 + a + 1", "a - 0", "0 + a", "a + b", "0 + a + b", "a * b", "a:b", "0 + a:b",
    "b:a + a", "a * b - a", "a * b * c", "(a + b + c)^2", "(a + b + x)^3 - a:b", "(a + b) * (c + x)", "a/b", "a/b/c",
    "(a + c)/b", "a/(b + x)", "b %in% a", "a + b %in% a", "(b + c) %in% a", "a:x", "x + a:x", "a + a:x", "x:z + x:a",
    "x:a + z:b", "0 + x:a + b", "0 + a:b + c", "a:b + b:c", "a + (b - 1)", "x * z * a", "n + I(n^2)",
    "I(n**2) + I(-n^2/3) + I(2^-n)", "I(x * z) + I((x + 1)/z)", "I(n%%3) + I(n%/%3)", "I(x*1e-3+1e5)",
    "log(z) + exp(x) + sqrt(z)", "log(z, 2) + log(z + 1, base = 10)", "abs(x) + pmax(x, 0)",
    "round(z, 1) + sin(2*pi*x)", "I(x - mean(x)) + I(z/sd(z))", "scale(x)",
    "scale(x, scale = FALSE) + scale(z, center = FALSE)", "scale(z, 2, 3):a", "scale(gaps)", "gaps + x", "poly(x, 3)",
    "poly(x, 1)", "poly(n, 2, raw = TRUE)", "poly(x, degree = 2) * a", "bs(x)", "bs(x, 5)", "bs(z, df = 4, degree = 2)",
    "bs(z, knots = c(1, 2), degree = 1)", "0 + bs(x, df = 5, intercept = TRUE)",
    "bs(z, df = 5, Boundary.knots = c(0.8, 2.5))", "ns(x, 1)", "ns(x, 2)", "ns(x, 3)", "ns(gaps, df = 4)",
    "ns(z, knots = c(1, 2)):a", "0 + ns(x, 4, intercept = TRUE)", "ns(z, 3, Boundary.knots = c(0.8, 2.5))",
    "splines::ns(x, 3)", "factor(n)", "as.factor(n) * x", "factor(n, levels = c(3, 1, 2, 4, 5, 10))",
    "factor(c, labels = c('one', 'two'))", "relevel(factor(b), ref = 'w')",
    "relevel(factor(n), \"3\") + relevel(factor(b), 2)", "ordered(n)", "ordered(b):x + x",
    "C(factor(b), contr.sum) * a", "C(factor(b), helmert)", "as.numeric(factor(b))", "yes", "0 + yes", "yes * x",
    "I(x > 0) + I(b == 'v')", "I(b %in% c('u', 'w') & !yes | n >= 5)", "ifelse(x > 0, z, 0)",
    "ifelse(n %in% 1:3, 'low', 'high')", "cased", "`odd name` * a", "log(`odd name`) + `x`",
    "visit.time + class + lambda", "x + offset(z)", "offset(log(z)) + a + offset(x)",
    "ave(x, b) + I(x - ave(x, b))", "ave(z, a, b, FUN = min) + ave(z)", "cut(z, 3)", "cut(z, c(0, 1, 2.25, Inf)) * a",
    "cut(x, c(-5, 0, 5), labels = c('low', 'high'), right = FALSE)", "cut(z, seq(0, 3, 1.5), ordered_result = TRUE)",
    "cut(z, quantile(z), include.lowest = TRUE)", "I(x > quantile(x, 0.25))", "interaction(a, b)",
    "interaction(a, c, sep = '_'):x", "dummy(b, 'v')", "dummy(b):x", "rank(x) + rank(n)", "is.na(gaps) + x",
    "ifelse(is.na(gaps), 0, gaps)", "as.integer(z) + as.integer(factor(b))", "as.character(n)", "as.ordered(b)",
    "C(factor(b))", "C(factor(b), contr.sum(3))", "C(factor(n), contr.sdif)", "C(factor(n), contr.poly, 2) * a",
    "C(factor(b), contr.treatment(3, base = 2))", "scale(poly(x, 2))", "scale(ns(z, 3)):a",
]  # fmt: skip
CONTRAST_FORMULAS = [
    (right, kind) for kind in ("sum", "helmert", "poly") for right in ("b", "a * b + x", "0 + b/c", "factor(n)")
]


def formula_table() -> pd.DataFrame:
    """A small simulated table with every kind of column."""
    rng, row = np.random.default_rng(0), np.arange(36)
    x, z, other = rng.normal(size=36).round(3), rng.uniform(0.5, 3, 36).round(3), rng.uniform(1, 2, (4, 36)).round(3)
    return pd.DataFrame(
        {
            "y": other[0],
            "x": x,
            "z": z,
            "n": rng.permutation(np.resize([1, 2, 3, 4, 5, 10], 36)),
            "a": np.array(["p", "q"])[row % 2],
            "b": np.array(["w", "u", "v"])[row // 2 % 3],
            "c": np.array(["k", "l"])[row // 6 % 2],
            "yes": row % 5 < 2,
            "cased": np.resize(["b", "B", "a", "Ab", "a_2", "a10", "a2", "é", "f"], 36),
            "gaps": np.where(row % 7 == 3, np.nan, other[1]),
            "odd name": other[2],
            "visit.time": other[3],
            "class": x * z,
            "lambda": x**2,
        }
    )
