"""Ids are names, comments are no data, and messages say where in a file to look."""

import numpy as np
import pandas as pd
import pytest

import mixedimg as mi
from mixedimg.io.images._paths import expand_pattern
from mixedimg.io.tables._read import as_table

FORMULA = "Reaction ~ Days + (1 | Subject)"


@pytest.mark.parametrize(
    ("entry", "options", "message"),
    [
        ("n.d.", {}, "'n.d.' in line 12 of study.csv"),
        ("Inf", {}, "infinite in line 12 of study.csv"),
        ("-1", {"weights": "Days"}, "not in line 5, 12, "),
        ("6", {"correlation": mi.CAR1("Days")}, "Lines 11 and 12 of study.csv have the same"),
    ],
)
def test_messages_give_the_files_own_lines(tmp_path, sleep, entry, options, message):
    table = sleep.astype({"Days": object})
    table.loc[7, "Days"] = entry
    (path := tmp_path / "study.csv").write_text("My study\n\n\n" + table.to_csv(index=False))
    with pytest.raises(mi.MixedimgError, match=message):
        mi.lmer(FORMULA, path, **options)


def test_bids_with_one_column_and_sessions_files_for_some(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\nsub-01\nsub-02\n")
    for folder in ("sub-01/ses-1", "sub-01/ses-2", "sub-02/ses-1"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "sub-01/sub-01_sessions.tsv").write_text("session_id\tage\nses-1\t30\nses-2\t31\n")
    table = mi.read_table(tmp_path)
    assert table[["subject", "session"]].to_numpy().tolist() == [["01", "1"], ["01", "2"], ["02", "1"]]
    np.testing.assert_array_equal(table["age"], [30, 31, np.nan])


def test_a_table_that_was_read_and_changed_has_rows_and_no_lines(tmp_path, sleep):
    sleep.assign(Days=sleep["Days"].mask(sleep.index == 7, float("inf"))).to_csv(path := tmp_path / "t.csv")
    with pytest.raises(mi.DataError, match=r"infinite in row 2\."):
        mi.lmer(FORMULA, mi.read_table(path).iloc[5:].reset_index(drop=True))


@pytest.mark.parametrize("column", ["Subject", "child"])
@pytest.mark.parametrize("spelling", ["7.{}", "{0}E{0}"])
def test_ids_that_look_like_numbers_stay_names(tmp_path, sleep, column, spelling):
    ids = [spelling.format(k + 1) for k in sleep["Subject"].factorize()[0]]
    sleep.drop(columns="Subject").assign(**{column: ids}).to_csv(path := tmp_path / "t.csv", index=False)
    fit, right = mi.lmer(f"Reaction ~ Days + (1 | {column})", path), mi.lmer(FORMULA, sleep)
    assert set(fit.ranef()[column].index) == set(ids)
    assert fit.loglik == pytest.approx(right.loglik)
    assert expand_pattern(f"{{{column}}}.nii", as_table(path).frame)[90] == f"{ids[90]}.nii"
    (tenth := tmp_path / "new.csv").write_text(f"Days,{column}\n0,{ids[90]}\n")
    assert fit.predict(tenth).item() == pytest.approx(right.fitted()[90])


def test_measurements_with_trailing_zeros_stay_numbers(tmp_path):
    (path := tmp_path / "t.csv").write_text("age,child\n7.1,7.1\n7.10,7.10\n7.05,7.2\n")
    with pytest.warns(mi.DataWarning, match="In child, 7.1 and 7.10 are one number") as caught:
        assert mi.read_table(path)["age"].tolist() == [7.1, 7.1, 7.05]
    assert len(caught) == 1


def test_dotted_ids_tell_profiles_apart(tmp_path):
    table = mi.simulate_tracts(n_subjects=12, n_nodes=6)
    table.assign(scan=[f"1.{k + 1}" for k in table["scan"].factorize()[0]]).to_csv(path := tmp_path / "t.csv")
    assert len(mi.frats("FA ~ Age", path, along="node", scan="scan").smoothed()) == len(
        mi.frats("FA ~ Age", table, along="node", scan="scan").smoothed()
    )


def test_a_number_that_lost_its_zeros_finds_its_subject(sleep):
    padded = sleep.assign(Subject=sleep["Subject"].astype(int).map("{:04}".format))
    numbers = sleep.astype({"Subject": int})
    for fitted, new in ((padded, numbers), (numbers, padded)):
        with pytest.warns(mi.DataWarning, match="text in one table and numbers in the other"):
            found = mi.lmer("Reaction ~ Days + (Days | Subject)", fitted).predict(new)
        assert found[9] == pytest.approx(430.6601, abs=1e-3)  # lme4's


def test_texts_that_nearly_match_stay_strangers_with_a_warning(sleep):
    fit = mi.lmer(FORMULA, sleep.assign(Subject="s" + sleep["Subject"].astype(str)))
    new = pd.DataFrame({"Days": 0, "Subject": ["S308", "s0308", "sub-s308", "other"]})
    with pytest.warns(mi.DataWarning, match="'S308' is not 's308', 's0308' is not 's308', 'sub-s308' is not"):
        np.testing.assert_allclose(fit.predict(new), fit.fixef().iloc[0])


def test_a_number_that_two_ids_share_is_refused(sleep):
    fit = mi.lmer(FORMULA, sleep.assign(Subject=[f"7.{k + 1}" for k in sleep["Subject"].factorize()[0]]))
    with pytest.raises(mi.DataError, match=r"could be any of 7\.1, 7\.10"):
        fit.predict({"Days": [0], "Subject": [7.1]})


@pytest.mark.parametrize(("separator", "mark"), [(" ", "#"), (" ", "# "), (",", "#"), ("\t", "# ")])
def test_a_row_that_is_commented_out_is_no_data(tmp_path, sleep, separator, mark):
    lines = sleep[["Subject", "Days", "Reaction"]].to_csv(sep=separator, index=False).splitlines()
    lines[10:11] = ["# motion", mark + separator.join(["308", "9", "0"])]
    (path := tmp_path / "qdec.table.dat").write_text("\n".join(lines))
    with pytest.warns(mi.DataWarning, match="Left out 1 row of .* line 12"):
        assert mi.lmer(FORMULA, path).fixef()["Days"] == pytest.approx(10.195883)  # lme4's


def test_ids_may_all_begin_with_a_hash_and_a_cell_may_be_a_spreadsheets_error(tmp_path):
    (path := tmp_path / "t.csv").write_text("id,y\n#1,2\n# a remark\n#2,3\n")
    assert mi.read_table(path)["id"].tolist() == ["#1", "#2"]
    path.write_text("x,y\n#N/A,2\n#DIV/0!,3\n1,4\n")
    assert len(mi.read_table(path)) == 3


@pytest.mark.parametrize("sessions", [False, True])
def test_pyafq_profiles_find_their_participants(tmp_path, sessions):
    rng, ids = np.random.default_rng(0), [f"{k:02}" for k in range(1, 13)]
    visits = ["a", "b"] if sessions else ["unknown"]
    rows = [("ARC_L", node, rng.normal(), one, visit) for one in ids for visit in visits for node in range(10)]
    profiles = pd.DataFrame(rows, columns=["tractID", "nodeID", "dti_fa", "subjectID", "sessionID"])
    profiles.to_csv(tmp_path / "tract_profiles.csv")
    listed = "".join(f"sub-{one}\t{int(one) ** 2}\n" for one in reversed(ids))
    (tmp_path / "participants.tsv").write_text("participant_id\tscore\n" + listed)
    for one in ids * sessions:
        for visit in visits:
            (tmp_path / f"sub-{one}" / f"ses-{visit}").mkdir(parents=True)
    options = {"scan": ["subjectID", "sessionID"], "subject": "subjectID"} if sessions else {}
    found = mi.frats("dti_fa ~ score", tmp_path / "tract_profiles.csv", subjects=tmp_path, **options)
    right = mi.frats("dti_fa ~ score", profiles.assign(score=profiles["subjectID"].astype(int) ** 2), **options)
    np.testing.assert_allclose(found.coef(), right.coef())
