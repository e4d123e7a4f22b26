"""A machine's shortcomings cost time, and never the run."""

import errno
import os
import resource
import subprocess
import sys
from functools import partial

import pytest

import mixedimg as mi
from mixedimg.execution._memory import Budget


def failing(code):
    def call(*_):
        raise OSError(code, os.strerror(code))

    return call


@pytest.mark.parametrize("code", [errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS])
def test_a_file_system_without_fallocate_flock_or_fsync(monkeypatch, code, baseline, tmp_path):
    for call in ("os.posix_fallocate", "os.fsync", "fcntl.flock"):
        monkeypatch.setattr(call, failing(code), raising=False)
    assert Budget("1MB").allocate((1000, 100), float, 2.0).sum() == 200_000
    baseline.save(tmp_path)
    assert mi.load(tmp_path).loglik == baseline.loglik


def test_a_full_disk_is_still_an_error(monkeypatch):
    monkeypatch.setattr(os, "posix_fallocate", failing(errno.ENOSPC), raising=False)
    with pytest.raises(mi.FileError, match="No space left"):
        Budget("1MB").allocate((1000, 100), float)


_KERNEL = """
import numpy as np
from mixedimg._jit import entry

@entry
def double(x):
    return 2 * x

print(double(2), double(1.5))
"""


def test_a_compile_cache_that_is_full_cut_off_or_mixed_up(tmp_path):
    def run(**options):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run([sys.executable, script], env=environment, capture_output=True, check=True, **options)
        assert done.stdout.split() == [b"4", b"3.0"]
        return sorted(path for path in (tmp_path / "cache").rglob("*") if path.is_file())

    (script := tmp_path / "kernel.py").write_text(_KERNEL)
    assert run(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))) == []
    first, second = run()
    first.write_bytes(first.read_bytes()[:900])
    second.write_bytes(second.read_bytes()[:900] + bytes(100) + second.read_bytes()[1000:])
    assert run() == [first, second]
    mended = [file.stat().st_mtime_ns for file in (first, second)]
    assert [file.stat().st_mtime_ns for file in run()] == mended
    assert bytes(100) != second.read_bytes()[900:1000]


def test_a_compile_cache_is_read_where_it_cannot_be_written(tmp_path):
    (script := tmp_path / "kernel.py").write_text(_KERNEL + "print(len(double.stats.cache_hits))")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    run = partial(subprocess.run, [sys.executable, script], env=environment, capture_output=True, check=True)
    assert run().stdout.split()[-1] == b"0"
    (tmp_path / "cache" / "mixedimg").chmod(0o555)
    assert run().stdout.split()[-1] == b"2"
