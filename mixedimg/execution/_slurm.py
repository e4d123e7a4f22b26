"""Starts Dask workers in Slurm jobs, and says why while work waits for them."""

from __future__ import annotations

import shutil
import subprocess
import sys
import threading
from asyncio import CancelledError
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mixedimg._errors import MixedimgError, counted, listing
from mixedimg.execution._cluster import cluster_module

_POLL = 10.0  # seconds; a cluster's controller should not be asked more often
_REMINDER = 60  # polls after which the same state is reported again


def _queue(jobs: Sequence[str]) -> Counter[str] | None:
    """How many of the jobs wait or run, and why. None if Slurm does not answer."""
    command = ["squeue", "--noheader", f"--jobs={','.join(jobs)}", "--format=%T|%r"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, check=False, timeout=6 * _POLL)
    except (OSError, subprocess.TimeoutExpired):
        return None
    if answer.returncode and "Invalid job id" not in answer.stderr:  # which it says of jobs that ended long ago
        return None
    rows = (line.strip().partition("|") for line in answer.stdout.splitlines())
    return Counter(state.lower() + (f" ({reason})" if reason != "None" else "") for state, _, reason in rows)


class JobWatch:
    """Dask waits for workers for ever, and in silence."""

    def __init__(self, cluster: Any, client: Any, logs: Path) -> None:
        self._cluster, self._client, self._logs = cluster, client, logs
        self._said, self._repeats = "", 0
        self.failure: str | None = None

    def look(self) -> None:
        """If work waits and there is no worker, report on the jobs. If none is left, end the wait."""
        if not self._client.futures or self._client.nthreads():
            self._said = ""
            return
        jobs = [job.job_id for job in list(self._cluster.workers.values()) if job.job_id]
        states = _queue(jobs) if jobs else Counter[str]()
        if states is None:
            state = "squeue does not answer"
        else:
            state = listing(f"{counted(count, 'job')} {name}" for name, count in states.items()) or "no job is listed"
        self._repeats = self._repeats + 1 if state == self._said else 0
        if states is not None and not states and self._repeats:
            self.failure = (
                f"Slurm's jobs have all ended, or were never accepted, and work is left.{self._last_words()} "
                f"Their logs are in {self._logs}. The same command goes on from here."
            )
            self._client.close()
        elif self._repeats % _REMINDER == 0:
            hint = " If they run but never connect, give --interface." * state.endswith("running")
            print(f"mixedimg: waiting for Slurm's workers: {state}.{hint}", file=sys.stderr)
        self._said = state

    def _last_words(self) -> str:
        newest = max(self._logs.glob("worker-*.log"), key=lambda file: file.stat().st_mtime, default=None)
        lines = [] if newest is None else newest.read_text(errors="replace").strip().splitlines()
        return f" The last one said: {lines[-1]!r}." if lines else ""

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Look now and then, from a thread."""
        over = threading.Event()

        def watch() -> None:
            while self.failure is None and not over.wait(_POLL):
                self.look()

        thread = threading.Thread(target=watch, daemon=True)
        thread.start()
        try:
            yield
        except (Exception, CancelledError) as error:
            if self.failure is None:
                raise
            raise MixedimgError(self.failure) from error
        finally:
            over.set()
            thread.join()


@contextmanager
def on_slurm(
    jobs: int, cores: int, memory: int, directives: Sequence[str], interface: str | None, logs: Path
) -> Iterator[Any]:
    """A client of workers in Slurm jobs, each with ``cores`` threads. The jobs are cancelled afterwards."""
    for directive in directives:
        if not directive.startswith("-") or not directive.isprintable():
            raise MixedimgError(f"A Slurm option is one line such as --partition=short, not {directive!r}.")
    jobqueue = cluster_module("dask_jobqueue")
    distributed = cluster_module("distributed")
    if shutil.which("sbatch") is None:
        raise MixedimgError("Slurm's sbatch is not on the PATH; run this on a node of the cluster.")
    if not str(logs).isprintable() or {'"', "%", "\\"} & set(str(logs)):
        raise MixedimgError(f"Slurm cannot write its logs to {str(logs)!r}; choose a plainer name for the folder.")
    try:
        cluster = jobqueue.SLURMCluster(
            cores=cores,
            processes=1,
            memory=f"{memory}B",
            interface=interface,
            job_name="mixedimg",
            job_extra_directives=["--time=04:00:00", f'--output="{logs}/worker-%j.log"', *directives],
            scheduler_options={"dashboard_address": None, "dashboard": False},
        )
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
        with JobWatch(cluster, client, logs).watching():
            yield client
