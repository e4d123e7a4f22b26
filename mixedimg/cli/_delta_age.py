"""``mixedimg delta-age``."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

from mixedimg._errors import RankWarning
from mixedimg._load import load
from mixedimg.io._export import require_room
from mixedimg.maps._result import Maps
from mixedimg.plotting._page import save_figure


def run_delta_age(args: argparse.Namespace) -> str:
    """Score a saved result's subjects, or new ones, and return what to print."""
    import matplotlib as mpl

    mpl.use("agg")
    result = load(args.result, n_jobs=args.jobs, progress=not args.quiet, memory=args.memory)
    out = Path(args.out or Path(args.result) / "delta-age")
    names = ["subjects", "alignment", "densities" if isinstance(result, Maps) else "offsets"]
    require_room(
        out / "maps",
        args.overwrite,
        [out / "subjects.csv", out / "scans.csv", *(out / f"{name}.png" for name in names)],
    )
    delta = result.delta_age(
        args.time, args.new, images=args.images, weights=args.weights, at=args.at, group=args.group,
        threshold=args.threshold, direction=args.direction,
    )  # fmt: skip
    delta.export(out, overwrite=args.overwrite)
    parts = [str(delta.summary())]
    if delta.subjects["delta_age"].isna().all():  # nothing ages
        names = ["densities"]
    elif delta.scans["age"].nunique() < 4:  # one new subject, say: nothing to align
        names.remove("alignment")
    else:
        parts.append(f"Aligned scans: {str(delta.curve())[1:-1]}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RankWarning)  # the curve has given it
        for name in names:
            save_figure(getattr(delta, f"plot_{name}")(), out / f"{name}.png")
    return "\n\n".join([*parts, f"Wrote the tables and figures to {out}."])
