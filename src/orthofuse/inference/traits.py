"""Reads the traits of tasks, and turns them into the columns of a regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import ROUNDING, Array
from orthofuse.errors import DataError, some
from orthofuse.nuisance.task import MOST_COLUMNS
from orthofuse.table.cells import as_text
from orthofuse.table.frames import as_frame, cells_of
from orthofuse.table.ids import key_of
from orthofuse.table.table import Table


@dataclass(frozen=True)
class Traits:
    values: pd.DataFrame  # a row for each task: numbers, or text for a category
    complete: Array  # (m,), whether a task has all of them
    columns: pd.DataFrame  # a row for each complete task: the numbers, and a flag for each level but the first
    owners: list[str]  # the trait that each of those columns comes from


def read_traits(given: Any, tasks: list[Any], key: Any) -> Traits:
    """`given` is indexed by task, or has a column for it named `key` or "task"."""
    frame = _by_task(given, tasks, key)
    table, values = Table(cells_of(frame)), {}
    for name in frame:
        column = table.column(name).reset_index(drop=True)
        if column.dtype.kind == "M":
            raise DataError(f"Trait '{name}' holds dates. Give it as a number, such as a year or an age.")
        is_number = column.dtype.kind == "f"
        values[str(name)] = column.where(np.isfinite(column)) if is_number else column.cat.rename_categories(as_text)
    traits = pd.DataFrame(values)
    complete = traits.notna().all(axis=1).to_numpy()
    if complete.sum() <= len(tasks) / 2:
        raise DataError(
            f"Only {complete.sum():,} of the {len(tasks):,} tasks have all the traits; "
            f"{some(np.array(tasks, dtype=object)[~complete])} do not. Check that the traits name the tasks as the "
            f"result does, or leave out '{traits.isna().sum().idxmax()}', which has most gaps."
        )
    parts = {str(name): _as_columns(column[complete]) for name, column in traits.items()}
    columns, owners = pd.concat(parts.values(), axis=1), [name for name, part in parts.items() for _ in part]
    _check_rank(columns)
    return Traits(traits.astype(dict.fromkeys(traits.select_dtypes("category"), "str")), complete, columns, owners)


def _by_task(given: Any, tasks: list[Any], key: Any) -> pd.DataFrame:
    frame = given.to_frame(given.name or "trait") if isinstance(given, pd.Series) else as_frame(given)
    if (named := next((name for name in (key, "task") if name in frame.columns), None)) is not None:
        frame = frame.set_index(named)
    elif frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))) and {*tasks} != {*frame.index}:
        # Row numbers could match some tasks' ids by chance.
        raise DataError(
            f"The traits do not say which task each row is for. Index them by task, as in set_index({key!r})."
        )
    if not frame.shape[1]:
        raise DataError("The traits have no column besides the task. Give at least one.")
    frame = frame.set_axis(pd.Index([key_of(name) for name in frame.index]))
    frame = frame[frame.index.isin(wanted := [key_of(name) for name in tasks])]
    if not frame.index.is_unique:
        twice = some(frame.index[frame.index.duplicated()].unique())
        raise DataError(f"The traits have more than one row for task {twice}. Give each task one row.")
    return frame.reindex(wanted)


def _as_columns(trait: pd.Series) -> pd.DataFrame:
    if trait.nunique() < 2:
        raise DataError(f"Trait '{trait.name}' is the same in every task, so it can explain nothing. Leave it out.")
    if trait.dtype.kind == "f":
        return trait.to_frame()
    first, *others = trait.cat.remove_unused_categories().cat.categories
    if len(others) >= min(MOST_COLUMNS, len(trait) - 2):
        raise DataError(
            f"Trait '{trait.name}' has {len(others) + 1:,} different values in {len(trait):,} tasks. Merge them into "
            "a few, or leave it out."
        )
    return pd.DataFrame({f"{trait.name}: {level} vs {first}": (trait == level).astype(float) for level in others})


def _check_rank(columns: pd.DataFrame) -> None:
    m, k = columns.shape
    if k > (most := min(MOST_COLUMNS, m - 2)):
        raise DataError(f"{m:,} tasks can be set against {max(most, 0)} traits or levels at most, not {k}. Give fewer.")
    standard = (columns - columns.mean()) / columns.std()
    left = np.abs(np.diag(np.linalg.qr(standard.to_numpy(), mode="r"))) / np.sqrt(m)
    if (follows := left < np.sqrt(ROUNDING)).any():
        raise DataError(f"Trait '{columns.columns[follows.argmax()]}' follows from those before it. Leave it out.")
