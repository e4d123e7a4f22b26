"""Files from other tools are read as their specifications say."""

import struct

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, LabelAxis, ScalarAxis
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

import mixedimg as mi

TABLE = pd.DataFrame({"t": np.tile([0.0, 1.0], 10)})
TETRAHEDRON = np.float32([[40, 0, 0], [41, 0, 0], [40, 1, 0], [40, 0, 1]]), np.int32([[0, 1, 2], [0, 1, 3]])


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(*shape):
    return np.float32(np.random.default_rng(0).normal(size=(*shape, 20)) + 3 * TABLE["t"].to_numpy())


def volumes(values, spacing=2.0, change=lambda _: None, name="{}.nii"):
    paths = [name.format(chr(97 + k)) for k in range(20)]
    for k, path in enumerate(paths):
        image = nib.Nifti1Image(values[..., k].copy(), np.diag([spacing] * 3 + [1.0]))
        change(image)
        image.to_filename(path)
    return paths


def fit(images, **options):
    return mi.lm_maps("y ~ t", TABLE, images=images, **options)


@pytest.mark.parametrize("version", [1, 2])
def test_an_annotation_whose_table_has_gaps_and_whose_vertices_are_in_any_order(tmp_path, version):
    def ints(*values):
        return struct.pack(f">{len(values)}i", *values)

    def text(word):
        return ints(len(word) + 1) + word.encode() + b"\0"

    entries = {0: ("unknown", 25), 1: ("front", 50), 3: ("middle", 75), 4: ("back", 100)}
    content = ints(5, 4, 99, 3, 100, 0, 25, 1, 50, 2, 75, 1)
    content += ints(-2, 5) + text("lut") + ints(4) if version == 2 else ints(4) + text("lut")
    content += b"".join(
        ints(k) * (version == 2) + text(name) + ints(red, 0, 0, 0) for k, (name, red) in entries.items()
    )
    (tmp_path / "a.annot").write_bytes(content)
    assert mi.region_means(np.arange(5.0)[None], "a.annot").iloc[0].to_dict() == {"front": 1, "middle": 2, "back": 3}
    (tmp_path / "a.annot").write_bytes(content[:-3])
    with pytest.raises(mi.FileError, match="cut off"):
        mi.region_means(np.arange(5.0)[None], "a.annot")


@pytest.mark.parametrize(("missing", "name"), [(0, "{}.nii"), (0, "{}.nii.bz2"), (-1.5, "{}.nii.gz")])
def test_the_missing_value_survives_scaling(missing, name):
    values = noise(3, 4, 5)
    values[0] = missing
    paths = volumes(values, change=lambda image: image.set_data_dtype("int16"), name=name)
    with pytest.warns(mi.DataWarning, match="no fit"):
        nobs = fit(paths, mask=np.ones((3, 4, 5), bool), missing=missing).nobs.get_fdata()
    assert (np.nan_to_num(nobs[0]).max(), nobs[1:].min()) == (0, 20)


def test_a_scaled_background_of_zeros_is_no_data():
    values = np.abs(noise(3, 4, 5))
    values[0] = 0
    assert np.isnan(fit(volumes(values, change=lambda one: one.set_data_dtype("int16"))).sigma.get_fdata()[0]).all()


def test_the_missing_value_among_scans_of_two_precisions():
    values = noise(3, 4, 5)
    values[0, 0, 0, :4] = -999.9
    paths = volumes(values)
    nib.Nifti1Image(values[..., -1].astype(float), np.diag([2.0, 2, 2, 1])).to_filename(paths[-1])
    assert fit(paths, missing=-999.9).nobs.get_fdata()[0, 0, 0] == 16


def test_scans_without_an_orientation_give_maps_without_one(tmp_path):
    paths = volumes(noise(3, 4, 5))
    for path in paths:
        with (tmp_path / path).open("r+b") as file:
            file.seek(252), file.write(bytes(4))
    with pytest.warns(mi.DataWarning, match="left and right are unknown"):
        fit(paths).save("saved")
    mi.load("saved").export("maps")
    header = nib.load("maps/t_z.nii.gz").header
    assert (header["qform_code"], header["sform_code"], header.get_zooms()) == (0, 0, (2, 2, 2))
    nib.Nifti1Image(np.ones((3, 4, 5), np.uint8), np.diag([2.0, 2, 2, 1])).to_filename("mask.nii")
    with pytest.warns(mi.DataWarning), pytest.raises(mi.DataError, match="only one says how it lies"):
        fit(paths, mask="mask.nii")


def test_a_qform_that_mirrors_the_sform_is_reported():
    paths = volumes(
        noise(3, 4, 5), change=lambda image: image.set_qform(np.diag([-2.0, 2, 2, 1]), 1, update_affine=False)
    )
    with pytest.warns(mi.DataWarning, match="mirror each other"):
        fit(paths)


@pytest.mark.parametrize(("unit", "spacing"), [("micron", 100.0), ("meter", 1e-4)])
def test_lengths_in_other_units(unit, spacing):
    values, mask = (
        noise(3, 4, 5),
        nib.Nifti1Image(np.ones((3, 4, 5), np.uint8), np.diag([np.float32(spacing)] * 3 + [1])),
    )
    right = fit(volumes(values, 0.1), mask=np.ones((3, 4, 5)), smooth=0.2).test("t")
    paths = volumes(values, spacing, lambda image: image.header.set_xyzt_units(unit))
    fit(paths, mask=mask, smooth=0.2).save("saved")
    found = mi.load("saved").test("t")
    np.testing.assert_allclose(found.z.get_fdata(), right.z.get_fdata(), rtol=1e-4)
    pd.testing.assert_frame_equal(found.correct("fdr").clusters, right.correct("fdr").clusters, rtol=1e-3)
    assert (found.z.header.get_xyzt_units()[0], found.z.affine[0, 0]) == (unit, pytest.approx(spacing))


def test_voxels_of_two_metres_are_taken_for_millimetres():
    with pytest.warns(mi.DataWarning, match="taken as millimetres"):
        maps = fit(volumes(noise(3, 4, 5), change=lambda image: image.header.set_xyzt_units("meter")))
    assert maps.test("t").correct("fdr").clusters["mm3"].item() == pytest.approx(60 * 8)


def determinant(field, convention, intent=0):
    image = nib.Nifti1Image(np.float32(field), np.diag([2.0, 2, 2, 1]))
    image.header.set_intent(intent)
    return np.exp(mi.log_determinants(mi.deformation_tensors(image, convention=convention)).get_fdata()[4, 4, 4])


def test_warps_that_hold_positions_or_ras_vectors():
    positions = 2.0 * np.indices((8, 8, 8)).transpose(1, 2, 3, 0)
    assert determinant(positions * [1.2, 1, 1], "mrtrix") == pytest.approx(1.2, rel=1e-5)
    for convention in ("ras", "ants", "fsl"):
        with pytest.raises(mi.DataError, match="may hold positions"):
            determinant(positions, convention)
    displacements = (positions * [0.2, 0, 0])[..., None, :]
    with pytest.raises(mi.DataError, match="may hold displacements"):
        determinant(displacements, "ras-absolute")
    with pytest.warns(mi.DataWarning, match="intent 1006"):
        assert determinant(displacements, "itk", 1006) == pytest.approx(1.2, rel=1e-5)
    assert determinant(displacements, "lps", 1006) == pytest.approx(0.8, rel=1e-5)


def surfaces(structure=None):
    about = GiftiMetaData({"AnatomicalStructurePrimary": structure} if structure else {})
    return [GiftiImage(darrays=[GiftiDataArray(values)], meta=about) for values in noise(4).T]


def test_files_of_the_other_hemisphere(tmp_path):
    right = {"AnatomicalStructurePrimary": "CortexRight"}
    mesh = GiftiImage(
        darrays=[GiftiDataArray(TETRAHEDRON[0], "pointset", meta=right), GiftiDataArray(TETRAHEDRON[1], "triangle")]
    )
    with pytest.raises(mi.DataError, match="mesh is of the right hemisphere"):
        fit(surfaces("CortexLeft"), mesh=mesh)
    paths = volumes(noise(4, 1, 1), name="lh.{}.nii")
    nib.freesurfer.write_geometry("rh.white", *TETRAHEDRON)
    (tmp_path / "rh.cortex.label").write_text("#\n2\n0 0 0 0 0\n2 0 0 0 0\n")
    (tmp_path / paths[3]).rename("rh.d.nii")
    for images, options in (
        ([*paths[:3], "rh.d.nii", *paths[4:]], {}),
        (surfaces("CortexLeft"), {"mesh": "rh.white"}),
        (surfaces("CortexLeft"), {"mask": "rh.cortex.label"}),
    ):
        with pytest.warns(mi.DataWarning, match="of the right hemisphere, but .* of the left, to judge by the names"):
            fit(images, **options)


@pytest.mark.parametrize(("vertices", "message"), [([-1, -1], "points in a volume"), ([1], "ends after 1 of its 2")])
def test_a_label_that_lists_no_vertices_is_no_mask(tmp_path, vertices, message):
    (tmp_path / "a.label").write_text("#\n2\n" + "".join(f"{vertex} 1.5 2 3 0\n" for vertex in vertices))
    with pytest.raises((mi.DataError, mi.FileError), match=message):
        fit(surfaces(), mask="a.label")


def test_a_folded_surface_is_no_volume_and_comes_back_folded():
    values = noise(427, 1, 6)
    paths = volumes(values)
    with pytest.raises(mi.DataError, match="surface with its mesh"):
        fit(paths, mask=np.ones((427, 1, 6), bool), smooth=10)
    fit(paths).save("saved")
    maps, flat = mi.load("saved"), mi.lm_maps("y ~ t", TABLE, images=np.moveaxis(values, -1, 0))
    np.testing.assert_allclose(maps.sigma.get_fdata(), flat.sigma)
    assert maps.at((5, 0, 2)).sigma == maps.at(5 + 2 * 427).sigma == pytest.approx(flat.sigma[5, 0, 2])
    with pytest.raises(mi.ModelError, match="fit with mesh"):
        maps.test("t").correct("tfce")


def test_a_cortical_atlas_and_mask_on_whole_cifti_scans():
    cortex = BrainModelAxis.from_surface([0, 1, 3, 4], 6, "CortexLeft")
    whole = BrainModelAxis.from_mask(np.ones((1, 1, 2), bool), "ThalamusLeft", np.eye(4)) + cortex
    scan = Cifti2Image(np.float32([[9, 9, 1, 3, 5, 7]]), (ScalarAxis(["s"]), whole))
    names = LabelAxis(["a"], [{key: (name, (0, 0, 0, 1)) for key, name in enumerate(["???", "front", "back"])}])
    with_wall = BrainModelAxis.from_mask(np.ones(6, bool), "CortexLeft")
    for atlas in (
        Cifti2Image(np.float32([[1, 1, 2, 2]]), (names, cortex)),
        Cifti2Image(np.float32([[1, 1, 1, 2, 2, 0]]), (names, with_wall)),
    ):
        assert mi.region_means([scan], atlas).iloc[0].to_dict() == {"front": 2, "back": 6}
    mask = Cifti2Image(np.float32([[1, 0, 1, 1]]), (ScalarAxis(["m"]), cortex))
    assert mi.region_means([scan], atlas, mask=mask).iloc[0].to_dict() == {"front": 1, "back": 6}
    finer = Cifti2Image(np.float32([[1] * 7]), (names, BrainModelAxis.from_mask(np.ones(7, bool), "CortexLeft")))
    with pytest.raises(mi.DataError, match="resample"):
        mi.region_means([scan], finer)


def test_clusters_in_a_gifti_file_of_values_are_no_labels():
    maps = fit(surfaces())
    maps.export("out", [maps.test("t").correct("fdr")])
    assert nib.load("out/t_fdr_clusters.func.gii").darrays[0].intent == 0
