"""Sniffs the top of a delimited file: its delimiter, its header, and the columns that plainly hold numbers."""

import csv
import re
from dataclasses import dataclass

from orthofuse.errors import DataError
from orthofuse.table.cells import MISSING, loose_name
from orthofuse.table.readers.request import HEADER_WITHIN, Request

DELIMITERS = ",;\t|"
MOST_LINES_A_HEADER = 50
WHOLE = re.compile(r"-?[0-9]{1,15}")
DECIMAL = {mark: re.compile(rf"-?[0-9]{{1,15}}(?:[{mark}][0-9]+)?(?:[eE][-+]?[0-9]+)?") for mark in ".,"}
COULD_BE_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str]
    body: int  # the offset of the first byte below the header
    whole: set[int]  # the positions of columns that begin with whole numbers
    decimal: set[int]  # and of those that begin with decimals, which show `mark` beyond doubt
    mark: str


def sniff(content: bytes, request: Request, notes: list[str]) -> Layout:
    ends = _line_ends(content)
    lines = [content[a:b].decode().lstrip("\ufeff").strip("\r\n") for a, b in zip([0, *ends], ends, strict=False)]
    layouts = {mark: [_record(lines, k, mark) for k in range(len(lines))] for mark in DELIMITERS}
    headers = {mark: request.find_header([row for row, _ in records]) for mark, records in layouts.items()}
    delimiter = max(headers, key=lambda mark: headers[mark][:2])
    if headers[delimiter][0] < 2:  # R's write.table separates by spaces, which only the names can vouch for
        layouts[" "] = [_record(lines, k, " ") for k in range(len(lines))]
        headers[" "] = request.find_header([row for row, _ in layouts[" "]])
        delimiter = " " if headers[" "][0] >= 3 else delimiter
    _, width, start = headers[delimiter]
    if width < 2:
        raise DataError("no header was found. Give a row of column names, separated by commas, semicolons or tabs.")
    if above := sum(bool(line.strip(" " + DELIMITERS)) for line in lines[:start]):
        notes.append(f"{above} line(s) above the header were skipped.")
    names, position = layouts[delimiter][start]
    below, rows = position, []
    while position < len(lines):
        row, position = layouts[delimiter][position]
        rows += [row] * any(row)
    names = _fitted(names, rows, notes)
    wanted = set(map(loose_name, request.names))  # these may be ids, so they stay as written
    rows = [row for row in rows if len(row) == len(names)]
    columns = {k: [row[k] for row in rows] for k, name in enumerate(names) if loose_name(name) not in wanted}
    return Layout(delimiter, names, ends[below - 1], *_numeric(columns, request.decimal))


def _line_ends(content: bytes) -> list[int]:
    ends = [0]
    while len(ends) <= HEADER_WITHIN and ends[-1] < len(content):
        ends.append(content.find(b"\n", ends[-1]) + 1 or len(content))
    return ends[1:]


def _record(lines: list[str], first: int, delimiter: str) -> tuple[list[str], int]:
    """The fields that begin on this line, and the next line's position. Quotes may hold line breaks."""
    for most, strict in ((MOST_LINES_A_HEADER, True), (1, False)):
        reader = csv.reader(
            (line + "\n" * strict for line in lines[first : first + most]),
            delimiter=delimiter,
            skipinitialspace=True,
            strict=strict,
        )
        try:
            return next(reader, []), first + max(reader.line_num, 1)
        except csv.Error:
            continue
    return [], first + 1


def _fitted(names: list[str], rows: list[list[str]], notes: list[str]) -> list[str]:
    """The header, where it is a field longer or shorter than the rows."""
    if not rows or len(rows[0]) == len(names):
        return names
    if len(rows[0]) == len(names) - 1 and not names[-1]:
        return names[:-1]
    if len(rows[0]) == len(names) + 1:
        longer = [row for row in rows if len(row) == len(rows[0])]
        if not any(row[-1] for row in longer):  # a delimiter ends each row, but not the header
            return [*names, ""]
        if len({row[0] for row in longer}) == len(longer) > 1:
            notes.append("The header is one name short, so the first column is read as R's row names.")
            return ["", *names]
    return names


def _numeric(columns: dict[int, list[str]], decimal: str | None) -> tuple[set[int], set[int], str]:
    whole: set[int] = set()
    shown: dict[str, set[int]] = {mark: set() for mark in decimal or ".,"}
    for k, cells in columns.items():
        words = set(cells).difference(MISSING)
        if words and all(map(WHOLE.fullmatch, words)):
            whole.add(k)
            continue
        for mark, found in shown.items():
            telling = (mark in word and not COULD_BE_THOUSANDS.fullmatch(word) for word in words)
            if all(map(DECIMAL[mark].fullmatch, words)) and any(telling):
                found.add(k)
    mark = max(shown, key=lambda mark: len(shown[mark]))
    return whole, shown[mark], mark
