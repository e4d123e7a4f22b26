import errno
import os
import shutil
import signal
import subprocess
import sys
import time

import nibabel as nib
import numpy as np
import pytest

import mixedimg as mi
from mixedimg.cli._main import main
from mixedimg.io.images import _recipe
from mixedimg.lmm.estimation._estimator import Estimator


@pytest.fixture
def counts(monkeypatch):
    """The scans read and the voxels fitted, since it was last called."""
    scans, voxels, apply, fit = [], [], _recipe.Recipe.apply, Estimator.fit
    monkeypatch.setattr(_recipe.Recipe, "apply", lambda *args: scans.append(1) or apply(*args))
    monkeypatch.setattr(Estimator, "fit", lambda *args: voxels.append(len(args[2])) or fit(*args))

    def since():
        found = len(scans), sum(voxels)
        scans.clear()
        voxels.clear()
        return found

    return since


def test_only_what_is_lost_or_damaged_is_done_again(fit, same, tmp_path, counts):
    n = len(fit(work_dir=tmp_path).scan_residuals())
    assert counts() == (n, 6000)
    fit(work_dir=tmp_path, n_jobs=1, memory="1GB")
    assert counts() == (0, 0)
    (chunks,), group = (tmp_path / "chunks").iterdir(), next(tmp_path.glob("scans/*/*.npy"))
    (chunks / "2048.npz").unlink()
    fit(work_dir=tmp_path)
    assert counts() == (0, 2048)
    content, width = bytearray((chunks / "0.npz").read_bytes()), np.load(group).shape[1]
    content[len(content) // 2] ^= 1
    (chunks / "0.npz").write_bytes(content)
    (chunks / "4096.npz").write_bytes((chunks / "4096.npz").read_bytes()[:999])
    group.write_bytes(group.read_bytes()[:-1])
    maps = fit(work_dir=tmp_path)
    assert counts() == (width, 2048 + 1904)
    same(maps)
    shutil.rmtree(tmp_path / "scans")
    with pytest.raises(mi.FileError, match="work folder must stay"):
        maps.ranef()


def test_changes_are_noticed_and_other_formulas_reuse_the_scans(folder, tmp_path, counts):
    shutil.copytree(folder, tmp_path / "study")
    table, mask = mi.read_table(tmp_path / "study/study.csv"), np.zeros((22, 22, 17), bool)
    mask[1:4, 1:4, 1] = True

    def run(formula="FA ~ Age + (1 | subject)", table=table, **options):
        kept = mi.lmer_maps(formula, table, work_dir=tmp_path / "work", **{"mask": mask} | options)
        done, fresh = counts(), mi.lmer_maps(formula, table, **{"mask": mask} | options)
        np.testing.assert_array_equal(kept.loglik.get_fdata(), fresh.loglik.get_fdata())
        counts()
        return done

    assert run(table=table[5:]) == (len(table) - 5, 9)
    assert run() == (5, 9)
    for change in (
        {"formula": "FA ~ Age + GRP + (1 | subject)"}, {"reml": False}, {"weights": "visit"}, {"table": table[::-1]},
        {"table": table.assign(Age=table["Age"].where(table.index != 3, 50))},
        {"formula": "f(FA) ~ Age + (1 | subject)", "functions": {"f": np.exp}},
        {"formula": "f(FA) ~ Age + (1 | subject)", "functions": {"f": np.square}},
    ):  # fmt: skip
        assert run(**change) == (0, 9)
    assert run(smooth=2) == run(mask=np.roll(mask, 1, 0)) == (len(table), 9)
    scan, before = nib.load(table["FA"][7]), os.stat(table["FA"][7])  # noqa: PTH116
    nib.Nifti1Image(scan.get_fdata(dtype="f4") * 2, scan.affine).to_filename(table["FA"][7])
    os.utime(table["FA"][7], ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run() == (1, 9)


def command(folder, out):
    formula = "FA ~ Age + GRP + (Age | subject)"
    options = ["--test", "Age", "--correct", "tfce", "--resamples", "199", "--no-report", "--quiet"]
    return [
        "fit",
        formula,
        str(folder / "study.csv"),
        "--mask",
        str(folder / "mask.nii.gz"),
        "--out",
        str(out),
        *options,
    ]


def written(out):
    files = [*out.glob("maps/[!.]*"), *out.glob("arrays-*/*")]
    return {file.name: file.read_bytes() for file in files}, sorted(path.name[:7] for path in out.iterdir())


@pytest.fixture(scope="module")
def undisturbed(folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    assert main(command(folder, out)) == 0
    assert written(out)[1] == ["arrays-", "manifes", "maps"]
    return written(out)


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_kills_and_ctrl_c_at_every_stage_change_nothing(folder, tmp_path, undisturbed, capsys):
    rng = np.random.default_rng(0)
    stages = [
        ("mixedimg-work/scans/*/*.json", signal.SIGKILL), ("mixedimg-work/chunks/*/0.npz", signal.SIGINT),
        ("mixedimg-work/chunks/*/2048.npz", signal.SIGKILL), ("mixedimg-work/chunks/*/64.npz", signal.SIGKILL),
        ("maps/*.nii.gz", signal.SIGKILL),
    ]  # fmt: skip
    for sign, stop in stages:
        with subprocess.Popen(
            [sys.executable, "-m", "mixedimg", *command(folder, tmp_path)], stderr=subprocess.PIPE
        ) as run:
            while not list(tmp_path.glob(sign)) and run.poll() is None:
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.02))
            run.send_signal(stop)
            assert run.wait() == (130 if stop == signal.SIGINT else -stop), run.stderr.read()
    assert main(command(folder, tmp_path)) == 0
    assert written(tmp_path) == undisturbed
    assert main(command(folder, tmp_path)) == 2
    assert "already holds a result" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("owner", "name", "call"), [(os, "fsync", 3), (np, "savez", 4), (nib.Nifti1Image, "to_filename", 9)]
)
def test_a_full_disk_leaves_a_run_that_goes_on(folder, tmp_path, undisturbed, monkeypatch, capsys, owner, name, call):
    calls, write = [], getattr(owner, name)

    def fill(*args):
        write(*args)
        calls.append(1)
        if len(calls) >= call:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, fill)
        assert main(command(folder, tmp_path)) == 2
    assert "No space left on device" in capsys.readouterr().err
    assert not list(tmp_path.rglob(".partial*"))
    assert main(command(folder, tmp_path)) == 0
    assert written(tmp_path) == undisturbed
