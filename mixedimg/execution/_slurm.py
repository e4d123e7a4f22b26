"""Starts Dask workers in Slurm jobs."""

from __future__ import annotations

import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mixedimg._errors import MixedimgError
from mixedimg.execution._cluster import cluster_module


@contextmanager
def on_slurm(
    jobs: int, cores: int, memory: int, directives: Sequence[str], interface: str | None, logs: Path
) -> Iterator[Any]:
    """A client of workers in Slurm jobs, each with ``cores`` threads. The jobs are cancelled afterwards."""
    for directive in directives:
        if not directive.startswith("-") or not directive.isprintable():
            raise MixedimgError(f"A Slurm option is one line such as --partition=short, not {directive!r}.")
    jobqueue, distributed = cluster_module("dask_jobqueue"), cluster_module("distributed")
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
