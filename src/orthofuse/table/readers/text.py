"""Reads delimited text as people save it. Arrow parses; this file checks that no row went astray."""

import re
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from orthofuse.errors import DataError
from orthofuse.table.cells import MISSING, Cells, from_arrow
from orthofuse.table.readers.decoding import as_utf8
from orthofuse.table.readers.layout import DECIMAL, Layout, sniff
from orthofuse.table.readers.request import Request
from orthofuse.table.readers.tidying import is_prose, notes_below

MOST_NOTES = 200  # lines below the table
RETRIES = 2  # columns to read again as text one by one, before all are
CLOSE_IT = "so rows run together. Close or remove it."


def read_text(path: Path, request: Request, cells: Cells) -> None:
    content = as_utf8(path.read_bytes(), request.encoding, cells.notes).rstrip(b"\x1a")
    if re.search(rb"\r[^\r\n]", content[:1_000_000]) and content.count(b"\r") > 2 * content.count(b"\n"):
        content = content.replace(b"\r", b"\n")
    layout = sniff(content, request, cells.notes)
    if not re.compile(rb"\S").search(content, layout.body):
        cells.frame = pd.DataFrame(columns=layout.names)
        return
    table, ragged = _parse(content, layout)
    if b'"' in content:
        _check_quotes(table, content, layout)
    if ragged:
        _check_ragged(ragged, table, content, layout)
        cells.notes.append(notes_below([row.text for row in ragged]))
    del content
    if any(pa.types.is_floating(kind) for kind in table.schema.types):
        cells.marks = {layout.mark}
    cells.frame = from_arrow(table, self_destruct=True).set_axis(layout.names, axis=1)
    cells.delimiter, cells.typed = layout.delimiter, False


def _parse(content: bytes, layout: Layout) -> tuple[pa.Table, list[Any]]:
    """The rows of the right width, and the others. A column stays text unless all its cells are plain numbers."""
    types = {str(k): pa.large_string() for k in range(len(layout.names))}
    numeric = {str(k): pa.int64() for k in layout.whole} | {str(k): pa.float64() for k in layout.decimal}
    ragged: list[Any] = []
    failures = 0

    def set_aside(row: Any) -> str:
        if row.text.strip(" \t" + layout.delimiter):
            ragged.append(row)
        return "skip" if len(ragged) <= MOST_NOTES else "error"

    while True:
        ragged.clear()
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(content)[layout.body :]),
                pyarrow.csv.ReadOptions(column_names=list(types), use_threads=False, block_size=1 << 24),
                pyarrow.csv.ParseOptions(
                    delimiter=layout.delimiter, newlines_in_values=True, invalid_row_handler=set_aside
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=types | numeric, null_values=MISSING, decimal_point=layout.mark, check_utf8=False
                ),
            )
            return table, ragged
        except pa.ArrowInvalid as error:
            if len(ragged) > MOST_NOTES:
                raise _wrong_width(ragged[0], content, layout) from None
            if "straddl" in str(error):
                raise DataError(f"a quotation mark is never closed, {CLOSE_IT}") from None
            if not numeric or not (column := re.search(r"column #(\d+)", str(error))):
                raise
            failures += 1
            numeric = {k: kind for k, kind in numeric.items() if k != column[1] and failures <= RETRIES}


def _line(text: str, content: bytes, layout: Layout) -> int:
    """The number of the first line below the header that ends in this text."""
    found = re.compile(re.escape(text.encode()) + rb"\r*$", re.MULTILINE).search(content, layout.body)
    return content.count(b"\n", 0, found.start() if found else layout.body) + 1


def _check_quotes(table: pa.Table, content: bytes, layout: Layout) -> None:
    """A quoted value may hold line breaks. If its lines would each be a row, its quote was a stray one."""
    delimiter, last = layout.delimiter, table.num_columns - 1
    for k, column in enumerate(table.columns):
        if not pa.types.is_large_string(column.type):
            continue
        for cell in column.filter(pc.match_substring(column, "\n")).unique().to_pylist():
            first, *later = re.split(r"\r*\n", cell)
            # The fields before the opening quote and after the closing one are in other columns.
            counts = [line.count(delimiter) for line in later]
            like_rows = first.count(delimiter) == last - k and (counts[-1] == k or max(counts) >= last)
            if like_rows and _has_number(re.split(f"[\r\n{delimiter}]", cell)):
                raise _stray_quote(_line('"' + first, content, layout))


def _stray_quote(line: int) -> DataError:
    return DataError(f"a quotation mark on line {line} is never closed on that line, {CLOSE_IT}")


def _has_number(fields: list[str]) -> bool:
    return any(pattern.fullmatch(field.strip()) for field in fields for pattern in DECIMAL.values())


def _check_ragged(ragged: list[Any], table: pa.Table, content: bytes, layout: Layout) -> None:
    """Refuses a row of the wrong width, unless it is among the notes below the table."""
    notes = []
    tail = content[max(layout.body, len(content) - 1_000_000) :].decode(errors="replace")
    for line in reversed(tail.replace("\r", "").split("\n")):
        first, *others = (field.strip(' "') for field in line.split(layout.delimiter))
        if any(others) and not (is_prose(first) and not _is_among(first, table.column(0))):
            break
        if not any(others) and _has_number([first]):
            break
        notes.append(line)
    for row in ragged:
        if row.text not in notes:
            raise _wrong_width(row, content, layout)
        notes.remove(row.text)


def _is_among(word: str, column: pa.ChunkedArray) -> bool:
    return pa.types.is_large_string(column.type) and bool(pc.any(pc.equal(column, word)).as_py())


def _wrong_width(row: Any, content: bytes, layout: Layout) -> DataError:
    first = row.text.partition("\n")[0].rstrip("\r")
    line = _line(first, content, layout)
    if "\n" in row.text and first.count('"') % 2:
        return _stray_quote(line)
    return DataError(
        f"line {line} has {row.actual_columns} fields, but the header has {len(layout.names)}. "
        f"Mend that line; a value that holds {layout.delimiter!r} needs quotes."
    )
