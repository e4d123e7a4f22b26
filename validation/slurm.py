"""Runs ``mixedimg fit --slurm`` through a real Slurm, and compares it with a local run: ``python -m validation.slurm``.

It starts a cluster of one node that listens on loopback only and has no authentication, and stops it afterwards.
That needs root and Debian's slurmctld, slurmd and slurm-client, and the host's name must resolve to 127.0.0.1.
"""

from __future__ import annotations

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import mixedimg as mi
from validation.studies import FORMULA


def _settings(folder: Path) -> dict[str, object]:
    host = socket.gethostname().split(".")[0]
    return {
        "ClusterName": "mixedimg", "SlurmctldHost": f"{host}(127.0.0.1)", "SlurmUser": "root",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny", "AuthType": "auth/none", "CredType": "cred/none",
        "ProctrackType": "proctrack/linuxproc", "TaskPlugin": "task/none", "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU", "StateSaveLocation": folder, "SlurmdSpoolDir": folder,
        "SlurmctldPidFile": folder / "controller.pid", "SlurmdPidFile": folder / "node.pid",
        "NodeName": f"node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000",
        "PartitionName": "all Nodes=node Default=YES State=UP",
    }  # fmt: skip


def _output(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


def _wait_for(expected: str, *command: str) -> None:
    deadline = time.monotonic() + 60
    while (found := _output(*command)) != expected:
        if time.monotonic() > deadline:
            raise SystemExit(f"{' '.join(command)} gives {found!r}, not {expected!r}.")
        time.sleep(0.5)


@contextmanager
def loopback_slurm(folder: Path) -> Iterator[None]:
    """Slurm's commands reach this cluster, and no other, while the context lasts."""
    folder.mkdir()
    (folder / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in _settings(folder).items()))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    with ExitStack() as stack:
        for command in (["slurmctld", "-D"], ["slurmd", "-D", "-N", "node"]):
            daemon = stack.enter_context(
                subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            )
            stack.callback(daemon.terminate)
        _wait_for("idle", "sinfo", "--noheader", "--format=%t")
        yield


def main() -> None:
    """Exit with an error unless jobs that wait and fail are reported, and others give the local run's bytes."""
    with tempfile.TemporaryDirectory() as temporary, loopback_slurm(Path(temporary, "slurm")):
        folder = Path(temporary, "a study")
        mi.simulate_study(folder, n_subjects=120, resolution=5)
        fit = [sys.executable, "-m", "mixedimg", "fit", FORMULA, "study.csv", "--mask", "mask.nii.gz", "--no-report"]
        cluster = ["--slurm", "2", "--jobs", "1", "--memory", "2GB", "--interface", "lo"]
        refused = subprocess.run([*fit, *cluster, "--slurm-option=--partition=none"], cwd=folder, check=False)
        stuck = subprocess.run(
            [*fit, *cluster, "--slurm-option=--begin=now+20", "--slurm-option=--export=PYTHONHOME=/nowhere"],
            cwd=folder, check=False, capture_output=True, text=True,
        )  # fmt: skip
        print(stuck.stderr)
        subprocess.run([*fit, "--out", "local"], cwd=folder, check=True)
        subprocess.run([*fit, "--out", "slurm", *cluster, "--work-dir", "work"], cwd=folder, check=True)
        _wait_for("", "squeue", "--noheader")
        joined = sum("Registered to" in log.read_text() for log in folder.glob("work/worker-*.log"))
        local, remote = (
            {file.name: file.read_bytes() for file in folder.glob(f"{out}/*/*")} for out in ("local", "slurm")
        )
    equal = sum(local[name] == remote[name] for name in local)
    print(f"{joined} Slurm jobs worked, and {equal} of {len(local)} files are equal.")
    reported = "pending (BeginTime)" in stuck.stderr and "have all ended" in stuck.stderr
    if (refused.returncode, stuck.returncode, joined) != (2, 2, 2) or not reported or local != remote:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
