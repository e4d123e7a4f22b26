"""Ids are names, comments are no data, and messages say where in a file to look."""

import pytest

import mixedimg as mi

FORMULA = "Reaction ~ Days + (1 | Subject)"


@pytest.mark.parametrize(
    ("entry", "options", "message"),
    [
        ("n.d.", {}, "'n.d.' in line 12 of study.csv"),
        ("Inf", {}, "infinite in line 12 of study.csv"),
        ("-1", {"weights": "Days"}, "not in line 5, 12, "),
        ("6", {"correlation": mi.CAR1("Days")}, r"line 11, 12 of study.csv\) have the same"),
    ],
)
def test_messages_give_the_files_own_lines(tmp_path, sleep, entry, options, message):
    table = sleep.astype({"Days": object})
    table.loc[7, "Days"] = entry
    (path := tmp_path / "study.csv").write_text("My study\n\n\n" + table.to_csv(index=False))
    with pytest.raises(mi.MixedimgError, match=message):
        mi.lmer(FORMULA, path, **options)


def test_a_table_that_was_read_and_changed_has_rows_and_no_lines(tmp_path, sleep):
    sleep.assign(Days=sleep["Days"].mask(sleep.index == 7, float("inf"))).to_csv(path := tmp_path / "t.csv")
    with pytest.raises(mi.DataError, match=r"infinite in row 2\."):
        mi.lmer(FORMULA, mi.read_table(path).iloc[5:].reset_index(drop=True))
