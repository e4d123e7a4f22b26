"""The folder that a command writes, and the cluster that it may run on.

Until the last file is written a run can be repeated: its chunks stay in a work folder, and a marker says that what
lies in the output folder is its own.
"""

from __future__ import annotations

import argparse
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from mixedimg._errors import MixedimgError, counted, require_count
from mixedimg._files import replacing
from mixedimg.execution._cluster import connected, on_slurm
from mixedimg.execution._memory import parse_size
from mixedimg.io._export import require_room
from mixedimg.io._store import prepare_folder
from mixedimg.plotting._page import report_path

_WORK, _MARKER, _REPORT = "mixedimg-work", "UNFINISHED.txt", "report.html"
_JOB_THREADS, _JOB_MEMORY = 4, "8GB"


class Output:
    """Making one refuses a folder that holds a finished result. ``part`` is the folder of its maps or tables."""

    def __init__(self, args: argparse.Namespace, part: str) -> None:
        if getattr(args, "background", None):
            from mixedimg.plotting._maps import read_background

            read_background(args.background)
        self._args, self._folder = args, Path(args.out or "mixedimg-results").expanduser().absolute()
        self._overwrite = args.overwrite or (self._folder / _MARKER).exists()
        self._part = prepare_folder(self._folder, self._overwrite) / part
        require_room(self._part, self._overwrite)
        report_path(self._folder / _REPORT, self._overwrite)

    def _cluster(self, work: Path) -> AbstractContextManager[Any]:
        args = self._args
        if args.slurm is None:
            if args.slurm_option or args.interface:
                raise MixedimgError("--slurm-option and --interface need --slurm.")
            return nullcontext() if args.scheduler is None else connected(args.scheduler)
        require_count("--slurm", args.slurm)
        threads, memory = args.jobs if args.jobs > 0 else _JOB_THREADS, parse_size(args.memory or _JOB_MEMORY)
        return on_slurm(args.slurm, threads, memory, args.slurm_option, args.interface, work)

    @contextmanager
    def at_scale(self) -> Iterator[dict[str, Any]]:
        """The ``memory``, ``work_dir`` and ``client`` of a resumable fit."""
        args, work = self._args, Path(self._args.work_dir or self._folder / _WORK).expanduser().absolute()
        try:
            with self._cluster(work) as client:
                yield {"memory": args.memory or (args.slurm and _JOB_MEMORY), "work_dir": work, "client": client}
        finally:
            with suppress(OSError):
                (self._folder / _WORK).rmdir()  # if nothing got as far as that

    def write(self, export: Callable[..., list[Path]], report: Callable[..., Path], save: Callable[..., None]) -> str:
        """Call each with its path and ``overwrite``, and say what was written."""
        folder, overwrite = self._folder, self._overwrite
        with replacing(folder / _MARKER) as temporary:
            temporary.write_text(
                "mixedimg is writing here, or was interrupted. Run the same command again to finish.\n"
            )
        files = export(self._part, overwrite=overwrite)
        if self._args.no_report:
            (folder / _REPORT).unlink(missing_ok=True)  # it would describe an earlier result
        else:
            import matplotlib as mpl

            mpl.use("agg")
            report(folder / _REPORT, overwrite=overwrite)
        save(folder, overwrite=overwrite)
        shutil.rmtree(folder / _WORK, ignore_errors=True)
        (folder / _MARKER).unlink()
        saved = f"Saved the result in {folder}, and {counted(len(files), 'file')} in {self._part}."
        return saved + f"\nThe report is {folder / _REPORT}" * (not self._args.no_report)
