"""Runs pieces of work on threads, in order, with a progress bar once they take long."""

from __future__ import annotations

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from mixedimg._errors import MixedimgError

T = TypeVar("T")
_PATIENCE = 2.0  # seconds before a bar appears


@dataclass(frozen=True)
class Workers:
    """How many threads to use (-1 for one per CPU, -2 for all but one), and whether to show progress."""

    n_jobs: int = -1
    progress: bool = True

    def __post_init__(self) -> None:
        if not hasattr(self.n_jobs, "__index__") or self.n_jobs == 0:
            raise MixedimgError(f"n_jobs must be a number of threads, or -1 for every CPU, not {self.n_jobs!r}.")

    @property
    def threads(self) -> int:
        """The number of threads."""
        cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return self.n_jobs if self.n_jobs > 0 else max(cpus + 1 + self.n_jobs, 1)

    def run(self, work: Callable[[slice], T], total: int, size: int, label: str, unit: str) -> Iterator[T]:
        """Yield ``work`` of each consecutive slice of ``range(total)``, ``size`` items at a time."""
        parts = [slice(start, min(start + size, total)) for start in range(0, total, size)]
        if len(parts) == 1:
            yield work(parts[0])
            return
        from tqdm import tqdm

        # A log file gets a line now and then, where a terminal gets a moving bar.
        interval = 0.2 if sys.stderr and sys.stderr.isatty() else 5.0
        with tqdm(
            total=total, desc=label, unit=f" {unit}", delay=_PATIENCE, mininterval=interval, disable=not self.progress
        ) as bar:
            for part, result in zip(parts, self._results(work, parts), strict=True):
                yield result
                bar.update(part.stop - part.start)

    def _results(self, work: Callable[[slice], T], parts: Sequence[slice]) -> Iterator[T]:
        threads = self.threads
        if threads == 1:
            yield from map(work, parts)
            return
        pool = ThreadPoolExecutor(threads)
        waiting: deque[Future[T]] = deque()
        try:
            for part in parts:
                waiting.append(pool.submit(work, part))
                if len(waiting) > 2 * threads:  # bounds the memory of finished parts
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
