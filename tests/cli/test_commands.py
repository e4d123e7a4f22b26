import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

import mixedimg as mi
from mixedimg.cli._main import main

SLOPE = "Reaction ~ Days + (Days | Subject)"


def test_a_numeric_response_prints_its_summary(study, baseline, capsys):
    assert (
        main(["fit", SLOPE, str(study / "study.csv"), "--test", "Days = 10", "--anova", "3", "--ddf", "kenward-roger"])
        == 0
    )
    printed = capsys.readouterr().out
    assert str(baseline.summary("kenward-roger")) in printed
    assert "t test of Days = 10 (Kenward-Roger)" in printed
    assert "45.853" in printed


def test_model_options_reach_the_fit(study, sleep):
    options = ["--ml", "--weights", "Subject", "--contrasts", "sum", "--car1", "Days", "--out", str(study / "out")]
    assert main(["fit", "Reaction ~ GRP + (1 | Subject)", str(study / "study.csv"), *options]) == 0
    fit = mi.lmer(
        "Reaction ~ GRP + (1 | Subject)",
        sleep,
        reml=False,
        weights="Subject",
        contrasts="sum",
        correlation=mi.CAR1("Days"),
    )
    assert str(mi.load(study / "out").summary()) == str(fit.summary())


@pytest.mark.parametrize("random", [" + (Days | Subject)", ""])
def test_an_image_response_writes_maps(study, random, capsys, monkeypatch):
    monkeypatch.chdir(study / "scans")
    command = [
        "fit",
        f"scan ~ Days + GRP{random}",
        "../study.csv",
        "--mask",
        "../mask.nii.gz",
        "--test",
        "GRP",
        "--jobs",
        "1",
    ]
    assert main(command) == 0
    written = nib.load("mixedimg-results/maps/GRP_F.nii.gz").get_fdata()
    assert written[0, 0, 0] == pytest.approx(mi.load("mixedimg-results").at((0, 0, 0)).test("GRP").stat, rel=1e-6)
    assert "Number of scans: 180" in capsys.readouterr().out
    assert (main(command), main([*command, "--overwrite"])) == (2, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scan ~ Dayz + (1 | Subject)"], "Did you mean 'Days'"),
        (["scan ~ Days + (1 | Subject)", "--test", "Age"], "no coefficient 'Age'"),
        (["scan ~ Days + (1 | Subject)", "--ml", "--ddf", "kenward-roger"], "needs a REML fit"),
        (["scan ~ Days + (1 | Subject)", "--jobs", "0"], "n_jobs"),
        (["scan ~ Days + (1 | Subject)"], "Cannot find 1 scan"),
        (["scan ~ Days", "--car1", "Days"], "need a formula with a random term"),
        ([SLOPE, "--mask", "mask.nii.gz"], "are for images"),
    ],
)
def test_bad_input_gives_one_message_before_any_scan_is_read(study, arguments, message, capsys):
    (study / "scans" / "3.nii").unlink()
    assert main(["fit", arguments[0], str(study / "study.csv"), "--out", str(study / "out"), *arguments[1:]]) == 2
    captured = capsys.readouterr()
    assert (captured.out, captured.err.count("mixedimg: error:")) == ("", 1)
    assert message in captured.err


def test_the_process_exits_with_2_and_no_traceback(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "mixedimg", "fit", SLOPE, "none.csv"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, done.stderr) == (
        2,
        "mixedimg: error: Cannot read the table none.csv: No such file or directory.\n",
    )


def test_the_demo_finds_what_it_planted(tmp_path, capsys):
    command = ["demo", str(tmp_path), "--subjects", "60", "--resolution", "10"]
    assert main(command) == 0
    assert "Simulated scans" in capsys.readouterr().out
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    truth, z = (
        nib.load(tmp_path / name).get_fdata() for name in ("data/truth/Age.nii.gz", "results/maps/Age_z.nii.gz")
    )
    assert np.median(z[truth < 0.5 * truth.min()]) < -4
    assert main(command) == 2
