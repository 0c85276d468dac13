"""Narrows a source's table to a study's rows and candidate covariates, and accounts for every row and column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.errors import DataError, NothingUsable, some
from orthofuse.study.columns import Columns
from orthofuse.table.cells import Unreadable, matches
from orthofuse.table.leaks import find_leaks, leak_note
from orthofuse.table.periods import unused_periods
from orthofuse.table.roles import left_out_note, ordered, read_roles


@dataclass(frozen=True)
class Ingested:
    frame: pd.DataFrame  # a column for each role, in the rows that are complete
    asked: pd.DataFrame | None  # with those that lack only the outcome, if any do
    covariates: pd.DataFrame  # on those rows
    unused_periods: pd.DataFrame  # likewise
    account: dict[str, Any]


def ingested(columns: Columns, part: bool = False) -> Ingested:
    """A `part` of a table cannot show that a column is empty or a leak."""
    table, roles, selection = columns.table, columns.roles, columns.selection
    frame = read_roles(table, roles, columns.uses_arms, columns.remedy, selection.categorical)
    (names, others), tasks = columns.predictors(), frame[roles["task"][0]]
    keep, filtered, dropped = _rows(columns, frame)
    asked, notes, rest, lost = keep, [], selection.covariates is None, tasks[filtered & ~keep]
    lost = lost[~lost.isin(tasks[keep].unique())].value_counts(sort=False)
    counts = {
        "rows_read": len(table.cells.frame) + table.cells.empty_rows,
        "rows_wanted": int(filtered.sum()),
        "rows_kept": int(keep.sum()),
        "dropped": dropped,
        "lost_tasks": [[name, 0, f"none of its {count:,} rows is complete"] for name, count in lost.items()],
    }
    if not keep.any():
        raise no_usable_row(table.cells.name, counts)
    if "unit" not in roles and frame[outcome := columns.in_roles("outcome")].isna().any(axis=None):
        # Rows that lack only the outcome show who answers.
        asked = _rows(columns, frame.fillna(dict.fromkeys(outcome, 0)))[0] & tasks.isin(tasks[keep])
    for time in columns.in_roles("time"):
        frame[time] = ordered(table, time, asked.to_numpy())
    covariates = _covariates(columns, names, others, asked, not (rest or part))
    everyone = None if asked.equals(keep) else frame[asked]
    frame = frame if keep.all() else frame[keep]
    leaks = {} if part else _leaks(columns, frame, covariates if everyone is None else covariates.loc[frame.index])
    for name, reason in leaks.items():
        if not rest:
            notes.append(leak_note(name, reason))
        elif selection.removes_leaks:
            others[name] = ("leak", reason)
            notes.append(f"Column '{name}' {reason}, and was removed as a leak. To keep it, list it in study.allow.")
    used = {name for text in columns.in_roles(*roles) for name in columns.sources(text)}
    periods = pd.DataFrame(index=keep.index) if roles.keys() & {"time", "estimate"} else unused_periods(table, used)
    every = dict.fromkeys([*columns.names, *names])
    account = counts | {
        "columns": [[name, *others.get(name, ("candidate", ""))] for name in every],
        "leaks": leaks if rest else {},
        "roles": roles,
        "notes": notes + _odd_task_names(tasks[keep]),
    }
    covariates = covariates.drop(columns=[name for name in leaks if name in others])
    return Ingested(frame, everyone, covariates, periods[asked], account)


def _covariates(
    columns: Columns, names: list[str], others: dict[str, tuple[str, str]], keep: pd.Series, listed: bool
) -> pd.DataFrame:
    """Adds to `others` the columns that cannot be read. One that the user listed must be readable, and hold values."""
    table, found = columns.table, {}
    for name in names:
        try:
            column = columns.predictor(name)
        except Unreadable as error:
            if columns.selection.covariates is not None:
                raise
            others[name] = ("excluded", error.reason)
            table.notes.append(left_out_note(name, f"it {error.reason}"))
            continue
        found[name] = column if keep.all() else column[keep]
        if listed and found[name].isna().all():
            raise DataError(
                f"{table.cells.name}: covariate '{name}' is missing in every usable row, so nothing can be adjusted "
                "for it. Fill it in, or remove it from the covariates."
            )
    return pd.DataFrame(found, keep.index[keep], copy=False)


def _rows(columns: Columns, frame: pd.DataFrame) -> tuple[pd.Series, pd.Series, dict[str, int]]:
    """The rows to keep, those that pass the user's filter, and a count of the others by their first fault."""
    faults, filtered = {}, pd.Series(True, frame.index)
    if rule := columns.selection.filter:
        passes = columns.read(rule)
        faults = {f"filtered out by {rule}": passes == 0, f"a missing value leaves {rule} open": passes.isna()}
        filtered = passes.fillna(0) != 0
    for text, column in frame.items():
        for name in columns.sources(text) if column.isna().any() else ():
            faults[f"missing {name}"] = column.isna() & columns.table.missing(name)
    if rule := columns.selection.row_rule:
        faults[f"fails {rule}"] = columns.read(rule) != 1
    for text, column in frame.items():
        faults[f"{text} is undefined"] = ~np.isfinite(column) if column.dtype.kind == "f" else column.isna()
    keep, dropped = pd.Series(True, frame.index), {"empty row": columns.table.cells.empty_rows}
    for reason, fault in faults.items():
        dropped[reason] = int((keep & fault).sum())
        keep &= ~fault
    return keep, filtered, {reason: count for reason, count in dropped.items() if count}


def no_usable_row(name: str, counts: dict[str, Any]) -> NothingUsable:
    reasons = some(f"{reason}: {count:,}" for reason, count in counts["dropped"].items())
    return NothingUsable(f"No row of {name} is usable ({reasons}). Check the roles and data.filter.", **counts)


def _leaks(columns: Columns, frame: pd.DataFrame, covariates: pd.DataFrame) -> dict[str, str]:
    suspects = covariates[[name for name in covariates if not matches(name, columns.selection.allow)]]
    if suspects.empty:
        return {}
    targets = frame[columns.in_roles("outcome", "treatment")]
    targets = targets.assign(**{name: columns.read(name) for name in columns.selection.secrets})
    return find_leaks(suspects, targets, frame[columns.roles["task"][0]], columns.selection.leak_r2)


def _odd_task_names(tasks: pd.Series) -> list[str]:
    names, notes = pd.Series(tasks.unique()).astype(str), []
    if len(twins := names[names.str.lower().duplicated(keep=False)]):
        notes.append(
            f"These tasks differ only in letter case, and are kept apart: {some(sorted(twins, key=str.lower))}."
        )
    totals = names[names.str.fullmatch("(grand )?totals?|overall|pooled|all", case=False)]
    if len(totals) and len(names) > 1:
        notes.append(f"'{totals.iloc[0]}' is read as a task's name. If it sums up the others, remove that row.")
    return notes
