"""A small study and a small RECS file, saved as people save them. Every later stage reads only what ingest wrote."""

import gzip
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from support import TABLE, job, small_recs, study

from orthofuse import DataError
from orthofuse.pipeline.analysis import run_stage
from orthofuse.pipeline.artifacts import read_json
from orthofuse.table.readers import request


def small_study():
    frame = study((0, 0, 1, 1), n=30).round(4)
    frame = frame.assign(site=np.repeat(["05", "5", "NA", "Zürich"], 30), y=(1000 * frame.y).round(2))
    return frame.assign(x3=frame.x3.mask(frame.index % 7 == 0), kind=np.where(frame.x2 > 0, "café; bar", "inn, old"))


STUDIES = {"study": (small_study, TABLE), "recs": (lambda: small_recs().groupby("state_postal").head(25), {})}


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def numbers_as(frame, write):
    return frame.assign(**{c: frame[c].map(write, na_action="ignore") for c in frame.select_dtypes(float)})


def excel(frame, path, **options):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["See the next sheet"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Data", index=False, **options)
        if options:
            book.sheets["Data"]["A1"] = "Table 1"


def old_excel(frame, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for (row, column), cell in np.ndenumerate(np.vstack([frame.columns, frame.to_numpy()])):
        sheet.write(row, column, None if pd.isna(cell) else cell)
    book.save(path)


TEXTS = {
    "byte-order mark": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16": lambda f: csv(f, sep="\t").encode("utf-16"),
    "utf-16 without a mark": lambda f: csv(f).encode("utf-16-be"),
    "windows code page": lambda f: csv(f, lineterminator="\r\n").encode("cp1252"),
    "carriage returns": lambda f: csv(f, lineterminator="\r"),
    "tabs": lambda f: csv(f, sep="\t"),
    "gzip": lambda f: gzip.compress(csv(f, sep="\t").encode()),
    "decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "excel's sep line": lambda f: "sep=;\n" + csv(f, sep=";"),
    "thousands": lambda f: csv(numbers_as(f, "{:,}".format)),
    "thousands and decimal commas": lambda f: csv(
        numbers_as(f, lambda v: f"{v:,}".translate({44: 46, 46: 44})), sep=";"
    ),
    "thousands by spaces": lambda f: csv(numbers_as(f, lambda v: f"{v:,}".replace(",", "\u202f"))),
    "title rows": lambda f: "Survey of 2020, final\n\nSource: us,,,\n" + csv(f),
    "a note below": lambda f: csv(f) + "\nAll figures are synthetic\n",
    "empty rows": lambda f: csv(f).replace("\n", "\n\n" + "," * (f.shape[1] - 1) + "\n", 3) + "\n\n",
    "stray spaces": lambda f: csv(f.map(lambda v: f" {v}\u00a0", na_action="ignore").rename(columns=" {} ".format)),
    "all quoted": lambda f: csv(f, quoting=1),
    "trailing delimiters": lambda f: csv(f).replace("\n", ",\n"),
    "another letter case": lambda f: csv(f.rename(columns=str.swapcase)),
    "dots for missing": lambda f: csv(f, na_rep="."),
    "NA for missing": lambda f: csv(f, na_rep="NA"),
    "an index column": lambda f: f.to_csv(),
    "row names, as R writes them": lambda f: f.to_csv(sep=" ", index_label=False, quoting=2, na_rep="NA"),
    "two dots for missing": lambda f: csv(f, na_rep=".."),
    "notes with commas": lambda f: csv(f) + "\nSource: us, 2020\nNote: synthetic" + "," * (f.shape[1] - 1) + "\n",
}
FILES = {
    "a.parquet": lambda f, path: f.to_parquet(path),
    "a.xlsx": excel,
    "titled.xlsx": lambda f, path: excel(f, path, startrow=3),
    "a.xls": old_excel,
    "a.dta": lambda f, path: f.to_stata(path, write_index=False, version=118),
    "a.xpt": lambda f, path: pyreadstat.write_xport(f, path),
    "a.sav": lambda f, path: pyreadstat.write_sav(f, path),
    "a.zsav": lambda f, path: pyreadstat.write_sav(f, path, compress=True),
    "a.csv.zst": lambda f, path: Path(path).write_bytes(pa.compress(csv(f).encode(), "zstd", asbytes=True)),
    "a.feather": lambda f, path: f.reset_index(drop=True).to_feather(path),
    "a.dta.gz": lambda f, path: f.to_stata(path, write_index=False, version=118),
    **{f"a.csv.{kind}": lambda f, path: f.to_csv(path, index=False) for kind in ("zip", "bz2", "xz")},
}


def ingested(content, changes=TABLE, name="file.csv", **more):
    if content is not None:
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    run_stage(job(changes, data__source=name, **more), "ingest")
    parts = [pd.read_parquet(f"data/ingest/{part}.parquet") for part in ("study", "covariates")]
    return pd.concat(parts, axis=1).rename(columns=str.lower).reset_index(drop=True)


@cache
def clean_form(which):
    frame = STUDIES[which][0]()
    return frame, ingested(csv(frame), STUDIES[which][1], "clean.csv")


@pytest.mark.parametrize("form", [*TEXTS, *FILES])
@pytest.mark.parametrize("which", STUDIES)
def test_each_form_reads_as_the_clean_file(here, which, form):
    frame, clean, changes = *clean_form(which), STUDIES[which][1]
    if form in FILES:
        FILES[form](frame, form)
    found = ingested(None, changes, form) if form in FILES else ingested(TEXTS[form](frame), changes)
    pd.testing.assert_frame_equal(found, clean, rtol=1e-14)


def test_the_clean_file_has_the_right_values_and_types(here):
    frame = small_study()
    found = ingested(csv(frame))
    pd.testing.assert_frame_equal(found[frame.columns], frame.astype({"kind": "category"}), check_exact=True)


def with_cell(column, cell):
    frame = small_study().astype({column: object})
    frame.loc[4, column] = cell
    return csv(frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cell("y", "12 kg"), "column 'y' needs numbers, but data row 5 holds '12 kg'"),
        (with_cell("x1", "unknown"), "column 'x1' needs numbers.*'unknown'.*categorical"),
        (with_cell("x1", "1,5"), "column 'x1' needs numbers.*'1,5'"),
        (with_cell("x1", "12%"), "column 'x1' needs numbers.*'12%'"),
        ("site;y;t\na;1.234;1\na;2.500;2\n", "'1.234' could be a decimal mark.*data.decimal"),
        ('site,y,t\na,"1,234",1\na,"2,500",2\n', "'1,234' could be a decimal mark"),
        ("site,y,t\nМосква,1,1\n".encode("cp1251"), "line 2 is not UTF-8.*data.encoding"),
        ("site,y,t\na,1,1\na,1,5,2\n", "line 3 has 4 fields, but the header has 3"),
        ("site,y,t\na,1,1\na,1", "line 3 has 2 fields"),
        ('site,y,t,note\na,1,1,"open\na,2,2,x\na,3,3,x\n', "never closed"),
        ("site,y,t,t\na,1,1,1\n", "two columns are named 't'"),
        ("sitte,y,t\na,1,1\n", "no column 'site'. Did you mean 'sitte'"),
        ("site,y,t\n", "no rows"),
        ("", "no header"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)), "not a table"),
        (gzip.compress(csv(small_study()).encode())[:200], "damaged"),
        (b"PAR1 cut short", "damaged"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_wrong_or_ambiguous_is_named(here, content, message):
    with pytest.raises(DataError, match=message):
        ingested(content)


def test_options_settle_what_is_ambiguous(here):
    content = "site;y;t;code\nМосква;1.234;1;3+\nМосква;2.500;2;1\n".encode("cp1251")
    found = ingested(content, data__decimal=",", data__encoding="cp1251", study__categorical="code")
    assert found.to_numpy().tolist() == [["Москва", 1234, 1, "3+"], ["Москва", 2500, 2, "1"]]


def test_two_sheets_that_fit_need_a_choice(here):
    with pd.ExcelWriter("two.xlsx") as book:
        for name, rows in (("old", 10), ("new", 20)):
            small_study().head(rows).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(DataError, match="sheets old, new. Set data.sheet"):
        ingested(None, name="two.xlsx")
    assert len(ingested(None, name="two.xlsx", data__sheet="new")) == 20


def test_stata_value_labels_name_tasks_and_leave_numbers_alone(here):
    frame = pd.DataFrame({"site": [1, 2], "y": [1.0, 2.0], "t": [0, 1]})
    frame.to_stata(
        "a.dta", write_index=False, value_labels={"site": {1: "north", 2: "south"}, "t": {0: "no", 1: "yes"}}
    )
    assert ingested(None, name="a.dta").to_numpy().tolist() == [["north", 1, 0], ["south", 2, 1]]


def test_size_limits_hold_for_packed_files_too(here, monkeypatch):
    monkeypatch.setattr(request, "MOST_BYTES", 5000)
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "site,y,t\n" + "a,1,2\n" * 2000)
    for content, name in ((csv(small_study()), "big.csv"), (None, "a.zip")):
        with pytest.raises(DataError, match="GB.*Save it as Parquet"):
            ingested(content, name=name)


def test_skipped_lines_are_reported(here):
    ingested("A title\nsite,y,t\na,1,1\n,,\na,2,2\nA note\n")
    account = read_json(Path("data/ingest/account.json"))
    assert account["dropped"] == {"empty row": 1} and len(account["notes"]) == 2


def test_task_names_that_may_not_be_tasks_draw_a_note(here):
    ingested("site,y,t\nleeds,1,1\nLeeds,2,2\nNA,3,1\nTotal,6,4\n")
    notes = " ".join(read_json(Path("data/ingest/account.json"))["notes"])
    assert all(part in notes for part in ("leeds, Leeds", "'NA' is read", "'Total' is read"))
