import numpy as np
import pandas as pd
import pytest

import mixedimg as mi
from mixedimg.cli._main import main

RIGHT = "~ ph * GRP + Days + (1 | Subject)"
ASKED = ["--emmeans", "~ ph * GRP", "--contrast", "interaction", "--drop1", "--influence", "--subset", "Days > 0"]


def test_one_response_gets_tables_of_means_and_contrasts(study, capsys):
    out = study / "out"
    assert main(["fit", f"Reaction {RIGHT}", str(study / "study.csv"), *ASKED, "--joint-tests", "--out", str(out)]) == 0
    fit = mi.lmer(f"Reaction {RIGHT}", study / "study.csv", subset="Days > 0")
    expected = fit.emmeans("~ ph * GRP").contrast(interaction="pairwise")
    (file,) = (out / "tables").glob("contrasts*")
    np.testing.assert_allclose(pd.read_csv(file)[expected.columns], expected)
    assert f"{expected['lower'].iloc[0]:.6g}" in capsys.readouterr().out
    assert {"drop1", "influence", "joint_tests"} <= {path.stem for path in (out / "tables").iterdir()}
    assert "Contrasts of means ~ ph * GRP" in (out / "report.html").read_text(encoding="utf-8")


def test_maps_get_corrected_contrasts(study, capsys):
    slopes = [
        "--emtrends",
        "GRP",
        "Days",
        "--contrast",
        "a - rest=1,-0.5,-0.5",
        "--contrast",
        "trt.vs.ctrl",
        "--ref",
        "B",
    ]
    command = ["fit", "scan ~ Days * GRP + (1 | Subject)", str(study / "study.csv"), "--out", str(study / "out")]
    assert main([*command, *slopes, "--correct", "max", "--resamples", "100", "--influence", "--no-report"]) == 0
    said = capsys.readouterr().out
    assert all(f"slopes in Days GRP: {name}, corrected by max" in said for name in ("a - rest", "A - B", "C - B"))
    assert len(pd.read_csv(study / "out" / "maps" / "influence.csv")) == 18


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--contrast", "poly"], "need --emmeans"),
        (["--emmeans", "GPR"], "no column of the fixed effects"),
        (["--emmeans", "GRP", "--contrast", "tukey"], "--contrast must be"),
        (["--emmeans", "GRP", "--at", "Days"], "Age=60,80"),
        (["--emmeans", "GRP", "--adjust", "holm", "--correct", "tfce"], "needs --adjust none"),
        (["--emmeans", "GRP", "--contrast", "x=1,-1"], "needs 3 numbers"),
    ],
)
def test_faults_show_before_the_scans_are_read(study, capsys, flags, message):
    (study / "scans" / "0.nii").write_text("no scan")
    assert main(["fit", f"scan {RIGHT}", str(study / "study.csv"), "--out", str(study / "out"), *flags]) != 0
    assert message in capsys.readouterr().err
