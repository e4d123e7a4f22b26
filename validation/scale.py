"""A simulated study of the thesis's size, from gzipped files to maps: ``python -m validation.scale [FOLDER]``.

It needs 25 GB in FOLDER, by default the temporary one, and removes what it wrote. Run nothing else meanwhile.
"""

from __future__ import annotations

import gzip
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

import mixedimg as mi
from mixedimg.execution._limits import usable_cpus
from mixedimg.io._streams import open_stream
from validation.results import write_table
from validation.studies import FORMULA, cohort, responses

MEMORY, SMALL_MEMORY = "4GB", "800MB"
STUDIES = {  # scans, the grid, and the voxels in the mask
    "A tenth of the voxels": (730, (93, 119, 61), 150_000),
    "The thesis's size": (730, (200, 256, 132), 1_500_000),
    "A tenth of the voxels, ten times the scans": (7300, (93, 119, 61), 150_000),
}


def simulate(folder: Path, n_scans: int, shape: tuple[int, ...], n_voxels: int) -> list[Path]:
    """Write the table, an ellipsoidal mask and the scans. Each voxel has its own variances, as in `responses`."""
    table, rng = cohort(n_scans // 4)[:n_scans], np.random.default_rng(0)
    radius = sum(np.square(axis / size - 0.5) for axis, size in zip(np.indices(shape, sparse=True), shape, strict=True))
    mask = np.zeros(shape, bool)
    mask.flat[np.argsort(radius, axis=None)[:n_voxels]] = True
    intercept_sd, residual_sd, slope_sd, r = rng.uniform(
        [0.01, 0.01, 0, -0.7], [0.06, 0.03, 0.004, 0.7], (n_voxels, 4)
    ).T
    slope_sd = slope_sd * (rng.random(n_voxels) > 0.2)
    table["FA"] = [f"{row}.nii.gz" for row in range(len(table))]

    def scan(rows: Any) -> None:
        own, volume = np.random.default_rng([1, rows.index[0]]), np.zeros(shape, np.float32, "F")
        first, second = own.standard_normal((2, n_voxels), np.float32)
        slope = slope_sd * (r * first + np.sqrt(1 - r**2) * second) - 0.002
        for age, name in zip(rows["Age"], rows["FA"], strict=True):
            noise = residual_sd * own.standard_normal(n_voxels, np.float32)
            volume[mask] = 0.45 + intercept_sd * first + slope * (age - 73) + noise
            nib.Nifti1Image(volume, np.eye(4)).to_filename(folder / name)

    with ThreadPoolExecutor(usable_cpus()) as pool:
        list(pool.map(scan, (rows for _, rows in table.groupby("subject"))))
    nib.Nifti1Image(mask.astype(np.uint8), np.eye(4)).to_filename(folder / "mask.nii.gz")
    table.to_csv(folder / "study.csv", index=False)
    return [folder / name for name in table["FA"]]


def _inflating(files: list[Path], opener: Callable[[Path], Any]) -> float:
    def inflate(path: Path) -> None:
        with opener(path) as stream:
            stream.read(2**25)

    start = time.perf_counter()
    with ThreadPoolExecutor(usable_cpus()) as pool:
        list(pool.map(inflate, files))
    return time.perf_counter() - start


def _peak() -> float:
    """The program's largest resident size in GB. getrusage would count that of the process it was forked from."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def _command(folder: Path) -> dict[str, float]:
    """Run ``mixedimg fit`` with a stopwatch around each of its stages."""
    from mixedimg.cli import _fit_maps, _main, _output
    from mixedimg.lmm import _fit_maps as _fit

    seconds: dict[str, float] = {}

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any, **options: Any) -> Any:
            start, result = time.perf_counter(), function(*args, **options)
            seconds[stage] = seconds.get(stage, 0.0) + time.perf_counter() - start
            return result

        return run

    for stage, module, name in (
        ("Reading", _fit, "read_values"),
        ("Fitting", _fit, "solve"),
        ("Testing", _fit_maps, "as_tests"),
        ("Testing", _fit_maps, "correct_all"),
        ("Writing", _output.Output, "write"),
    ):
        setattr(module, name, timed(stage, getattr(module, name)))
    files = [str(folder / "study.csv"), "--mask", str(folder / "mask.nii.gz"), "--out", str(folder / "out")]
    if _main.main(["fit", FORMULA, *files, "--ddf", "kenward-roger", "--memory", MEMORY, "--quiet"]):
        raise SystemExit(1)
    return seconds


def _afterwards(folder: Path, step: str) -> dict[str, float]:
    """One use of the result, under a budget that its scans and its output exceed."""
    if step == "lmer_maps":
        mi.lmer_maps(FORMULA, folder / "study.csv", mask=folder / "mask.nii.gz", memory=SMALL_MEMORY, progress=False)
    else:
        USES[step](mi.load(folder / "out", memory=SMALL_MEMORY, progress=False))
    return {}


USES: dict[str, Callable[[mi.Maps], Any]] = {
    "anova, Kenward-Roger": lambda maps: maps.anova(ddf="kenward-roger"),
    "correct, TFCE": lambda maps: maps.test("Age").correct("tfce", resamples=99),
    "correct, rft-peak": lambda maps: maps.test("Age").correct("rft-peak"),
    "ranef": lambda maps: maps.ranef(),
    "delta_age": lambda maps: maps.delta_age("Age"),
}


def _in_own_process(folder: Path, step: str) -> dict[str, float]:
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "validation.scale", str(folder), step], stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1]) | {"Whole process": time.perf_counter() - start}


def _write_costs(measured: dict[str, float]) -> None:
    """Scale the study with most scans to a biobank."""
    rows = []
    for name, n_voxels in (("2 mm brain", 230_000), ("1 mm brain", 1_500_000)):
        factor = 50_000 * n_voxels / measured["values"] * usable_cpus() / 3600
        hours = (f"{factor * measured[stage]:.1f}" for stage in ("Reading", "Fitting", "Testing"))
        rows.append([name, f"{n_voxels:,}", *hours, f"{4 * 50_000 * n_voxels / 1e9:.0f}"])
    write_table("cost", ["Mask", "Voxels", "Core-hours: reading", "Fitting", "Testing", "Store, GB"], rows)


def main() -> None:
    """Run each study in a process of its own, so that the peak memory is its alone."""
    if len(sys.argv) == 3:
        folder, step = Path(sys.argv[1]), sys.argv[2]
        print(json.dumps((_command(folder) if step == "fit" else _afterwards(folder, step)) | {"peak": _peak()}))
        return
    columns, rows = ["Reading", "Fitting", "Testing", "Writing", "Whole process"], []
    mi.lmer(FORMULA, (small := cohort(176)).assign(FA=responses(small, 1)[:, 0])).summary()  # compiles, if need be
    for name, (n_scans, shape, n_voxels) in STUDIES.items():
        with tempfile.TemporaryDirectory(dir=sys.argv[1] if sys.argv[1:] else None) as temporary:
            files = simulate(Path(temporary), n_scans, shape, n_voxels)
            inflating = [_inflating(files, open_stream), 10 * _inflating(files[::10], gzip.open)]
            found = _in_own_process(Path(temporary), "fit")
            sizes = [f"{len(files):,}", f"{n_voxels:,}", f"{sum(file.stat().st_size for file in files) / 1e9:.1f}"]
            rows.append(
                [name, *sizes, *(f"{x:.0f}" for x in [*inflating, *map(found.get, columns)]), f"{found['peak']:.2f}"]
            )
            measured = found | {"values": len(files) * n_voxels}
            print(rows[-1], flush=True)
            if len(rows) == 1:
                peaks = [
                    [step, f"{_in_own_process(Path(temporary), step)['peak']:.2f}"] for step in ("lmer_maps", *USES)
                ]
                write_table(
                    "budget",
                    ["Step", "Peak GB"],
                    peaks,
                    f"{sizes[0]} scans by {sizes[1]} voxels, under {SMALL_MEMORY}.",
                )
    _write_costs(measured)
    header = ["Study", "Scans", "Voxels", "GB of files", "Inflating alone", "The same by zlib", *columns, "Peak GB"]
    write_table(
        "scale", header, rows, f"Seconds on {usable_cpus()} CPUs, under {MEMORY}. zlib's are from every tenth file."
    )


if __name__ == "__main__":
    main()
