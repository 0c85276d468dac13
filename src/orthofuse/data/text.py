"""Reads delimited text as people save it. Every cell comes back as text; `values` gives cells their types."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from orthofuse.errors import DataError

MOST_BYTES = 2_000_000_000
DELIMITERS = ",;\t|"
HEADER_WITHIN = 100  # lines
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(6)
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(path)
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(names) != 1:
            raise DataError(f"it is an archive of {len(names)} files. Unpack it, and give the one with the table.")
        return archive.open(names[0])
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.input_stream(path, compression="zstd")
    for magic, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if start.startswith(magic):
            return module.open(path)
    return path.open("rb")


def _unpack(file: IO[bytes]) -> bytes:
    chunks, size = [], 0
    while chunk := file.read(1 << 24):
        chunks.append(chunk)
        if (size := size + len(chunk)) > MOST_BYTES:
            raise DataError(f"it holds over {MOST_BYTES / 1e9:g} GB of text. Save it as Parquet, or drop columns.")
    return b"".join(chunks)


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    sample = content[:4000]
    encoding = encoding or next((name for mark, name in MARKS if content.startswith(mark)), None)
    if encoding is None and sample.count(0) > len(sample) / 4:
        encoding = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"data.encoding names '{encoding}', which is no encoding. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        text = content.decode("cp1252", "replace")
        # Western text has lone accented letters. Runs of them, or symbols inside words, mean another code page.
        odd = r"\ufffd|[^\x00-\x7f]{4}|[ÂÃ][\x80-\xbf]|[A-Za-z][£¥¦§¨©¬¯±³¶¸¹¼½¾¿×÷][A-Za-z]|[£¥¦¯³¹¼¾][a-zà-ÿ]"
        if encoding or (re.search(odd, text) and "\0" not in text):
            line = content.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"line {line} is not {encoding or 'UTF-8'}, and its encoding is unclear. "
                "Save it as UTF-8, or set data.encoding (such as cp1250 or cp1251)."
            ) from None
        notes.append("The file is not UTF-8 and was read as Windows-1252. If names look wrong, set data.encoding.")
    if "\0" in text:
        raise DataError("it is not a table in a known format. Save it as CSV, Parquet, Excel, Stata or SAS.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def tidy_name(cell: object) -> str:
    return " ".join(str(cell).split()).strip('"') if not pd.isna(cell) else ""


def find_header(rows: Sequence[Sequence[object]], wanted: Collection[str]) -> tuple[int, int, int]:
    """The number of wanted names in the likeliest header, its number of names, and its position."""
    cells = [[name.lower() for name in map(tidy_name, row) if name] for row in rows]
    widths = Counter(len(row) for row in cells if row)
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    scores = [(len(set(row) & set(wanted)), min(len(row), usual), -k) for k, row in enumerate(cells)]
    found, width, position = max(scores, default=(0, 0, 0))
    return found, width, -position


def read_text(path: Path, wanted: Collection[str], encoding: str | None, notes: list[str]) -> tuple[pd.DataFrame, str]:
    """The cells below the header, and the delimiter."""
    with _open(path) as file:
        text = _decode(_unpack(file), encoding, notes)
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    *lines, rest = (text.rstrip("\n") + "\n").split("\n", HEADER_WITHIN)
    del text
    layouts = {mark: [_fields(line, mark) for line in lines] for mark in DELIMITERS}
    delimiter = max(layouts, key=lambda mark: find_header(layouts[mark], wanted)[:2])
    _, width, start = find_header(layouts[delimiter], wanted)
    if width < 2:
        raise DataError("no header was found. Give a row of column names, separated by commas, semicolons or tabs.")
    if above := sum(bool(line.strip(" " + DELIMITERS)) for line in lines[:start]):
        notes.append(f"{above} line(s) above the header were skipped.")
    names, body = layouts[delimiter][start], ("\n".join([*lines[start + 1 :], rest])).encode()
    below = next((row for row in layouts[delimiter][start + 1 :] if any(row)), names)
    if len(below) == len(names) + 1 and not below[-1]:  # a delimiter ends each row, but not the header
        names = [*names, ""]
    elif len(below) == len(names) - 1 and not names[-1]:
        names = names[:-1]
    frame = _parse(body, delimiter, len(names), start + 1, notes)
    frame.columns = names
    return frame, delimiter


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _parse(body: bytes, delimiter: str, width: int, header_line: int, notes: list[str]) -> pd.DataFrame:
    if not body.strip():
        raise DataError("it has a header but no rows.")
    ragged: list[Any] = []

    def set_aside(row: Any) -> str:
        if row.text.strip(" \t" + delimiter):
            ragged.append(row)
        return "skip"

    names = [str(k) for k in range(width)]
    table = pyarrow.csv.read_csv(
        io.BytesIO(body),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 25),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, invalid_row_handler=set_aside),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
    )
    for row in ragged:
        at = body.rfind(row.text.encode()) if row.actual_columns == 1 else body.find(row.text.encode() + b"\n")
        if row.actual_columns > 1 or delimiter.encode() in body[at:]:  # anything but a note below the table
            line = header_line + body.count(b"\n", 0, max(at, 0)) + 1
            raise DataError(
                f"line {line} has {row.actual_columns} fields, but the header has {width}: {row.text[:60]!r}. "
                f"Mend that line; a value that holds {delimiter!r} needs quotes."
            )
    if body.count(b'"') % 2 and table.num_rows + len(ragged) < sum(
        bool(line.strip(b" \t")) for line in body.split(b"\n")
    ):
        raise DataError("a quotation mark is never closed, so rows run together. Close or remove it.")
    if ragged:
        notes.append(f"{len(ragged)} line(s) of text below the table were skipped.")
    return table.to_pandas()
