"""Repeats simulations on all CPUs, and times benchmarks on one."""

from __future__ import annotations

import json
import os
import platform
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import mixedimg as mi

_KEPT = Path(__file__).parents[1] / "build" / "studies"
_BATCH = 20


def _quietly(trial: Callable[[int], Any], seed: int) -> Any:
    warnings.simplefilter("ignore", mi.MixedimgWarning)
    with threadpool_limits(1):
        return trial(seed)


def repeat(trial: Callable[[int], dict[Any, Any]], count: int) -> pd.DataFrame:
    """A row for each seed, and a column for each key."""
    with ProcessPoolExecutor() as pool:
        return pd.DataFrame(pool.map(partial(_quietly, trial), range(count), chunksize=-(-count // 50)))


def _kept_batch(trial: Callable[..., dict[str, Any]], arguments: tuple[Any, ...], first: int) -> list[dict[str, Any]]:
    file = _KEPT / f"{trial.__name__} {' '.join(map(str, arguments))} {first}.json"
    if not file.exists():
        found = [_quietly(partial(trial, *arguments), seed) for seed in range(first, first + _BATCH)]
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(found))
    return json.loads(file.read_text())


def repeat_kept(trial: Callable[..., dict[str, Any]], arguments: tuple[Any, ...], count: int) -> pd.DataFrame:
    """Like `repeat`, with the seed after the ``arguments``.

    Outcomes are kept under ``build/studies``, so that a run can be stopped and continued. Delete that folder after a
    change to the package.
    """
    with ProcessPoolExecutor() as pool:
        batches = pool.map(partial(_kept_batch, trial, arguments), range(0, count, _BATCH))
        return pd.DataFrame([outcome for batch in batches for outcome in batch][:count])


def rate(p: Any, level: float = 0.05) -> str:
    """The percentage of p-values that reach a level, with its Monte Carlo standard error."""
    share = np.mean(np.asarray(p) <= level)
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(p)):.1f}"


def timed(work: Callable[[], Any], repeats: int = 3, *, warm: bool = True) -> float:
    """The median time, after a first run that loads the compiled code."""
    times = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times[warm:]))


def peak_megabytes(work: Callable[[], Any]) -> float:
    """The most that Python and numpy allocate at once."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@contextmanager
def one_core() -> Iterator[None]:
    """For this process and those that it starts."""
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", RAYON_NUM_THREADS="1")
    cpus = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cpus)])
    import scipy.linalg  # noqa: F401  # so that its BLAS is loaded, and gets the limit too

    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
    os.sched_setaffinity(0, cpus)


def machine(versions: dict[str, str] | None = None) -> str:
    """A sentence on where a benchmark ran."""
    names = [line.split(": ")[1] for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line]
    listed = ", ".join(f"{name} {number}" for name, number in {"numba": version("numba"), **(versions or {})}.items())
    return f"Measured on one core of an {(names or [platform.machine()])[0]}, with {listed}."


def run_steps(*steps: Callable[[], None]) -> None:
    """Those that the command line names, or all."""
    named = {step.__name__: step for step in steps}
    for name in sys.argv[1:] or named:
        named[name]()
