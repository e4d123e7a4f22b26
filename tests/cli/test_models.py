"""The options of the four published models' commands. test_interface.py covers what they share."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import mixedimg as mi
from mixedimg.cli._main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Writes a study, with an atlas of its two halves, and runs a command on it."""
    monkeypatch.chdir(tmp_path)

    def command(name, formula, study, options, status=0):
        table, extra = study, []
        if not isinstance(study, pd.DataFrame):
            table, extra, shape = study.table, ["--images", "scans.nii"], study.mask.shape
            nib.save(study.images, "scans.nii")
            halves = 1 + (np.indices(shape)[1] >= shape[1] / 2).astype(np.uint8)
            nib.Nifti1Image(halves, study.mask.affine).to_filename("atlas.nii")
        table.to_csv("study.csv", index=False)
        assert main([name, formula, "study.csv", "--out", "out", "--overwrite", *extra, *options.split()]) == status
        return "".join(capsys.readouterr())

    return command


def test_progression_with_regions(run, tmp_path):
    study = mi.simulate_progression(n_subjects=20, shape=(3, 4, 2))
    options = "--correlation spherical --rho 9 --neighbours 5 --atlas atlas.nii --resamples 40"
    assert "rho = 9 (each voxel given 5 neighbours)" in run("progression", "DVR ~ Age | subject", study, options)
    assert "40 bootstrap samples" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    np.testing.assert_allclose(pd.read_csv("out/maps/scores.csv")["score"], mi.load("out").scores)


def test_frats_on_a_long_table_with_repeated_scans(run, tmp_path):
    table = mi.simulate_tracts(n_subjects=20, n_nodes=10, visits=2)
    options = "--along node --scan scan --subject subject --bandwidth 3 --test FA:Age=MD:Age --resamples 199 --seed 4"
    run("frats", "cbind(FA, MD) ~ Age", table, options + " --no-report")
    fr = mi.frats("cbind(FA, MD) ~ Age", table, along="node", scan="scan", subject="subject", bandwidth=3, seed=4)
    written = pd.read_csv(next(tmp_path.glob("out/tables/*global.csv")))
    assert written["p"].item() == fr.test("FA:Age=MD:Age", resamples=199).p


def test_the_papers_own_versions(run, tmp_path):
    table = mi.simulate_tracts(n_subjects=20, n_nodes=10)
    run("frats", "FA ~ Age", table, "--along node --scan scan --se model --resamples 9 --no-report")
    local = mi.load("out").test("Age", resamples=9, se="model").local
    np.testing.assert_allclose(pd.read_csv(next(tmp_path.glob("out/tables/*local.csv")))["p"], local["p"])
    options = "--components 3 --no-calibrate --test group --se model --no-report"
    printed = run("density", "FA ~ group", mi.simulate_densities(), options)
    assert str(mi.load("out").test("group", se="model")) in printed
    assert mi.load("out")._state.misfit is None
    study = mi.simulate_tensors(n_subjects=30, shape=(2, 2, 2))
    run("riemannian", "CDT ~ Age | subject", study, "--test group --method paper --test-slopes Age --no-report")
    fit = mi.load("out")
    for test in (fit.hotelling("group", method="paper"), fit.test("Age")):
        written = nib.load(f"out/maps/{test.hypothesis.replace(' ', '_')}_F.nii.gz").get_fdata()
        np.testing.assert_allclose(written, test.stat.get_fdata(), rtol=1e-6)


def test_density_by_region(run, tmp_path):
    study = mi.simulate_densities(shape=(6, 12, 6))
    printed = run("density", "FA ~ group", study, "--atlas atlas.nii --components 3 --reference 2 --test group")
    regions = mi.load("out")
    assert regions.test("group").to_string() in printed
    assert regions[1].coef_table().index.unique("component").tolist() == [1, 3]
    assert "corrected across them" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_riemannian_tests(run):
    study, formula = mi.simulate_tensors(n_subjects=30, shape=(2, 4, 2), effect=2), "CDT ~ Age | subject"
    printed = run("riemannian", formula, study, "--test group --covariates Age --correct max --resamples 99")
    assert all(f"group on {effect}" in printed for effect in ("spatial shift", "acceleration", "time shift"))
    written = nib.load("out/maps/group_on_spatial_shift_F.nii.gz").get_fdata()
    np.testing.assert_allclose(written, mi.load("out").hotelling("group", "Age").stat.get_fdata(), rtol=1e-6)
    assert "mixing rate of 0.5" in run("riemannian", formula, study, "--mixing 0.5 --no-report")
    assert "Did you mean 'group'" in run("riemannian", formula, study, "--test grup", 2)
    assert "does not cover" in run("riemannian", formula, study, "--correct rft-peak", 2)
