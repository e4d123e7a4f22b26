import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import mixedimg as mi
from mixedimg.io.saved._file_names import file_stems
from mixedimg.io.tables._read import as_table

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
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-32"),
        "My study\n\n" + CLEAN,
        "My study,,,\nExported:,2024-01-01,,\n" + CLEAN,
        "# made by a script, version 2, today, here\n" + CLEAN,
        "sep=|\n" + CLEAN.replace(",", "|"),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",,", ",NA,NA").replace(",", "   "),
        '"id" "âge" "group" "ok"\n"1" "001" 70.5 "None" TRUE\n"2" "1" NA "AD" FALSE\n"3" "2" -100 NA NA\n',
        CLEAN.replace("-", "\u2212").replace("AD", "AD\xa0"),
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
        (CLEAN.encode() + "3,1,Sévère,TRUE".encode("cp1252"), "Line 5 .* another encoding"),
        (CLEAN + "Total,170.5,,\n", "looks like a summary"),
        (CLEAN.replace("None", '"None') + '3,1,AD",TRUE\n', "quotation mark"),
        ("id age\n1 70\n2\n3 71\n", "Write NA for an empty cell"),
        ("1,70.5\n2,71\n", "must name the columns"),
        (CLEAN + "3,4\n", "Line 5 .* has 2 fields"),
        (CLEAN + "3,4,5,AD,TRUE\n", "Line 5 .* has 5 fields"),
        (CLEAN + CLEAN, "repeats the column names"),
        ("a,a\n1,2\n", "more than one column named 'a'"),
        ("a,b\n", "at least one row"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (bytes(range(256)), "no table"),
    ],
)
def test_doubtful_files_are_refused(tmp_path, content, message):
    with pytest.raises(mi.DataError, match=message):
        read(tmp_path, content)


def test_windows_1252_is_read_and_said(tmp_path):
    with pytest.warns(mi.DataWarning, match="Windows-1252. If 'âge' in line 1"):
        pd.testing.assert_frame_equal(read(tmp_path, CLEAN.encode("cp1252")), read(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x;y\n1,234;1\n2,500;2", [1.234, 2.5]),
        ("x;y\n1.234,5;1\n999;2", [1234.5, 999]),
        ("x;y\n1 234,5;1\n1 000 000;2", [1234.5, 1e6]),
        ('x,y\n"1,234.5",1\n999,2', [1234.5, 999]),
        ("x\ty\n1,234\t0,5\n2,500\t2", [1.234, 2.5]),
        ("x;y\n1.234;0.5\n2.500;2", [1.234, 2.5]),
        ("x;y\n1.234;0,5\n2.500;2", ["1.234", "2.500"]),
        ('x,y\n"1,234",1\n"2,500",2', ["1,234", "2,500"]),
        ("x,y\n2020-01-31,1\n2020-02-01 12:00,2", list(map(pd.Timestamp, ["2020-01-31", "2020-02-01 12:00"]))),
        ("x,y\n2020-01-31,1\n2020-02-31,2", ["2020-01-31", "2020-02-31"]),
    ],
)
def test_numbers_and_dates_are_read_only_where_they_are_certain(tmp_path, text, expected):
    assert read(tmp_path, text)["x"].tolist() == expected


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,234", "2,500", "999"], "doubtful notation, such as '1,234'"),
        (["12%", "15%", "9%"], "doubtful notation"),
        (["0", "1", "1", "0", "?"], r"also '\?' in row 4"),
        (["70.5", "71,5", "72", "n.d."], "also 'n.d.'"),
        (["01/02/2020", "03/02/2020", "04/05/2020"], "dates as text"),
        (["2020-01-31", "2020-02-01", "unknown"], "also 'unknown'"),
    ],
)
def test_what_only_looks_like_a_factor_is_refused(sleep, values, message):
    sleep["x"] = np.resize(values, len(sleep))
    with pytest.raises(mi.DataError, match=message):
        mi.lm("Reaction ~ x", sleep)
    assert len(mi.lm("Reaction ~ factor(x)", sleep).fixef()) == len(set(values))


@pytest.mark.parametrize("kind", ["csv", "csv.gz", "xlsx", "parquet", "polars", "lazy"])
def test_every_format_gives_the_same_fit(tmp_path, sleep, kind):
    table = sleep[["Reaction", "GRP"]].assign(
        id=[f"{k // 2:0{1 + 2 * (k % 2)}}" for k in sleep["Subject"].factorize()[0]],  # 1 and 001 are two subjects
        date=pd.Timestamp("2020-02-25") + pd.to_timedelta(sleep["Days"], "D"),
    )[::-1]
    source = tmp_path / f"t.{kind}"
    if kind in ("polars", "lazy"):
        source = pl.from_pandas(table).with_columns(pl.col("GRP").cast(pl.String).cast(pl.Categorical))
        source = source.lazy() if kind == "lazy" else source
    elif kind == "csv.gz":
        source.write_bytes(gzip.compress(table.to_csv().encode()))
    else:
        getattr(table, {"xlsx": "to_excel"}.get(kind, f"to_{kind}"))(source)
    found = mi.lmer("Reaction ~ date + GRP + (date | id)", source).coef_table()
    expected = mi.lmer("Reaction ~ Days + GRP + (Days | Subject)", sleep).coef_table()
    assert list(found.index[2:]) == ["GRPB", "GRPC"]
    np.testing.assert_allclose(found[1:], expected[1:], rtol=1e-5)


def test_a_polars_enum_names_the_reference_level(sleep):
    table = pl.from_pandas(sleep[["Reaction", "GRP"]]).cast({"GRP": pl.String}).cast({"GRP": pl.Enum(list("CAB"))})
    assert list(mi.lm("Reaction ~ GRP", table).fixef().index) == ["(Intercept)", "GRPA", "GRPB"]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.append(["Only a note"])
    sheet = book.create_sheet("data")
    for row in ([None, "A title"], [], [None, "id", "when", "x"], [None, 1, datetime.date(2020, 1, 31), " 1.5"]):
        sheet.append(row)
    sheet.append([None, None, "2020-02-01", "NA"])
    sheet["B4"].number_format = "000"
    sheet.merge_cells("B4:B5")
    book.save(path)
    table = mi.read_table(path)
    assert (table["id"].tolist(), table["when"].dt.day.tolist(), table["x"].sum()) == (["001", "001"], [31, 1], 1.5)
    for row in (["a", "b"], [1, "=A2*2"]):
        (book["other"] if "other" in book else book.create_sheet("other")).append(row)
    book.save(path)
    with pytest.warns(mi.DataWarning, match="'data' .* and not 'other'"):
        mi.read_table(path)
    with pytest.raises(mi.DataError, match=r"formula in B2 .* has no value"):
        mi.read_table(path, sheet="other")
    with pytest.raises(mi.DataError, match="Did you mean 'data'"):
        mi.read_table(path, sheet="Dat")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(mi.FileError, match=r"t\.xlsx as an xlsx workbook"):
        mi.read_table(path)


def test_an_absent_file(tmp_path):
    with pytest.raises(mi.FileError, match=r"none\.csv"):
        as_table(tmp_path / "none.csv")


def test_file_names_are_safe_and_distinct():
    stems = file_stems(["Age:GRP", "a/b", "A\\B", "CON", "..", "é", "年齢", "x" * 300])
    assert stems[:7] == ["Age_by_GRP", "a_b", "A_B_2", "CON_", "map", "e", "map_2"]
    assert len(stems[7]) == 100


def test_one_column_after_unnamed_row_numbers(tmp_path):
    pd.DataFrame({"subjectID": ["a", "b"]}).to_csv(tmp_path / "subjects.csv")
    assert mi.read_table(tmp_path / "subjects.csv").to_dict("list") == {"subjectID": ["a", "b"]}
