import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixedimg as mi
from mixedimg.io.saved._frames import decode_frame, encode_frame

SLOPE = "Reaction ~ Days + (Days | Subject)"


def test_maps_open_whole_without_their_images(study):
    maps = mi.lmer_maps("scan ~ Days * GRP + (Days | Subject)", study / "study.csv", mask=study / "mask.nii.gz")
    maps.save(study / "out")
    shutil.rmtree(study / "scans")
    loaded = mi.load(study / "out")
    for read in (
        lambda r: r.test("GRPB - GRPC", ddf="kenward-roger").z,
        lambda r: r.anova(2)["GRP"].p,
        lambda r: r.emmeans("GRP").pairs()["A - C"].p,
        lambda r: r.ranef()["Subject"]["Days"],
        lambda r: r.status,
    ):
        np.testing.assert_array_equal(read(loaded).get_fdata(), read(maps).get_fdata())
        np.testing.assert_array_equal(read(loaded).affine, read(maps).affine)
    assert str(loaded.at((1, 1, 0)).summary()) == str(maps.at((1, 1, 0)).summary())


def test_a_small_result_still_tests_new_contrasts(sleep, responses, tmp_path):
    responses[:15, 2] = np.nan
    GM = pd.DataFrame(np.random.default_rng(0).normal(size=responses.shape), columns=list("abcdef"))
    maps = mi.lmer_maps(
        "y ~ Days + GM + (1 | Subject)",
        sleep,
        images=pd.DataFrame(responses, columns=GM.columns),
        covariates={"GM": GM},
    )
    maps.save(tmp_path, responses=False)
    loaded = mi.load(tmp_path)
    pd.testing.assert_series_equal(
        loaded.test("Days = GM", ddf="kenward-roger").z, maps.test("Days = GM", ddf="kenward-roger").z
    )
    assert "Number of obs: 165" in str(loaded.at("c").summary())
    with pytest.raises(mi.ModelError, match="saved without them"):
        loaded.ranef()


def test_a_fit_with_every_option(uneven, tmp_path):
    table = uneven.assign(GRP=pd.Categorical(uneven["GRP"], ["C", "A", "B"])).set_index(uneven.index.astype(str))
    functions, contrasts = {"bend": lambda x: x**1.5}, {"GRP": np.array([[1, 0], [0, 2], [-1, -1]])}
    fit = mi.lmer(
        "Reaction ~ bend(Days) + GRP + (1 | Subject) + (1 | ph)", table, reml=False,
        weights=np.resize([1, 2], len(table)), contrasts=contrasts, correlation=mi.CAR1("Days"), functions=functions,
    )  # fmt: skip
    fit.save(tmp_path)
    assert str(mi.load(tmp_path).summary()) == str(fit.summary())
    pd.testing.assert_series_equal(mi.load(tmp_path, functions=functions).predict(table), fit.predict(table))
    pd.testing.assert_series_equal(mi.load(tmp_path).resid(), fit.resid())
    with pytest.raises(mi.FormulaError, match="functions="):
        mi.load(tmp_path).predict(table)


def test_tables_keep_their_types():
    table = pd.DataFrame(
        {
            "float": [0.1, np.inf, np.nan],
            "int": [2**60 + 1, 2, 3],
            "text": ["001", "NA", "é"],
            "bool": [True, False, True],
            "category": pd.Categorical([3, None, 1], [3, 2, 1], ordered=True),
            "date": pd.to_datetime(["2020-01-02 03:04", None, "2021-01-01 00:00"]),
            "span": pd.to_timedelta([1, 2, None], unit="D"),
        },
        pd.MultiIndex.from_tuples([("a", 1), ("a", 1), ("b", 2)], names=["x", None]),
    )
    restored = decode_frame(json.loads(json.dumps(encode_frame(table), allow_nan=False)))
    pd.testing.assert_frame_equal(restored.astype(object), table.astype(object))
    assert restored["category"].dtype == table["category"].dtype


def test_nothing_is_overwritten_unasked_or_lost_by_a_failed_save(baseline, sleep, tmp_path, monkeypatch):
    other = mi.lmer("Reaction ~ (1 | Subject)", sleep)
    (tmp_path / "notes.txt").write_text("mine")
    baseline.save(tmp_path)
    with pytest.raises(mi.FileError, match="already holds a result"):
        other.save(tmp_path)

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full_disk)
        with pytest.raises(mi.FileError, match="No space left"):
            other.save(tmp_path, overwrite=True)
    assert mi.load(tmp_path).loglik == baseline.loglik
    other.save(tmp_path, overwrite=True)
    assert mi.load(tmp_path).loglik == other.loglik
    assert sorted(path.name[:6] for path in tmp_path.iterdir()) == ["arrays", "manife", "notes."]


def edit_manifest(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def array_file(folder, name):
    return next(folder.glob(f"arrays-*/{name}.npy"))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "manifest.json").unlink(), "holds no saved result"),
        (lambda folder: (folder / "manifest.json").write_text("{"), "damaged"),
        (lambda folder: edit_manifest(folder, format_version=99), "Upgrade"),
        (lambda folder: edit_manifest(folder, arrays="../elsewhere"), "not written by mixedimg"),
        (lambda folder: edit_manifest(folder, groupings=[]), "damaged"),
        (lambda folder: array_file(folder, "beta").unlink(), r"lacks .*beta\.npy"),
        (lambda folder: array_file(folder, "X").write_bytes(array_file(folder, "X").read_bytes()[:200]), "damaged"),
        (lambda folder: np.save(array_file(folder, "beta"), np.array([[{}, {}]])), "damaged"),
        (lambda folder: np.save(array_file(folder, "codes_0"), np.full(180, 99)), "damaged"),
    ],
)
def test_a_damaged_result_is_refused(baseline, tmp_path, damage, message):
    baseline.save(tmp_path)
    damage(tmp_path)
    with pytest.raises(mi.FileError, match=message):
        mi.load(tmp_path)


NUMBERS = {
    "ProgressionScore": lambda ps: [ps.scores, ps.subjects, ps.predict(1).dataobj, ps.semivariogram(), ps.aic],
    "Frats": lambda fr: [fr.coef(), fr.test("Age", resamples=19, se="model").local["stat"], fr.bandwidths],
    "DensityRegression": lambda dr: [
        dr.coef_table("wald"),
        dr.moments({"group": "exposed"}),
        dr.anova("wald"),
        dr.criteria,
    ],
    "DensityRegions": lambda regions: [regions.test("group", se="wald"), regions[2].mixing],
    "RiemannianFit": lambda rm: [rm.acceleration, rm.predict()[0], rm.hotelling("group", method="paper").p, rm.nobs],
}


@pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("[0-9]*/*")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_results_of_every_format_version_still_open(folder):
    """These were written once, from simulated data, and must never be written again."""
    result, expected = mi.load(folder), json.loads((folder / "expected.json").read_text())
    if (read := NUMBERS.get(type(result).__name__)) is not None:
        for ours, theirs in zip(read(result), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6)
        return
    fit = result if isinstance(result, mi.Fit) else result.at(expected["voxel"])
    np.testing.assert_allclose(fit.coef_table("kenward-roger"), expected["coef_table"], rtol=1e-8)
    np.testing.assert_allclose(fit.fitted(), expected["fitted"], rtol=1e-8)
    np.testing.assert_allclose(fit.emmeans("GRP").table["estimate"], expected["emmeans"], rtol=1e-8)
