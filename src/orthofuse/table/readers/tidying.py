"""What every file's cells go through: names are trimmed, and empty rows, empty columns and notes are set aside."""

import re

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.errors import DataError
from orthofuse.table.cells import Cells, is_text, tidy_name
from orthofuse.table.readers import request

MOST_NOTES = 50  # rows below the table


def tidy(cells: Cells) -> Cells:
    frame, names = cells.frame, [tidy_name(name) for name in cells.frame.columns]
    if len(names) > request.MOST_COLUMNS:
        raise DataError(f"it has over {request.MOST_COLUMNS:,} columns. Drop those that you do not need.")
    columns: dict[str, pd.Series] = {}
    for k, (name, (_, column)) in enumerate(zip(names, frame.items(), strict=True)):
        if name in columns:
            raise DataError(f"two columns are named '{name}'. Rename one.")
        if not name and not _blank(column).all():
            cells.unnamed.append(name := f"unnamed column {k + 1}")
        if name:
            columns[name] = column.set_axis(pd.RangeIndex(1, len(frame) + 1))
    cells.value_labels = {tidy_name(name): labels for name, labels in cells.value_labels.items()}
    cells.unreadable = {tidy_name(name): reason for name, reason in cells.unreadable.items()}
    frame = pd.DataFrame(columns, copy=False)
    if len(empty := _empty_rows(frame)):
        frame = frame.drop(frame.index[empty])
    if not cells.typed and (below := _notes(frame)):
        cells.notes.append(notes_below(below))
        frame = frame.iloc[: -len(below)]
    cells.frame, cells.empty_rows = frame, len(empty)
    return cells


def _blank(column: pd.Series) -> Array:
    blank = column.isna().to_numpy()
    if is_text(column):
        return blank | (column.str.strip() == "").to_numpy(bool, na_value=True)
    if column.dtype == object:
        return blank | np.array([isinstance(cell, str) and not cell.strip() for cell in column], dtype=bool)
    return blank


def _empty_rows(frame: pd.DataFrame) -> Array:
    rows = np.arange(len(frame))
    for _, column in frame.items():
        rows = rows[_blank(column if len(rows) == len(frame) else column.iloc[rows])]
        if not len(rows):
            break
    return rows


def is_prose(cell: object) -> bool:
    """Whether a row's first cell reads as a note on the table, rather than as a name or a value."""
    start = r"(?i)(?:sources?|notes?)\b|[*#©†(]|\D+:(?: |$)"
    return isinstance(cell, str) and bool(re.match(start, cell.strip()) or len(cell.split()) > 3)


def _notes(frame: pd.DataFrame) -> list[str]:
    """The last rows, where they hold a sentence in their first cell and nothing else."""
    last, notes = frame.tail(MOST_NOTES), []
    if frame.shape[1] > 2:
        alone = set(_empty_rows(last.iloc[:, 1:]))
        for k in reversed(range(len(last))):
            cell = last.iat[k, 0]
            if k not in alone or not is_prose(cell) or (frame.iloc[:, 0] == cell).sum() > 1:
                break
            notes.append(cell)
    return notes[::-1]


def notes_below(lines: list[str]) -> str:
    return f"{len(lines)} line(s) of text below the table were skipped, from {lines[0].strip()[:60]!r}."
