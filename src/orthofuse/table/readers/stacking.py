"""Stacks several files or sheets into one table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.errors import DataError, some
from orthofuse.table.cells import Cells, loose_name
from orthofuse.table.ids import distinct_labels
from orthofuse.terminal import short


def stack(name: str, parts: list[Cells]) -> Cells:
    """Columns are matched by name. One that a part lacks is missing in that part's rows."""
    names: dict[str, str] = {}
    for part in parts:
        by_case = len({loose_name(column) for column in part.frame}) < part.frame.shape[1]
        same = {column: names.setdefault(column if by_case else loose_name(column), column) for column in part.frame}
        part.frame = part.frame.rename(columns=same)
        part.value_labels = {same[key]: labels for key, labels in part.value_labels.items() if key in same}
        part.unreadable = {same[key]: f"{why} in {part.name}" for key, why in part.unreadable.items() if key in same}
    notes = [f"{len(parts):,} tables were stacked: {some(short(part.name, 40) for part in parts)}."]
    notes += [f"{part.name}: {note}" for part in parts for note in part.notes]
    columns, labels = {}, {}
    for column in dict.fromkeys(names.values()):
        having = [part for part in parts if column in part.frame]
        if len(having) < len(parts):
            lacking = some(part.name for part in parts if column not in part.frame)
            notes.append(f"Column '{column}' is not in {lacking}, so it is missing in those rows.")
        labels[column] = _common_labels(column, having)
        columns[column] = _joined([part.frame.get(column) for part in parts], [len(part.frame) for part in parts])
    frame = pd.DataFrame(columns, copy=False)
    return Cells(
        name,
        frame.set_axis(pd.RangeIndex(1, len(frame) + 1)),
        typed=all(part.typed for part in parts),
        notes=notes,
        value_labels=labels,
        unreadable={key: why for part in parts for key, why in part.unreadable.items()},
        unnamed=list(dict.fromkeys(column for part in parts for column in part.unnamed)),
        empty_rows=sum(part.empty_rows for part in parts),
        parts=[replace(part, frame=part.frame.reindex(columns=frame.columns)) for part in parts],
    )


def _common_labels(column: str, parts: list[Cells]) -> dict[Any, str]:
    """Where the parts label the same code differently, each part's labels take the place of its codes."""
    sets = [part.value_labels.get(column, {}) for part in parts]
    common = {code: label for labels in sets for code, label in labels.items()}
    if all(labels and labels.items() <= common.items() for labels in sets):
        return common
    for part, labels in zip(parts, sets, strict=True):
        used = part.frame[column].dropna().unique() if labels else []
        if labels and all(code in labels for code in used):
            part.frame[column] = part.frame[column].map(distinct_labels(labels, used)).astype("str")
    return {}


def _joined(pieces: list[pd.Series | None], lengths: list[int]) -> pd.Series:
    present = [piece for piece in pieces if piece is not None]
    whole = [pd.Series(np.nan, range(n), object) if p is None else p for p, n in zip(pieces, lengths, strict=True)]
    if all(piece.dtype == present[0].dtype for piece in whole):
        return pd.concat(whole, ignore_index=True)
    # Through objects, since a common type of number would round long ids.
    joined = pd.concat([piece.astype(object) for piece in whole], ignore_index=True)
    return joined.astype("category") if all(piece.dtype == "category" for piece in present) else joined


def name_tasks(parts: list[Cells], task: str, names: list[str]) -> str:
    """Gives each part a column that holds its own name, and says so."""
    check_names_differ(task, names)
    for part, name in zip(parts, names, strict=True):
        part.frame = part.frame.assign(**{task: pd.Series(name, part.frame.index, "str")})
    return named_after_files(task, names)


def check_names_differ(task: str, names: list[str]) -> None:
    if len(set(names)) < len(names):
        raise DataError(f"no column '{task}' names the tasks, and the files' own names recur. Add that column.")


def named_after_files(task: str, names: list[str]) -> str:
    return f"There is no column '{task}', so each file or sheet is one task, under its own name: {some(names)}."
