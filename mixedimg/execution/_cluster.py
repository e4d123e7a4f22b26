"""Dask: sends work to a client's workers, and connects to a scheduler or starts workers through Slurm."""

from __future__ import annotations

import itertools
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from mixedimg._errors import FileError, MixedimgError
from mixedimg._version import __version__
from mixedimg.execution._memory import release_pages

T = TypeVar("T")


def _module(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise MixedimgError(f"A cluster needs {name}; install mixedimg with its extra 'cluster'.") from error


def _arrive(packed: bytes, version: str) -> bytes:
    if version != __version__:
        raise MixedimgError(f"A worker has mixedimg {__version__} but the client has {version}; install the same.")
    return packed


def _do(packed: bytes, tasks: list[Any]) -> list[Any]:
    work = _module("cloudpickle").loads(packed)
    results = [work(task) for task in tasks]
    release_pages()
    return results


def distribute(client: Any, work: Callable[[Any], T], tasks: Iterable[Any], batch: int) -> Iterator[T]:
    """Yield ``work`` of each task, in order. What a dead worker had begun is done again by another."""
    distributed, remaining = _module("distributed"), iter(tasks)
    waiting: deque[Any] = deque()
    with warnings.catch_warnings():  # scattering, as the warning advises, would not survive the loss of a worker
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_arrive, _module("cloudpickle").dumps(work), __version__, pure=False)
    try:
        for sent in itertools.count():
            if sent % 16 == 0:  # workers come and go
                window = 16 + 3 * sum(client.nthreads().values())
            if not (some := list(itertools.islice(remaining, batch))):
                break
            waiting.append(client.submit(_do, shared, _Opaque(some), pure=False, priority=-sent))
            while len(waiting) > window:
                yield from waiting.popleft().result()
        while waiting:
            yield from waiting.popleft().result()
    except distributed.KilledWorker as error:
        raise MixedimgError(
            "Several workers died on the same piece of work, probably for lack of memory or time. Give them more."
        ) from error
    finally:
        if client.status == "running":
            client.cancel([shared, *waiting])


class _Opaque:
    """A list that Dask passes on as it is, without looking in it for tasks and keys."""

    def __init__(self, items: list[Any]) -> None:
        self.items = items

    def __iter__(self) -> Iterator[Any]:
        return iter(self.items)


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of a running scheduler."""
    try:
        client = _module("distributed").Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        if isinstance(error, MixedimgError):
            raise
        raise FileError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield client


@contextmanager
def on_slurm(
    jobs: int, cores: int, memory: int, directives: Sequence[str], interface: str | None, logs: Path
) -> Iterator[Any]:
    """A client of workers in Slurm jobs, each with ``cores`` threads. The jobs are cancelled afterwards."""
    import shutil
    import subprocess

    for directive in directives:
        if not directive.startswith("-") or not directive.isprintable():
            raise MixedimgError(f"A Slurm option is one line such as --partition=short, not {directive!r}.")
    jobqueue, distributed = _module("dask_jobqueue"), _module("distributed")
    if shutil.which("sbatch") is None:
        raise MixedimgError("Slurm's sbatch is not on the PATH; run this on a node of the cluster.")
    if not str(logs).isprintable() or {'"', "%", "\\"} & set(str(logs)):
        raise MixedimgError(f"Slurm cannot write its logs to {str(logs)!r}; choose a plainer name for the folder.")
    try:
        cluster = jobqueue.SLURMCluster(
            cores=cores, processes=1, memory=f"{memory}B", interface=interface, job_name="mixedimg",
            job_extra_directives=["--time=04:00:00", f'--output="{logs}/worker-%j.log"', *directives],
            scheduler_options={"dashboard_address": None, "dashboard": False},
        )  # fmt: skip
    except ValueError as error:
        raise MixedimgError(f"Cannot start a Dask scheduler: {error}") from error
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        # Dask only logs a job that Slurm refuses, and then waits for ever.
        trial = subprocess.run(
            ["sbatch", "--test-only"], input=cluster.job_script(), text=True, capture_output=True, check=False
        )
        if trial.returncode:
            raise MixedimgError(f"Slurm refuses the workers' jobs: {trial.stderr.strip()}")
        cluster.scale(jobs=jobs)
        yield client
