"""What is particular to each format, and to sources of several files."""

import gzip
import pickle
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.csv
import pyreadstat
import pytest
import xlwt
from reading import days, opened
from support import ROOT

from orthofuse import DataError
from orthofuse.table.periods import read_periods

SMALL = pd.DataFrame({"site": np.repeat(["a", "b"], 20), "y": np.arange(40) / 7, "t": np.arange(40.0)})
pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    "notes", [['"Big', '12"'], ['"Big', "ok", "", '12"'], ['"Big', '"fine"'], ['"Big'], ["ok", '"Big', "ok"]], ids=str
)
@pytest.mark.parametrize("position", [0, 1, 3])
def test_a_stray_quote_swallows_no_row(notes, position):
    rows = [["site", "y", "t"], *[["a", "1.5", "2"]] * 7]
    lines = [
        [*row[:position], note, *row[position:]] for row, note in zip(rows, ["z", *notes, *"kkkkkk"], strict=False)
    ]
    with pytest.raises(DataError, match=f"quotation mark on line {notes.index(chr(34) + 'Big') + 2} is never closed"):
        opened("a.tsv", "\n".join(map("\t".join, lines)) + "\n")


def test_quotes_may_hold_line_breaks_and_a_value_may_hold_a_quote():
    table = opened("a.csv", 'site,y,t,"z\r\n(USD)"\r\na,1,2,"one, two\r\nthree, 4"\r\nb,3,4,12" wide\r\n')
    assert table.text("z (USD)").tolist() == ["one, two three, 4", '12" wide']


@pytest.mark.parametrize("last", ["New York,1", "7,1", "Source: us, 2020\nNew York,1,2"])
def test_a_row_cut_short_is_not_taken_for_a_note(last):
    with pytest.raises(DataError, match="line 3 has 2 fields"):
        opened("a.csv", f"site,y,t\nNew York,1,2\n{last}\n")


@pytest.mark.parametrize(("late", "expected"), [("2.5", 2.5), ('"1,200.5"', 1200.5), (" 7", 7), ("NA", np.nan)])
def test_a_cell_far_down_may_differ_from_those_at_the_top(late, expected):
    table = opened("a.csv", "site,y,t,a,b,c,d\n" + "s,1,2,3,3,3,3\n" * 200 + f"s,1,2{f',{late}' * 4}\n")
    np.testing.assert_array_equal([table.column(name).iloc[-1] for name in "abcd"], expected)


def workbook(*rows, merge=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if merge:
        book.active.merge_cells(merge)
    book.save("a.xlsx")


def test_a_merged_cell_belongs_to_each_of_its_rows():
    workbook(["Title"], ["site", "y", "t"], ["a", 1, 2], [None, 3, 4], [None, 5, 6], merge="A3:A4")
    assert opened("a.xlsx").ids("site").fillna("none").tolist() == ["a", "a", "none"]


def test_merged_cells_in_an_old_workbook():
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for (row, column), cell in np.ndenumerate(np.array([["y", "t"], [1, 2], [3, 4]], object)):
        sheet.write(row, column + 1, cell)
    sheet.write(0, 0, "site")
    sheet.write_merge(1, 2, 0, 0, "a")
    book.save("a.xls")
    assert opened("a.xls").ids("site").tolist() == ["a", "a"]


def test_ids_too_long_for_a_spreadsheet_draw_a_note():
    workbook(["site", "y", "t"], [1.15292150460684e18, 1, 2])
    for table in (opened("a.xlsx"), opened("a.csv", "site,y,t\n1.15292E+18,1,2\n")):
        table.ids("site")
        assert "may have lost digits" in table.notes[0]


def test_a_labelled_refusal_among_numbers_draws_a_note_and_can_be_set_missing():
    SMALL.assign(t=SMALL.index - 9).to_stata("a.dta", write_index=False, value_labels={"t": {-9: "Refused"}})
    table = opened("a.dta")
    assert table.column("t").min() == -9 and "-9 (Refused) is read as a number" in table.notes[0]
    assert opened("a.dta", missing={"t": ["Refused"]}).column("t").min() == -8


@pytest.mark.parametrize(("saved", "expected"), [("", None), ("0", None), ("4", [4, 6])])
def test_a_formula_needs_its_saved_result(saved, expected):
    workbook(["site", "y", "t", "x"], ["a", 1, 2, "=C2*2"], ["a", 3, 4, 6])
    with zipfile.ZipFile("a.xlsx") as source, zipfile.ZipFile("b.xlsx", "w") as target:
        for name in source.namelist():
            content = source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            target.writestr(name, content.replace(b"<v></v>", f"<v>{saved}</v>".encode()))
    table = opened("b.xlsx")
    assert table.column("y").tolist() == [1, 3]
    if expected:
        assert table.column("x").tolist() == expected
    else:
        with pytest.raises(DataError, match="'x' holds formulas whose results were never saved"):
            table.column("x")


def test_codes_that_share_a_label_stay_apart_and_order_periods():
    labels = {"site": {1: "Kent", 2: "Kent", 3: "King"}, "y": {1: "spring", 2: "autumn"}, "t": {1: "post", 2: "pre"}}
    frame = pd.DataFrame({"site": [1.0, 2, 3], "y": [1.0, 2, 2], "t": [1.0, 2, 2]})
    for write, name in ((pyreadstat.write_dta, "a.dta"), (pyreadstat.write_sav, "a.sav")):
        write(frame, name, variable_value_labels=labels)
        table = opened(name)
        assert table.ids("site").tolist() == table.column("site").tolist() == ["Kent (1)", "Kent (2)", "King"]
        assert read_periods(table, "y").cat.categories.tolist() == ["spring", "autumn"]
        assert read_periods(table, "t").cat.categories.tolist() == ["pre", "post"]


@pytest.mark.parametrize(
    ("name", "display", "number", "expected"),
    [
        ("a.dta", "%tdDD/NN/CCYY", 22005, "2020-03-31"),
        ("a.dta", "%tc", 22005 * 86_400_000, "2020-03-31"),
        ("a.dta", "%tw", 3121, "2020-01-08"),
        ("a.dta", "%tm", 722, "2020-03-01"),
        ("a.dta", "%tq", -1, "1959-10-01"),
        ("a.dta", "%th", 121, "2020-07-01"),
        ("a.xpt", "DATE9.", 22005, "2020-03-31"),
        ("a.xpt", "MONYY7.", 22005, "2020-03-31"),
        ("a.xpt", "DATETIME20.", 22005 * 86_400, "2020-03-31"),
        ("a.sav", "EDATE10", 13_804_992_000, "2020-03-31"),
        ("a.sav", "QYR8", 13_804_992_000, "2020-03-31"),
    ],
)
def test_each_programs_dates(name, display, number, expected):
    write = {"a.dta": pyreadstat.write_dta, "a.xpt": pyreadstat.write_xport, "a.sav": pyreadstat.write_sav}[name]
    write(SMALL.head(2).assign(day=[number, np.nan]), name, variable_format={"day": display})
    found = opened(name).column("day")
    assert days(found)[0] == expected and pd.isna(found.iloc[1])


@pytest.mark.parametrize("name", ["a.dta", "a.xpt"])
def test_the_encoding_of_stata_and_sas_files(name):
    def save(site):
        frame = SMALL.assign(site="XXXXXX")
        frame.to_stata(name, write_index=False, version=114) if name == "a.dta" else pyreadstat.write_xport(frame, name)
        Path(name).write_bytes(Path(name).read_bytes().replace(b"XXXXXX", site))

    save("Москва".encode("cp1251"))
    assert set(opened(name, encoding="windows-1251").ids("site")) == {"Москва"}
    with pytest.raises(DataError, match="encoding is unclear.*data.encoding"):
        opened(name)
    save("Zürich".encode("cp1252"))
    assert set(opened(name).ids("site")) == {"Zürich"} and "Windows-1252" in opened(name).notes[0]
    save("Genèv".encode())
    assert set(opened(name).ids("site")) == {"Genèv"}


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("cut", [1, 80, 160, 333])
def test_a_transport_file_cut_short_is_refused(version, cut):
    pyreadstat.write_xport(SMALL, "a.xpt", file_format_version=version)
    assert len(opened("a.xpt").cells.frame) == 40
    with pytest.raises(DataError, match="cut short"):
        opened("b.xpt", Path("a.xpt").read_bytes()[:-cut])


def test_a_table_that_r_wrote():
    table = opened(ROOT / "tests" / "fixtures" / "from_r.rds")
    assert table.ids("site").fillna("none").tolist() == ["São Paulo", "none", "NA"]
    numbers = [table.column(name) for name in ("y", "t", "flag", "wait", "scaled")]
    nan = np.nan
    np.testing.assert_array_equal(numbers, [[1.5, nan, 3], [1, 0, nan], [1, nan, 0], [0.5, 1.5, nan], [-1, 0, 1]])
    assert days(table.column("day").dropna()) == ["2020-03-31", "1969-12-31"]
    assert str(table.column("moment").iloc[0]) == "2020-03-31 23:30:00"
    assert table.column("parts").equals(table.column("moment"))
    assert read_periods(table, "size").cat.codes.tolist() == [0, 1, -1]
    assert table.ids("county").tolist() == ["King", "Kent", "King"]
    with pytest.raises(DataError, match="holds lists"):
        table.column("items")


def test_parquet_keeps_periods_long_ids_and_its_index():
    frame = SMALL.head(2).assign(q=pd.period_range("2020Q1", periods=2, freq="Q"), id=pd.array([2**60 + 1, None]))
    frame.set_index("site").to_parquet("a.parquet")
    table = opened("a.parquet")
    assert days(table.column("q")) == ["2020-01-01", "2020-04-01"]
    assert table.ids("id").iloc[0] == str(2**60 + 1) and set(table.ids("site")) == {"a"}


def test_a_folder_of_parquet_parts():
    SMALL.assign(site=np.repeat(["05", "São Paulo/SP"], 20)).to_parquet("parts", partition_cols=["site"])
    Path("parts/_SUCCESS").touch()
    Path("parts/README.md").touch()
    table = opened("parts")
    assert table.ids("site").tolist() == ["05"] * 20 + ["São Paulo/SP"] * 20 and "Not read: README.md." in table.notes
    np.testing.assert_array_equal(table.column("y"), SMALL.y)


def test_each_file_is_a_site_and_keeps_its_own_decimal_mark():
    Path("sites").mkdir()
    Path("sites/Bonn.csv").write_text("T;Y;x\n0,5;1.234;7\n")
    Path("sites/Reno.csv.gz").write_bytes(gzip.compress(b"y,t\n1.234,0.5\n"))
    Path("sites/Void.csv").write_text("y,t\n")
    for source in ("sites", "sites/*.csv*"):
        table = opened(source)
        assert table.ids("site").tolist() == ["Bonn", "Reno"] and table.numbers("Y").tolist() == [1234, 1.234]
        assert all(part in " ".join(table.notes) for part in ("'x' is not in Reno", "no rows: Void", "is one task"))


def test_files_in_different_units_are_refused():
    Path("a.csv").write_text("y,t\n$1,1\n")
    with pytest.raises(DataError, match="data row 1 of b.csv holds '€1'"):
        Path("b.csv").write_text("y,t\n€1,1\n", "utf-8")
        opened("*.csv").numbers("y")


def test_files_that_label_one_code_differently_keep_their_own_labels():
    for name in ("Kent", "King"):
        SMALL.head(1).assign(site=1).to_stata(f"{name}.dta", write_index=False, value_labels={"site": {1: name}})
    assert opened("*.dta").ids("site").tolist() == ["Kent", "King"]


@pytest.mark.parametrize("with_column", [False, True])
def test_each_sheet_is_a_site(with_column):
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"About": ["Synthetic"]}).to_excel(book, sheet_name="Notes")
        for site, rows in SMALL.groupby("site"):
            rows.iloc[:, 1 - with_column :].to_excel(book, sheet_name=site, index=False)
    table = opened("a.xlsx", sheets=["*"] * with_column)
    assert table.ids("site").tolist() == SMALL.site.tolist() and "not read: Notes" in " ".join(table.notes)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"%PDF-1.7\n%abc,def\n", "a PDF document"),
        (b'[{"site": "a", "y": 1, "t": 2}]', "JSON"),
        (b"<!DOCTYPE html><p>Log in, please", "a web page"),
        (pickle.dumps(SMALL), "a Python pickle"),
        (b"SQLite format 3\0" + bytes(99), "an SQLite database"),
        (bytes(range(256)) * 9, "not a table in a known format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_not_called_damaged(content, cause):
    with pytest.raises(DataError, match=cause) as caught:
        opened("a.csv", content)
    assert "damaged" not in str(caught.value)


def test_running_out_of_memory_is_not_called_damage(monkeypatch):
    def full(*_, **__):
        raise pyarrow.ArrowMemoryError("malloc failed")

    monkeypatch.setattr(pyarrow.csv, "read_csv", full)
    with pytest.raises(DataError, match="does not fit in memory"):
        opened("a.csv", "site,y,t\na,1,2\n")
