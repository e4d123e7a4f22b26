"""``mixedimg fit``. Whatever can be refused is refused before the scans are read."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from mixedimg._errors import MixedimgError, counted
from mixedimg._parallel import Workers
from mixedimg.formula._design import CAR1
from mixedimg.formula._hypothesis import read_hypothesis
from mixedimg.formula._terms import parse_formula
from mixedimg.io._export import require_room
from mixedimg.io._images import image_columns
from mixedimg.io._store import prepare_folder
from mixedimg.io._tables import Table, as_table
from mixedimg.lmm._estimator import Settings
from mixedimg.lmm._model import lm, lmer
from mixedimg.lmm._wald import ddf_method
from mixedimg.maps._fit import prepare, run


def run_fit(args: argparse.Namespace) -> str:
    """Fit, and return what to print."""
    formula, table = parse_formula(args.formula), as_table(args.table)
    mixed = bool(formula.bars)
    if not mixed and (args.ml or args.car1 or args.method == "em"):
        raise MixedimgError("--ml, --car1 and --method need a formula with a random term, such as (1 | subject).")
    options = {"weights": args.weights, "contrasts": args.contrasts}
    if args.car1:
        options["correlation"] = CAR1(args.car1)
    if args.images or image_columns(table.frame, formula.response.names()):
        return _fit_maps(args, table, mixed, options)
    if args.mask or args.missing is not None:
        raise MixedimgError(f"--mask and --missing are for images, but {formula.response} lists none.")
    fit = (
        lmer(args.formula, table, reml=not args.ml, method=args.method, **options)
        if mixed
        else lm(args.formula, table, **options)
    )
    parts = [str(fit.summary(args.ddf)), *(str(fit.test(hypothesis, ddf=args.ddf)) for hypothesis in args.test)]
    if args.anova:
        terms = fit.anova(args.anova, args.ddf).to_string(float_format="{:.6g}".format)
        parts.append(f"Type {args.anova} analysis of variance:\n{terms}")
    if args.out:
        fit.save(args.out, overwrite=args.overwrite, responses=not args.no_responses)
    return "\n\n".join(parts)


def _fit_maps(args: argparse.Namespace, table: Table, mixed: bool, options: dict[str, Any]) -> str:
    study = prepare(args.formula, table, args.images, None, None, mixed=mixed, **options)
    design, workers = study.estimator.design, Workers(args.jobs, not args.quiet)
    settings = Settings.choose(design, not args.ml, args.method, missing=args.missing)
    ddf_method(settings, args.ddf)
    for hypothesis in args.test:
        read_hypothesis(hypothesis, None, design.fixed)
    out = prepare_folder(Path(args.out or "mixedimg-results"), args.overwrite)
    require_room(out / "maps", args.overwrite)
    maps = run(study, settings, args.mask, workers)
    maps.save(out, overwrite=args.overwrite, responses=not args.no_responses)
    files = maps.export(out / "maps", args.test, anova=args.anova, ddf=args.ddf, overwrite=args.overwrite)
    return f"{maps.summary()}\n\nSaved the result in {out}, and {counted(len(files), 'map')} in {out / 'maps'}."
