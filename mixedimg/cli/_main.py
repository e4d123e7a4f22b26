"""The ``mixedimg`` command. Bad input prints one message and exits with 2."""

from __future__ import annotations

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from mixedimg._errors import MixedimgError, MixedimgWarning
from mixedimg._version import __version__


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("formula", help="an R formula in quotes; without a random term, least squares")
    parser.add_argument("table", help="a text, xlsx or Parquet table with a row for each scan, or a BIDS folder")
    parser.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook (default: the first with a table)")
    parser.add_argument("--out", metavar="DIR", help="where to save the result and its maps (maps: ./mixedimg-results)")
    parser.add_argument("--overwrite", action="store_true", help="replace a result that is already there")
    model = parser.add_argument_group("model")
    model.add_argument("--ml", action="store_true", help="maximise the full likelihood, not the restricted one")
    model.add_argument("--method", choices=["em-newton", "em"], default="em-newton", help="default: %(default)s")
    model.add_argument("--weights", metavar="COLUMN", help="observation weights")
    model.add_argument("--contrasts", choices=["treatment", "sum", "helmert", "poly"], help="the coding of all factors")
    model.add_argument("--car1", metavar="TIME", help="let residuals correlate within subjects over this column")
    tests = parser.add_argument_group("tests")
    tests.add_argument(
        "--ddf",
        choices=["satterthwaite", "kenward-roger", "mlarge"],
        default="satterthwaite",
        help="default: %(default)s",
    )
    tests.add_argument(
        "--test",
        metavar="H",
        action="append",
        default=[],
        help="a term, or equations such as 'GRPAD - GRPMCI = 0'; may be repeated",
    )
    tests.add_argument(
        "--anova", type=int, choices=[1, 2, 3], help="also test each term, by this type of analysis of variance"
    )
    images = parser.add_argument_group("images")
    images.add_argument("--mask", metavar="M", help="the voxels to fit (default: those that vary)")
    images.add_argument(
        "--images",
        metavar="FILE",
        help="a 4-D file, or a pattern such as 'sub-{subject}/fa.nii.gz', in place of a column",
    )
    images.add_argument("--missing", metavar="VALUE", type=float, help="a value that marks missing coverage, such as 0")
    images.add_argument(
        "--mesh", metavar="FILE", action="append", help="the surface under the scans; twice for left and right"
    )
    images.add_argument("--smooth", metavar="MM", type=float, help="smooth inside the mask, by this FWHM")
    images.add_argument("--regions", metavar="ATLAS", help="fit the mean of each region, in place of the voxels")
    images.add_argument("--labels", metavar="FILE", help="the names of the numbers in --regions or --atlas")
    images.add_argument("--no-responses", action="store_true", help="save a small result, without the scans' values")
    _add_corrections(parser.add_argument_group("corrections and the report"))
    _add_scale(parser.add_argument_group("large studies"))


def _add_corrections(group: Any) -> None:
    methods = ["bonferroni", "holm", "fdr", "fdr-by", "rft-peak", "rft-cluster", "max", "cluster", "tfce"]
    group.add_argument("--correct", choices=methods, action="append", help="default: fdr; may be repeated")
    group.add_argument("--alpha", metavar="P", type=float, default=0.05, help="default: %(default)s")
    group.add_argument(
        "--alternative", choices=["two-sided", "greater", "less"], default="two-sided", help="of t tests"
    )
    group.add_argument("--resamples", metavar="N", type=int, default=5000, help="default: %(default)s")
    group.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    group.add_argument(
        "--cluster-p", metavar="P", type=float, default=0.001, help="forms clusters (default: %(default)s)"
    )
    group.add_argument("--measure", choices=["extent", "mass"], default="extent", help="of a cluster")
    group.add_argument("--connectivity", type=int, choices=[6, 18, 26], default=6, help="default: %(default)s")
    group.add_argument("--atlas", metavar="FILE", help="names the clusters' places")
    group.add_argument("--background", metavar="FILE", help="an anatomical image for the figures")
    group.add_argument("--no-report", action="store_true", help="write no report.html")


def _add_scale(group: Any) -> None:
    group.add_argument("--memory", metavar="SIZE", help="such as 4GB; with --slurm, also that of each job")
    group.add_argument(
        "--work-dir", metavar="DIR", help="keep the scans' values and finished chunks here, for other formulas"
    )
    cluster = group.add_mutually_exclusive_group()
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="use the workers of this Dask scheduler")
    cluster.add_argument(
        "--slurm",
        metavar="JOBS",
        type=int,
        nargs="?",
        const=4,
        help="start workers in so many Slurm jobs (4 if no number)",
    )
    group.add_argument(
        "--slurm-option",
        metavar="OPTION",
        action="append",
        default=[],
        help="for sbatch, as in --slurm-option=--time=8:00:00",
    )
    group.add_argument("--interface", metavar="NAME", help="the network interface that Slurm's workers connect over")


def _age(text: str) -> str | float:
    return text if text in ("cohort", "subject") else float(text)


def _add_delta_age(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a folder that 'mixedimg fit --out' wrote")
    parser.add_argument("time", metavar="TIME", help="the column of ages")
    parser.add_argument("--new", metavar="TABLE", help="score these subjects against the result, in place of its own")
    parser.add_argument("--images", metavar="FILE", help="a 4-D file or a pattern, for the new rows")
    parser.add_argument("--memory", metavar="SIZE", help="such as 4GB")
    parser.add_argument("--weights", metavar="COLUMN", help="the new rows' weights")
    parser.add_argument("--at", type=_age, default="cohort", help="cohort (the default), subject, or an age")
    parser.add_argument("--group", metavar="FACTOR", help="the subjects' factor (default: that with most levels)")
    parser.add_argument("--threshold", metavar="Z", type=float, default=1.96, help="default: %(default)s")
    parser.add_argument("--direction", choices=["auto", "falling", "rising", "both"], default="auto")
    parser.add_argument("--out", metavar="DIR", help="where to write (default: RESULT/delta-age)")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output")


def _add_demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a new folder for the scans, the result and the report")
    parser.add_argument("--subjects", metavar="N", type=int, default=176, help="default: %(default)s")
    parser.add_argument("--resolution", metavar="MM", type=int, default=4, help="voxel size (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")


def _parser() -> argparse.ArgumentParser:
    # Abbreviated options are off: one that works today could become ambiguous when another is added.
    parser = argparse.ArgumentParser(
        "mixedimg", description="Mixed models on a table or at every voxel.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"mixedimg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, add, purpose in (
        ("fit", _add_fit, "print the summary of a numeric response, or write the maps of an image response"),
        ("delta-age", _add_delta_age, "say how much older each subject looks than a saved result expects"),
        ("demo", _add_demo, "simulate a longitudinal FA study, fit it, and write maps and a report"),
    ):
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )
        add(command)
        command.add_argument("--jobs", metavar="N", type=int, default=-1, help="threads (default: one for each CPU)")
        command.add_argument("--quiet", action="store_true", help="show no progress bars")
    return parser


def _run(args: argparse.Namespace) -> str:
    if args.command == "fit":
        from mixedimg.cli._fit import run_fit

        return run_fit(args)
    if args.command == "delta-age":
        from mixedimg.cli._delta_age import run_delta_age

        return run_delta_age(args)
    from mixedimg.simulation._demo import run_demo

    return run_demo(
        args.folder,
        n_subjects=args.subjects,
        resolution=args.resolution,
        seed=args.seed,
        n_jobs=args.jobs,
        progress=not args.quiet,
    )


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"mixedimg: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a level's name must not crash an ASCII terminal
    with warnings.catch_warnings():
        warnings.simplefilter("default", MixedimgWarning)
        warnings.showwarning = _show_warning
        try:
            print(_run(args))
        except (MixedimgError, OSError) as error:
            print(f"mixedimg: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            again = "; the same command goes on from here" * (args.command == "fit")
            print(f"mixedimg: interrupted{again}", file=sys.stderr)
            return 130
    return 0
