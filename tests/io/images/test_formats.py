"""Every format is read as nibabel reads it, and maps go back in kind."""

import gzip
import json
import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2, gifti

import mixedimg as mi
from mixedimg.io.images._image import Image

TABLE = pd.DataFrame({"id": np.arange(24) // 3, "time": np.arange(24) % 3})
FORMULA = "y ~ time + (1 | id)"
VALUES = (np.random.default_rng(0).normal(size=(24, 60)) + TABLE[["time"]].to_numpy()).astype(np.float32)
AFFINE = np.array([[0, 0, -2.0, 10], [3, 0, 0, -5], [0, 2, 0, 7], [0, 0, 0, 1]])
MODELS = cifti2.BrainModelAxis.from_surface(np.arange(2, 50), 55, "CortexLeft") + cifti2.BrainModelAxis.from_mask(
    np.ones((2, 2, 3), bool), "ThalamusLeft", AFFINE
)


def as_gifti(rows, structure="CortexLeft"):
    about = gifti.GiftiMetaData(AnatomicalStructurePrimary=structure)
    return gifti.GiftiImage(darrays=[gifti.GiftiDataArray(row) for row in np.atleast_2d(rows)], meta=about)


def as_cifti(rows, models=MODELS):
    return cifti2.Cifti2Image(rows := np.atleast_2d(rows), (cifti2.ScalarAxis(["a"] * len(rows)), models))


def as_volume(kind, shape=(3, 4, 5), **options):
    return lambda rows: kind(rows.T.reshape(*shape, *rows.shape[:-1]), AFFINE, **options)


FORMATS = {  # what makes an image of one row or of all, its file, and the file of a map
    "NIfTI-1": (as_volume(nib.Nifti1Image), ".nii.gz", ".nii.gz"),
    "big-endian": (as_volume(nib.Nifti1Image, header=nib.Nifti1Header(endianness=">")), ".nii", ".nii.gz"),
    "bzip2": (as_volume(nib.Nifti1Image), ".nii.bz2", ".nii.gz"),
    "NIfTI-2": (as_volume(nib.Nifti2Image), ".nii", ".nii.gz"),
    "pair": (as_volume(nib.Nifti1Pair), ".hdr", ".nii.gz"),
    "Analyze": (as_volume(nib.Spm2AnalyzeImage), ".img", ".nii.gz"),
    "MGZ": (as_volume(nib.MGHImage), ".mgz", ".mgz"),
    "MGH surface": (as_volume(nib.MGHImage, (60, 1, 1)), ".mgh", ".mgz"),
    "GIFTI": (as_gifti, ".shape.gii", ".func.gii"),
    "CIFTI": (as_cifti, ".dscalar.nii", ".dscalar.nii"),
}


def flat(image):
    return np.ravel(image.agg_data() if hasattr(image, "darrays") else image.dataobj)


@pytest.fixture(scope="module")
def expected():
    return mi.lmer_maps(FORMULA, TABLE, images=VALUES)


@pytest.mark.parametrize("form", FORMATS)
def test_the_same_values_give_the_same_statistics(tmp_path, expected, form):
    (make, suffix, written), z = FORMATS[form], expected.test("time").z
    for name, rows in [*enumerate(VALUES), ("all", VALUES), ("mask", (np.arange(60) > 0).astype(np.float32))]:
        make(rows).to_filename(tmp_path / f"{name}{suffix}")
    z[0] = np.nan
    for images in ([tmp_path / f"{k}{suffix}" for k in range(24)], tmp_path / f"all{suffix}", list(map(make, VALUES))):
        maps = mi.lmer_maps(FORMULA, TABLE, images=images, mask=tmp_path / f"mask{suffix}")
        np.testing.assert_array_equal(flat(maps.test("time").z), z)
    maps.save(tmp_path / "saved")
    loaded = mi.load(tmp_path / "saved")
    loaded.export(tmp_path / "maps", [loaded.test("time").correct("max", resamples=19)])
    image, source = nib.load(tmp_path / "maps" / f"time_z{written}"), nib.load(tmp_path / f"0{suffix}")
    assert type(image) is (nib.Nifti1Image if form in ("pair", "Analyze") else type(source))
    np.testing.assert_allclose(flat(image), z, rtol=1e-6)
    assert flat(nib.load(tmp_path / "maps" / f"status{written}")).tolist()[:2] == [0, expected.status[1]]
    if form == "GIFTI":
        assert (image.meta["AnatomicalStructurePrimary"], image.darrays[0].intent) == ("CortexLeft", 5)
    elif form == "CIFTI":
        assert image.header.get_axis(1) == MODELS
        assert image.nifti_header.get_intent()[0] == "ConnDenseScalar"
    else:
        np.testing.assert_allclose(image.affine, AFFINE)
    loaded.ranef()["id"]["(Intercept)"].to_filename(tmp_path / f"blups{written}")
    assert Image.open(tmp_path / f"blups{written}", "").count == 8


def test_morphometry_files(tmp_path, expected):
    for k, row in enumerate(VALUES):
        (tmp_path / f"s{k}").mkdir()
        nib.freesurfer.write_morph_data(tmp_path / f"s{k}/lh.thickness", row)
    (tmp_path / "lh.cortex.label").write_text("#!ascii label\n2\n3 0 0 0 0\n9 0 0 0 0\n")
    table = TABLE.assign(y=[str(tmp_path / f"s{k}/lh.thickness") for k in range(24)])
    maps = mi.lmer_maps(FORMULA, table, mask=tmp_path / "lh.cortex.label")
    maps.export(tmp_path / "maps")
    z = nib.freesurfer.read_morph_data(tmp_path / "maps/time_z.curv")
    np.testing.assert_allclose(z[[3, 9]], expected.test("time").z[[3, 9]], rtol=1e-6)
    assert np.isfinite(z).sum() == 2
    (tmp_path / "s3/lh.thickness").write_bytes((tmp_path / "s3/lh.thickness").read_bytes()[:-8])
    with pytest.raises(mi.FileError, match=r"s3.lh\.thickness.*cut off"):
        mi.lmer_maps(FORMULA, table)


def test_fsaverage_has_one_order_of_vertices_as_mgh_and_as_folded_nifti(tmp_path):
    values, vertices = np.zeros((6, 163_842), np.float32), [1, 27_307, 100_000, 163_841]
    values[:, vertices] = VALUES[:6, :4]
    for k, row in enumerate(values):
        nib.MGHImage(row[:, None, None], AFFINE + k * np.eye(4, k=3)).to_filename(tmp_path / f"{k}.mgh")
        nib.Nifti1Image(row.reshape((27_307, 1, 6), order="F"), np.eye(4)).to_filename(tmp_path / f"{k}.nii")
    for suffixes in (["mgh"], ["nii"], ["nii", "mgh"]):
        files = [tmp_path / f"{k}.{suffixes[k % len(suffixes)]}" for k in range(6)]
        maps = mi.lm_maps("y ~ 1", TABLE[:6], images=files)
        np.testing.assert_allclose(flat(maps.fixef()["(Intercept)"])[vertices], VALUES[:6, :4].mean(axis=0), rtol=1e-5)
        assert maps.at(100_000).fixef().item() == pytest.approx(VALUES[:6, 2].mean(), rel=1e-5)
    maps.sigma.to_filename(tmp_path / "sigma.nii")
    assert nib.load(tmp_path / "sigma.nii").header["dim"][1:4].tolist() == [27_307, 1, 6]


def test_space_codes_and_intents(tmp_path):
    image = as_volume(nib.Nifti1Image)(VALUES)
    image.set_sform(AFFINE, "talairach")
    mi.lm_maps("y ~ factor(time)", TABLE, images=image).export(tmp_path, ["factor(time)"])
    index = json.loads((tmp_path / "index.json").read_text())["maps"]
    headers = {entry["field"]: nib.load(tmp_path / entry["file"]).header for entry in index}
    intents = {field: header.get_intent()[:2] for field, header in headers.items()}
    assert (intents["t"], intents["F"], intents["z"]) == (("t test", (21,)), ("f test", (2, 21)), ("z score", ()))
    assert (intents["p"][0], headers["p"].get_data_dtype()) == ("p value", np.float64)
    for form in (headers["z"].get_sform, headers["z"].get_qform):
        np.testing.assert_allclose(form(coded=True)[0], AFFINE, atol=1e-6)
        assert form(coded=True)[1] == 3


@pytest.mark.parametrize("turn", [[[0, -1], [1, 1], [2, 1]], [[1, 1], [2, -1], [0, 1]], [[2, -1], [1, -1], [0, -1]]])
def test_another_order_of_axes_is_reoriented(expected, turn):
    images = list(map(as_volume(nib.Nifti1Image), VALUES))
    images[4], images[9] = (images[k].as_reoriented(turn) for k in (4, 9))
    mask = as_volume(nib.Nifti1Image)(np.arange(60.0) % 7).as_reoriented(turn)
    with pytest.warns(mi.DataWarning, match="Reoriented") as caught:
        maps = mi.lmer_maps(FORMULA, TABLE, images=images, mask=mask)
    assert "row 4 and 1 other" in str(caught[1].message)
    np.testing.assert_array_equal(flat(maps.sigma), np.where(np.arange(60) % 7, expected.sigma, np.nan))


@pytest.mark.parametrize(
    ("make", "odd", "message"),
    [
        (as_gifti, as_gifti(VALUES[0], "CortexRight"), "different structures"),
        (as_gifti, as_gifti(VALUES[0, 1:]), r"shape \(59,\)"),
        (as_gifti, as_volume(nib.Nifti1Image)(VALUES[0]), "different kinds"),
        (as_gifti, as_gifti(VALUES[:2]), "holds 2 volumes"),
        (as_cifti, as_cifti(VALUES[0], MODELS[np.r_[1, 0, 2:60]]), "different vertices"),
        (as_volume(nib.Nifti1Image), nib.Nifti1Image(VALUES[0].reshape(3, 4, 5), AFFINE * [-1, 1, 1, 1]), "affines"),
        (as_volume(nib.Nifti1Image), as_volume(nib.Nifti1Image)(VALUES[0] + 1j), "not real numbers"),
    ],
)
def test_a_scan_that_does_not_belong_is_named(make, odd, message):
    with pytest.raises(mi.DataError, match=f"row 23.*{message}"):
        mi.lmer_maps(FORMULA, TABLE, images=[*map(make, VALUES[:23]), odd])


def damaged(kind, path):
    content = nib.Nifti1Image(np.random.default_rng(0).normal(size=(20, 20, 20)), AFFINE).to_bytes()
    packed = bytearray(gzip.compress(content, 0 if kind == "flipped bit" else 6))
    if kind == "terabytes":
        header = nib.Nifti1Header(content[:348])
        header.set_data_shape((20_000, 20_000, 20_000))
        packed = gzip.compress(header.binaryblock + content[348:])
    elif kind == "flipped bit":
        packed[5000] ^= 1
    path.write_bytes(
        {"cut off": packed[:-3000], "no trailer": packed[:-4], "empty": b"", "text": b"x" * 999}.get(kind, packed)
    )


@pytest.mark.parametrize("kind", ["cut off", "no trailer", "flipped bit", "terabytes", "empty", "text"])
def test_damaged_files_are_refused(tmp_path, kind):
    files = [tmp_path / f"{k}.nii.gz" for k in range(3)]
    for k, file in enumerate(files):
        damaged(kind if k == 1 else None, file)
    with pytest.raises(mi.FileError, match=r"Cannot read .*1\.nii\.gz"):
        mi.lm_maps("y ~ 1", TABLE[:3], images=files)


def test_the_public_files(public_data):
    refused = {}
    for path in sorted((public_data / "formats").glob("*/*")):
        try:
            found = Image.open(path, "").read()
        except (mi.DataError, mi.FileError) as error:
            refused[path.name] = str(error)
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResourceWarning)
            image = nib.freesurfer.read_morph_data(path) if path.name == "lh.thickness" else nib.load(path)
            if hasattr(image, "darrays"):
                image = np.column_stack([array.data for array in image.darrays])
            theirs = image if isinstance(image, np.ndarray) else image.get_fdata()
        np.testing.assert_array_equal(found, theirs.reshape(found.shape))
        np.testing.assert_array_equal(Image.open(path, "").space.affine, getattr(image, "affine", np.eye(4)))
    assert set(refused) == {"LICENSE", "COPYING", "analyze.hdr", "row_major.dconn.nii"}
    assert "analyze.img, which does not exist" in refused["analyze.hdr"]
    assert "dscalar" in refused["row_major.dconn.nii"]
