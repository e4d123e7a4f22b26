"""Opens exported maps in Connectome Workbench and MRtrix: ``python -m validation.other_tools``.

It needs ``wb_command`` and ``mrinfo``, and fails if either complains or places a map elsewhere than its scans.
"""

from __future__ import annotations

import re
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import cifti2, gifti

import mixedimg as mi

_AFFINE = np.array([[-2.0, 0, 0, 9], [0, 2, 0, -5], [0, 0, 3, 7], [0, 0, 0, 1]])


def _volume(values: np.ndarray, unit: str = "mm", oriented: bool = True) -> Any:
    image = nib.Nifti1Image(values.reshape(3, 4, 5), _AFFINE)
    image.header.set_xyzt_units(unit)
    if not oriented:
        image.set_sform(None, 0)
        image.set_qform(None, 0)
    return image


def _metric(values: np.ndarray) -> Any:
    about = gifti.GiftiMetaData(AnatomicalStructurePrimary="CortexLeft")
    return gifti.GiftiImage(darrays=[gifti.GiftiDataArray(values)], meta=about)


def _dscalar(values: np.ndarray) -> Any:
    cortex = cifti2.BrainModelAxis.from_mask(np.ones(52, bool), "CortexLeft")
    thalamus = cifti2.BrainModelAxis.from_mask(np.ones((2, 2, 2), bool), "ThalamusLeft", _AFFINE)
    return cifti2.Cifti2Image(values[None], (cifti2.ScalarAxis(["scan"]), cortex + thalamus))


FORMS: dict[str, Callable[[np.ndarray], Any]] = {
    "plain.nii.gz": _volume,
    "microns.nii.gz": partial(_volume, unit="micron"),
    "unoriented.nii.gz": partial(_volume, oriented=False),
    "volume.mgz": lambda values: nib.MGHImage(values.reshape(3, 4, 5), _AFFINE),
    "cortex.func.gii": _metric,
    "whole.dscalar.nii": _dscalar,
}


def _workbench(file: Path) -> list[str]:
    return ["wb_command", "-file-information", str(file)]


def _mrtrix(file: Path) -> list[str]:
    return ["mrinfo", "-transform", "-spacing", "-strides", str(file)]


def _opened(command: list[str]) -> tuple[list[str], str]:
    """The lines that say where an image lies, and any complaint."""
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    lines = done.stdout.splitlines()
    if command[0] == "wb_command":
        lines = [line for line in lines if re.search("sform|Orientation|Spacing|Structure:|Voxel Dimensions", line)]
    return lines, done.stderr.strip() or "it failed" * bool(done.returncode)


def _faults(scan: Path, file: Path) -> Iterator[str]:
    tools = {".mgz": [_mrtrix], ".gz": [_workbench, _mrtrix]}.get(file.suffix, [_workbench])
    for tool in tools:
        (of_scan, known), (of_map, complaint) = _opened(tool(scan)), _opened(tool(file))
        if complaint and not known:
            yield f"{file.name} of {scan.name}: {complaint}"
        if of_scan != of_map or not of_map:
            yield f"{file.name} lies at {of_map}, but {scan.name} at {of_scan}"


def main() -> None:
    """Fit each form of scan, and open all that is exported."""
    warnings.simplefilter("ignore", mi.DataWarning)
    table, faults, count = pd.DataFrame({"t": np.tile([0.0, 1.0], 10)}), [], 0
    values = np.float32(np.random.default_rng(0).normal(size=(20, 60)) + 3.0 * table[["t"]].to_numpy())
    with tempfile.TemporaryDirectory() as folder:
        for name, make in FORMS.items():
            scans = [Path(folder, f"{k}-{name}") for k in range(len(table))]
            for scan, own in zip(scans, values, strict=True):
                make(own).to_filename(scan)
            maps = mi.lm_maps("y ~ t", table, images=scans)
            for file in maps.export(Path(folder, f"maps-{name}"), [maps.test("t").correct("fdr")]):
                if file.suffix != ".csv":
                    faults, count = [*faults, *_faults(scans[0], file)], count + 1
    print("\n".join([*faults, f"Opened {count} maps of {len(FORMS)} forms, and found {len(faults)} faults."]))
    raise SystemExit(bool(faults))


if __name__ == "__main__":
    main()
