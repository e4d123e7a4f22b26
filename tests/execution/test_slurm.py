"""Jobs that do not start are reported. A script stands in for squeue; validation/slurm.py uses a real Slurm."""

import os
import threading
from concurrent.futures import CancelledError
from types import SimpleNamespace

import pytest

import mixedimg as mi
from mixedimg.execution import _slurm


@pytest.fixture
def queue(tmp_path, monkeypatch):
    (tmp_path / "squeue").write_text(f'#!/bin/sh\ncat "{tmp_path}/queue"\n')
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    return tmp_path / "queue"


@pytest.fixture
def client():
    closed = threading.Event()
    return SimpleNamespace(futures={"a": 1}, nthreads=dict, close=closed.set, closed=closed)


@pytest.fixture
def watch(client, tmp_path):
    return _slurm.JobWatch(SimpleNamespace(workers={0: SimpleNamespace(job_id="7")}), client, tmp_path)


def test_each_new_state_is_reported_once(queue, client, watch, capsys):
    watch.look()
    for state in ("PENDING|Priority\n" * 2, "PENDING|Priority\n" * 2, "RUNNING|None\n"):
        queue.write_text(state)
        watch.look()
    client.nthreads = lambda: {"worker": 1}
    queue.write_text("")
    watch.look(), watch.look()
    silent, pending, running = capsys.readouterr().err.splitlines()
    assert silent.endswith("squeue does not answer.")
    assert pending.endswith("2 jobs pending (Priority).")
    assert "1 job running" in running
    assert watch.failure is None


def test_the_wait_ends_when_no_job_is_left(queue, client, watch, tmp_path, monkeypatch):
    def wait():
        assert client.closed.wait(30)
        raise CancelledError

    queue.write_text("")
    (tmp_path / "worker-7.log").write_text("No module named distributed\n")
    monkeypatch.setattr(_slurm, "_POLL", 0.2)
    with pytest.raises(mi.MixedimgError, match=r"all ended.*No module named distributed"), watch.watching():
        wait()
