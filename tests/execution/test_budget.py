import gc
import pickle
import tempfile
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import psutil
import pytest

import mixedimg as mi
from mixedimg.execution import _limits
from mixedimg.execution._memory import Budget, parse_size, release_pages
from mixedimg.execution._workers import Workers

TINY = "cannot be kept"


def test_threads_do_not_change_a_bit(fit, same):
    same(fit(n_jobs=3))


def test_nor_does_a_budget_that_puts_everything_on_disk(fit, same, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.warns(mi.DataWarning, match=TINY):
        maps = fit(memory="1MB", mask=None)
    assert list(tmp_path.glob("mixedimg-*/*.npy"))
    same(maps)
    maps.save(tmp_path / "saved")
    del maps
    gc.collect()
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]
    same(mi.load(tmp_path / "saved", memory="1GB"), whole=False)


@pytest.mark.parametrize("form", ["file", "image", "array"])
def test_a_series_goes_to_disk_too(fit, same, folder, tmp_path, form):
    series = nib.concat_images(list(mi.read_table(folder / "study.csv")["FA"]))
    series.to_filename(tmp_path / "all.nii.gz")
    images = {"file": tmp_path / "all.nii.gz", "image": series, "array": np.moveaxis(series.get_fdata(), -1, 0)}[form]
    with pytest.warns(mi.DataWarning, match=TINY):
        maps = fit(images=images, mask=series.get_fdata()[..., 0] != 0, memory="1MB")
    if form == "array":
        np.testing.assert_array_equal(maps.loglik, fit().loglik.get_fdata())
    else:
        same(maps, whole=False)


def test_arrays_beyond_the_budget_leave_memory_and_keep_their_values():
    budget, process = Budget("650MB"), psutil.Process()
    held = budget.allocate((10**7,), float)
    assert not budget.fits(held.nbytes)
    before = process.memory_info().rss
    spilled = budget.allocate((1000, 20_000), float, np.nan, "F")
    spilled[:, 7] = 3.0
    release_pages()
    assert process.memory_info().rss - before < spilled.nbytes / 4
    assert np.nansum(spilled) == 3000
    del held
    assert budget.fits(8 * 10**7)


def test_a_result_can_still_be_pickled(sleep, responses):
    maps = mi.lmer_maps("y ~ Days + (1 | Subject)", sleep, images=responses, missing=0, memory="2GB")
    test = pickle.loads(pickle.dumps(maps.test("Days")))
    np.testing.assert_array_equal(test.correct("max").p, maps.test("Days").correct("max").p)


def test_sizes():
    assert list(map(parse_size, ["4GB", "4g", "1.5 GiB", "800mb", 2e9])) == [4e9, 4e9, 1.5 * 2**30, 8e8, 2e9]
    for bad in (4, "4", "lots", "-1GB", True):
        with pytest.raises(mi.MixedimgError, match="with its unit"):
            parse_size(bad)
    assert Workers(64, budget=Budget("1.2GB")).threads() == 2


@pytest.mark.parametrize(
    ("own", "files", "environment", "cpus", "memory"),
    [
        ("0::/", {"memory.max": "max", "cpu.max": "max 100000"}, {}, 16, 32e9),
        ("0::/a/b", {"a/memory.max": "5000000000", "a/b/memory.max": "max", "a/cpu.max": "250000 100000"}, {}, 3, 4e9),
        (
            "4:memory:/x\n3:cpu,cpuacct:/x",
            {
                "memory/memory.limit_in_bytes": "10000000000",
                "cpu,cpuacct/cpu.cfs_quota_us": "200000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
            {}, 2, 8e9,
        ),
        ("", {}, {"SLURM_CPUS_PER_TASK": "4", "SLURM_MEM_PER_CPU": "1000"}, 4, 3200 * 2**20),
        ("", {}, {"SLURM_CPUS_ON_NODE": "32", "SLURM_MEM_PER_NODE": "5000"}, 16, 4000 * 2**20),
    ],
)  # fmt: skip
def test_the_limits_of_containers_and_slurm(tmp_path, monkeypatch, own, files, environment, cpus, memory):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n" * bool(text))
    system = SimpleNamespace(environ=environment, cpu_count=lambda: 16)
    replaced = {"_CGROUPS": tmp_path, "_OWN_CGROUPS": tmp_path / "own", "os": system}
    for name, value in (replaced | {"_cpu_quota": _limits._cpu_quota.__wrapped__}).items():
        monkeypatch.setattr(_limits, name, value)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * 10**9))
    assert (_limits.usable_cpus(), _limits.default_memory()) == (cpus, memory)
