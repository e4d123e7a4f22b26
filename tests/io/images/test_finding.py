"""Scans by pattern, and BIDS."""

import shutil

import numpy as np
import pandas as pd
import pytest

import mixedimg as mi
from mixedimg.cli._main import main

PATTERN = "sub-{subject}/ses-{session}/fa.nii"


@pytest.fixture
def bids(study, sleep):
    root = study / "bids"
    for subject, rows in sleep.groupby("Subject"):
        for day, scan in zip(rows["Days"], rows["scan"], strict=True):
            (root / f"sub-0{subject}/ses-{day:02}").mkdir(parents=True)
            shutil.copy(study / scan, root / f"sub-0{subject}/ses-{day:02}/fa.nii")
        sessions = pd.DataFrame({"session_id": [f"ses-{day:02}" for day in rows["Days"]], "Days": rows["Days"]})
        sessions.to_csv(root / f"sub-0{subject}/sub-0{subject}_sessions.tsv", sep="\t", index=False)
    people = sleep.drop_duplicates("Subject").assign(participant_id=lambda t: "sub-0" + t["Subject"].astype(str))
    people[["participant_id", "GRP"]][::-1].to_csv(root / "participants.tsv", sep="\t", index=False)
    return root


def test_bids_with_a_pattern(bids, sleep, responses, capsys):
    formula = "FA ~ Days + GRP + (Days | subject)"
    expected = mi.lmer_maps(formula, sleep.assign(subject=sleep["Subject"]), images=responses).loglik
    for table, pattern in [
        (bids, PATTERN),
        (bids / "participants.tsv", "{participant_id}/ses-{Days:02}/fa.nii"),
        (mi.read_table(bids), bids / PATTERN),
    ]:
        np.testing.assert_allclose(
            mi.lmer_maps(formula, table, images=pattern).loglik.get_fdata()[:2, :3, 0].ravel(), expected
        )
    assert main(["fit", formula, str(bids), "--images", PATTERN, "--out", str(bids / "out"), "--no-report"]) == 0
    assert "Number of scans: 180" in capsys.readouterr().out
    with pytest.raises(mi.DataError, match="Did you mean 'subject'"):
        mi.lmer_maps(formula, bids, images="sub-{subjekt}/fa.nii")
    with pytest.raises(mi.DataError, match="names no column"):
        mi.lmer_maps(formula, bids, images="{subject.__class__}")
    with pytest.warns(mi.DataWarning, match="More than one row"), pytest.raises(mi.FileError, match="18 scans"):
        mi.lmer_maps(formula, bids, images="sub-{subject}/fa.nii")


def test_bids_says_what_does_not_join(bids):
    people = pd.read_csv(bids / "participants.tsv", sep="\t").assign(Days=0)
    pd.concat([people[1:], pd.DataFrame({"participant_id": ["sub-x"]})]).to_csv(
        bids / "participants.tsv", sep="\t", index=False
    )
    with pytest.warns(mi.DataWarning) as caught:
        table = mi.read_table(bids)
    for warning, text in zip(caught, ["participants.tsv: sub-0372", "no sessions: sub-x", "_participant"], strict=True):
        assert text in str(warning.message)
    assert (len(table), table["Days"].max(), table["Days_participant"].max()) == (170, 9, 0)


def test_bids_without_sessions_files_has_the_session_folders(bids):
    for file in bids.glob("*/*_sessions.tsv"):
        file.unlink()
    assert mi.read_table(bids)["session"].tolist() == [f"{day:02}" for day in range(10)] * 18


def test_all_missing_files_of_all_columns_are_listed_before_any_is_read(study, sleep):
    sleep["GM"] = [f"gm/{row}.nii" for row in range(180)]
    sleep.to_csv(study / "study.csv", index=False)
    (study / "scans/0.nii").write_text("no image")
    (study / "scans/77.nii").unlink()
    with pytest.raises(mi.FileError, match=r"181 scans: .*77\.nii.*gm.0\.nii.*gm.179\.nii\.$"):
        mi.lmer_maps("scan ~ GM + (1 | Subject)", study / "study.csv")


def test_paths_from_windows_and_from_read_table(study, sleep):
    sleep.assign(scan=sleep["scan"].str.replace("/", "\\")).to_csv(study / "study.csv", index=False)
    for table in (study / "study.csv", mi.read_table(study / "study.csv")):
        assert mi.lm_maps("scan ~ Days", table).at((0, 0, 0)).fixef()["Days"] == pytest.approx(10.46729)
