import pandas as pd
import pytest

import mixedimg as mi
from mixedimg.io._names import file_stems
from mixedimg.io._tables import as_table

CLEAN = "id,âge,group,ok\n001,70.5,None,TRUE\n1,NA,AD,FALSE\n2,-1e2,,\n"


def read(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return as_table(path).frame


def test_types(tmp_path):
    table = read(tmp_path, CLEAN)
    assert table["id"].tolist() == ["001", "1", "2"]
    assert table["âge"].fillna(0).tolist() == [70.5, 0, -100]
    assert table["group"].tolist() == ["None", "AD", None]
    assert table["ok"].tolist() == [True, False, pd.NA]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n,,,\n\n"),
        CLEAN.replace("AD", '"AD"').replace("NA", "n/a"),
    ],
)
def test_ordinary_resavings_read_the_same(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), read(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "Line 1 .* not UTF-8"),
        (CLEAN.encode("utf-16-le"), "not UTF-8"),
        (CLEAN + "3,4\n", "Line 5 .* has 2 fields"),
        (CLEAN + "3,4,5,AD,TRUE\n", "Line 5 .* has 5 fields"),
        (CLEAN + CLEAN, "repeats the column names"),
        ("My study\n" + CLEAN, "must name the columns"),
        ("a,a\n1,2\n", "more than one column named 'a'"),
        ("a,b\n", "at least one row"),
        (b"PK\x03\x04", "not a text table"),
    ],
)
def test_doubtful_files_are_refused(tmp_path, content, message):
    with pytest.raises(mi.DataError, match=message):
        read(tmp_path, content)


def test_an_absent_file(tmp_path):
    with pytest.raises(mi.FileError, match=r"none\.csv"):
        as_table(tmp_path / "none.csv")


def test_file_names_are_safe_and_distinct():
    stems = file_stems(["Age:GRP", "a/b", "A\\B", "CON", "..", "é", "年齢", "x" * 300])
    assert stems[:7] == ["Age_by_GRP", "a_b", "A_B_2", "CON_", "map", "e", "map_2"]
    assert len(stems[7]) == 100
