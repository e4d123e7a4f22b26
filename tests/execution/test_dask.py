"""Real worker processes, on loopback."""

import gzip
import os
import signal
import sys
import threading
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

import mixedimg as mi
from mixedimg.cli._main import main
from mixedimg.io.images import _recipe, _scan_cache


@pytest.fixture(scope="module")
def client(same):  # noqa: ARG001  # so that the kernels are compiled before the workers need them
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def test_workers_give_the_same_bits_and_the_client_sees_no_scan(fit, same, client, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(_recipe.Recipe, "apply")
        patch.delattr(_scan_cache.StoredMatrix, "__getitem__")
        maps = fit(client=client, work_dir=tmp_path, mask=None)
        maps.ranef()
        maps.test("Age").correct("max", resamples=19)
        remote = maps.test("Age").correct("fdr").basis.p.get_fdata()
    same(maps)
    np.testing.assert_array_equal(remote, fit(mask=None, n_jobs=1).test("Age").correct("fdr").basis.p.get_fdata())


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_a_worker_is_killed_in_the_middle(fit, same, client, tmp_path):
    victim, done = min(client.run(os.getpid).values()), []

    def kill():
        while not (chunks := list(tmp_path.glob("chunks/*/[0-9]*.npz"))):
            time.sleep(0.002)
        os.kill(victim, signal.SIGKILL)
        done.append(len(chunks))

    threading.Thread(target=kill, daemon=True).start()
    maps = fit(client=client, work_dir=tmp_path)
    assert 0 < done[0] < 6
    client.wait_for_workers(2)
    assert victim not in client.run(os.getpid).values()
    same(maps, whole=False)


def test_arrays_covariates_and_a_closed_client(sleep, responses, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = {"images": responses, "covariates": {"GM": responses[::-1]}, "functions": {"twice": lambda x: 2 * x}}
    formula = "y ~ twice(GM) + Days + (1 | Subject)"
    with Client(client.scheduler.address, set_as_default=False) as own:
        remote = mi.lmer_maps(formula, sleep, client=own, **options)
    np.testing.assert_array_equal(remote.test("Days").z, mi.lmer_maps(formula, sleep, **options).test("Days").z)
    with pytest.raises(mi.MixedimgError, match="is closed"):
        mi.lmer_maps(formula, sleep, client=own, **options)
    with pytest.raises(mi.MixedimgError, match="not a str"):
        mi.lmer_maps(formula, sleep, client=client.scheduler.address, **options)


def test_tensors_give_the_same_bits(client, tmp_path):
    study = mi.simulate_tensors(n_subjects=12, shape=(12, 12, 12))
    options = {"images": study.images, "work_dir": tmp_path, "client": client}
    remote = mi.riemannian_lmer("CDT ~ Age | subject", study.table, **options)
    local = mi.riemannian_lmer("CDT ~ Age | subject", study.table, images=study.images, n_jobs=1)
    np.testing.assert_array_equal(remote.acceleration.dataobj, local.acceleration.dataobj)
    assert len(list(tmp_path.glob("chunks/*/[0-9]*.npz"))) == 2


def test_the_command_line_and_a_workers_error(study, client, capsys):
    arguments = ["fit", "scan ~ Days + (1 | Subject)", str(study / "study.csv"), "--no-report"]
    arguments += ["--scheduler", client.scheduler.address]
    assert main([*arguments, "--out", str(study / "out")]) == 0
    assert mi.load(study / "out").at((0, 0, 0)).fixef()["Days"] == pytest.approx(10.46729)
    (study / "bad.nii.gz").write_bytes(
        gzip.compress((study / "scans/9.nii").read_bytes() + bytes(range(256)) * 4000)[:-9]
    )
    (study / "study.csv").write_text((study / "study.csv").read_text().replace("scans/9.nii", "bad.nii.gz"))
    assert main([*arguments, "--out", str(study / "other")]) == 2
    assert "bad.nii.gz" in capsys.readouterr().err


def test_a_slurm_option_stays_one_directive(study, capsys):
    arguments = ["fit", "scan ~ Days", str(study / "study.csv"), "--out", str(study / "out"), "--slurm", "1"]
    assert main([*arguments, "--slurm-option=--time=1\ntouch x"]) == 2
    assert "is one line" in capsys.readouterr().err
