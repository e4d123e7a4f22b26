"""``mixedimg fit`` for images. Whatever can be refused is refused before the scans are read.

Until the last file is written the run can be repeated: its chunks stay in a work folder, and a marker says that
what lies in the output folder is its own.
"""

from __future__ import annotations

import argparse
import shutil
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mixedimg._errors import MixedimgError, counted, require_count
from mixedimg._files import replacing
from mixedimg.correction._geometry import require_neighbours
from mixedimg.correction._options import Options
from mixedimg.execution._cluster import connected, on_slurm
from mixedimg.execution._memory import parse_size
from mixedimg.execution._workers import Workers
from mixedimg.formula._hypothesis import read_hypothesis
from mixedimg.io._atlas import place_atlas
from mixedimg.io._export import require_room
from mixedimg.io._images import Selection
from mixedimg.io._space import Grid
from mixedimg.io._store import prepare_folder
from mixedimg.io._tables import Table
from mixedimg.lmm._estimator import Settings
from mixedimg.lmm._scores import require_blocks
from mixedimg.lmm._wald import ddf_method
from mixedimg.maps._fit import prepare, run
from mixedimg.maps._outputs import as_tests, main_hypotheses, uncorrected
from mixedimg.maps._result import Maps
from mixedimg.plotting._page import report_path

_WORK, _MARKER, _REPORT = "mixedimg-work", "UNFINISHED.txt", "report.html"
_JOB_THREADS, _JOB_MEMORY = 4, "8GB"


def _cluster(args: argparse.Namespace, folder: Path) -> AbstractContextManager[Any]:
    if args.slurm is None:
        return nullcontext() if args.scheduler is None else connected(args.scheduler)
    require_count("--slurm", args.slurm)
    threads, memory = args.jobs if args.jobs > 0 else _JOB_THREADS, parse_size(args.memory or _JOB_MEMORY)
    return on_slurm(args.slurm, threads, memory, args.slurm_option, args.interface, folder)


def _corrections(args: argparse.Namespace) -> dict[str, Any]:
    names = "alternative", "alpha", "resamples", "seed", "cluster_p", "measure", "connectivity"
    return {name: getattr(args, name) for name in names}


def fit_maps(args: argparse.Namespace, table: Table, mixed: bool, options: dict[str, Any]) -> str:
    """Fit, test, correct and write. Returns what to print."""
    study = prepare(args.formula, table, args.images, None, None, mixed=mixed, **options)
    design = study.estimator.design
    settings = Settings.choose(design, not args.ml, args.method)
    ddf_method(settings, args.ddf)
    for hypothesis in args.test:
        read_hypothesis(hypothesis, None, design.fixed)
    methods = [Options.choose(method, **_corrections(args)) for method in dict.fromkeys(args.correct or ["fdr"])]
    if any(method.kind.resamples for method in methods):
        require_blocks(design)
    if args.slurm is None and (args.slurm_option or args.interface):
        raise MixedimgError("--slurm-option and --interface need --slurm.")
    if args.background:
        from mixedimg.plotting._maps import read_background

        read_background(args.background)

    def check(space: Grid) -> None:
        place_atlas(args.atlas, None if args.regions else args.labels, space)
        for method in methods:
            require_neighbours(space, method)

    selection = Selection.choose(
        mask=args.mask, mesh=args.mesh, missing=args.missing, smooth=args.smooth, regions=args.regions,
        labels=args.labels if args.regions else None, check=check,
    )  # fmt: skip
    out = Path(args.out or "mixedimg-results").expanduser().absolute()
    overwrite, work = args.overwrite or (out / _MARKER).exists(), Path(args.work_dir or out / _WORK)
    require_room(prepare_folder(out, overwrite) / "maps", overwrite)
    report_path(out / _REPORT, overwrite)
    workers = Workers.choose(args.jobs, not args.quiet, args.memory or (args.slurm and _JOB_MEMORY), work)
    try:
        with _cluster(args, work.expanduser().absolute()) as client:
            maps = run(study, settings, selection, replace(workers, client=client))
            tests = _tests(maps, args, [method.method for method in methods])
        files = _write(maps, tests, args, out, overwrite)
    finally:
        with suppress(OSError):
            (out / _WORK).rmdir()  # if nothing got as far as that
    shutil.rmtree(out / _WORK, ignore_errors=True)
    (out / _MARKER).unlink()
    found = "\n".join(str(test)[1:-1] for test in tests if test is not uncorrected(test))
    saved = f"Saved the result in {out}, and {counted(files, 'file')} in {out / 'maps'}."
    return f"{maps.summary()}\n\n{found}\n\n{saved}" + f"\nThe report is {out / _REPORT}" * (not args.no_report)


def _tests(maps: Maps, args: argparse.Namespace, methods: list[str]) -> list[Any]:
    """All coefficients, and the corrections of what was asked for or else of the main hypotheses."""
    design = maps._solution.design
    chosen = list(dict.fromkeys(args.test)) or ([] if args.anova else main_hypotheses(design))
    hypotheses = list(dict.fromkeys([*design.fixed.names, *chosen]))
    tests = dict(zip(hypotheses, map(uncorrected, as_tests(maps, hypotheses, args.ddf)), strict=True))
    terms = maps._term_tests(args.anova, args.ddf) if args.anova else []
    names = {"atlas": args.atlas, "labels": args.labels if args.atlas else None}
    results: list[Any] = [*tests.values(), *terms]
    for test in (test for test in (*map(tests.__getitem__, chosen), *terms) if test._tested.any()):
        sides = {"alternative": "two-sided"} if test.kind != "t" else {}
        results += [test.correct(method, **_corrections(args) | sides, **names) for method in methods]
        test._forget_scores()
    return results


def _write(maps: Maps, tests: list[Any], args: argparse.Namespace, out: Path, overwrite: bool) -> int:
    with replacing(out / _MARKER) as temporary:
        temporary.write_text("mixedimg is writing here, or was interrupted. Run the same command again to finish.\n")
    files = maps.export(out / "maps", tests, ddf=args.ddf, overwrite=overwrite)
    if args.no_report:
        (out / _REPORT).unlink(missing_ok=True)  # it would describe an earlier result
    else:
        import matplotlib as mpl

        mpl.use("agg")
        corrected = [test for test in tests if test is not uncorrected(test)]
        maps.report(out / _REPORT, corrected, background=args.background, overwrite=overwrite)
    maps.save(out, overwrite=overwrite, responses=not args.no_responses)
    return len(files)
