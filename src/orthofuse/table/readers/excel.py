"""Reads the sheets of an Excel workbook that hold the table."""

import posixpath
import re
import zipfile
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from orthofuse.errors import DataError, some
from orthofuse.table.cells import Cells, loose_name
from orthofuse.table.readers.request import HEADER_WITHIN, Request

AS_THEY_ARE: dict[str, Any] = {"header": None, "dtype": object, "keep_default_na": False}
UNCALCULATED = "holds formulas whose results were never saved (open the workbook in a spreadsheet program, and save it)"


@dataclass
class Extras:
    """What pandas does not pass on. Rows and columns count from 0."""

    merged: list[tuple[int, int, int]] = field(default_factory=list)  # first row, the row after the last, column
    uncalculated: dict[int, int] = field(default_factory=dict)  # by column: the last row with such a formula


def read_excel(path: Path, request: Request) -> list[Cells]:
    """A part for each sheet, named after it."""
    is_xml = zipfile.is_zipfile(path)
    if not is_xml and "EncryptedPackage".encode("utf-16-le") in path.read_bytes():
        raise DataError("it is locked with a password. Save a copy without one.")
    engine = {"engine": "openpyxl"} if is_xml else {"engine": "xlrd", "engine_kwargs": {"formatting_info": True}}
    with path.open("rb") as file, pd.ExcelFile(file, **engine) as book:
        parts = []
        for sheet, header in _sheets(book, request).items():
            if is_xml:
                extras = _extras(path, sheet)
            else:
                extras = Extras([(top, end, left) for top, end, left, _ in book.book[sheet].merged_cells])
            parts.append(_table(sheet, book.parse(sheet, **AS_THEY_ARE), header, extras))
        if len(parts) > 1 and (others := [name for name in book.sheet_names if name not in [p.name for p in parts]]):
            parts[0].notes.append(f"These sheets were not read: {some(others)}.")
    return parts


def _sheets(book: pd.ExcelFile, request: Request) -> dict[str, int]:
    """The sheets to read, each with the position of its header."""
    every = list(request.sheets) == ["*"]
    named = [] if every else list(request.sheets)
    if absent := [name for name in named if name not in book.sheet_names]:
        raise DataError(f"it has no sheet '{absent[0]}'. Set data.sheet to one of {some(book.sheet_names)}.")
    tops = {
        name: book.parse(name, nrows=HEADER_WITHIN, **AS_THEY_ARE).to_numpy().tolist()
        for name in named or book.sheet_names
    }
    headers = {name: request.find_header(rows) for name, rows in tops.items()}
    best = max(found for found, _, _ in headers.values())
    enough = min(best, 2) if every else best
    likely = {name: row for name, (found, width, row) in headers.items() if width and (named or found >= enough)}
    if not likely or len(likely) < len(named):
        raise DataError("it is empty." if not likely else f"sheet '{min(set(named) - set(likely))}' is empty.")
    has_task = any(loose_name(request.task) in map(loose_name, tops[name][row]) for name, row in likely.items())
    if len(likely) > 1 and not request.sheets and (has_task or not best):
        raise DataError(
            f"the table could be on any of the sheets {some(likely)}. Set data.sheet to one, or to * for them all."
        )
    return likely


def _table(sheet: str, grid: pd.DataFrame, header: int, extras: Extras) -> Cells:
    grid = grid.mask(grid == "")
    for top, end, column in extras.merged:  # a value that spans rows belongs to each of them
        if header < top < len(grid) and column < grid.shape[1]:
            grid.iloc[top:end, column] = grid.iat[top, column]
    names = list(grid.iloc[header])
    cells = Cells(sheet, grid.iloc[header + 1 :].set_axis(names, axis=1), typed=False)
    cells.unreadable = {
        names[k]: UNCALCULATED for k, row in extras.uncalculated.items() if row > header and k < len(names)
    }
    if header:
        cells.notes.append(f"{header} row(s) above the header were skipped.")
    return cells


def _extras(path: Path, sheet: str) -> Extras:
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    with zipfile.ZipFile(path) as archive:
        workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        content = archive.read(_member(archive, workbook, sheet))
    extras = Extras()
    for span in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', content):
        left, top, _, bottom = range_boundaries(span.decode())
        extras.merged.append((top - 1, bottom, left - 1))
    if not re.search(rb"<(?:\w+:)?f[ >/]", content):
        return extras
    results: dict[int, dict[str, int]] = defaultdict(dict)
    for cell in ElementTree.fromstring(content).iterfind(".//{*}c[@r]"):
        if cell.find("{*}f") is not None:
            row, column = coordinate_to_tuple(cell.attrib["r"])
            results[column - 1][cell.findtext("{*}v") or "empty text" * (cell.get("t") == "str")] = row - 1
    # Some programs write no result, and others write 0 and ask for everything to be calculated on opening.
    stale = any(item.get("fullCalcOnLoad") in ("1", "true") for item in workbook.iterfind("{*}calcPr"))
    for column, rows in results.items():
        if "" in rows or (stale and list(rows) == ["0"]):
            extras.uncalculated[column] = rows.get("", rows.get("0", 0))
    return extras


def _member(archive: zipfile.ZipFile, workbook: ElementTree.Element, sheet: str) -> str:
    entry = next(item for item in workbook.iterfind(".//{*}sheet") if item.get("name") == sheet)
    link = next(value for key, value in entry.attrib.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(item.attrib["Target"] for item in links if item.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
