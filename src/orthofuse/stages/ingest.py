"""Reads the source, builds the roles, removes leaking columns, and accounts for every row and column."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.errors import DataError, some
from orthofuse.estimator.survey import replicate_columns
from orthofuse.machinery.artifacts import write_json
from orthofuse.machinery.columns import Columns, roles_of
from orthofuse.machinery.job import Job
from orthofuse.machinery.opening import open_source
from orthofuse.table.cells import Unreadable, matches
from orthofuse.table.leaks import find_leaks, leak_note
from orthofuse.table.periods import unused_periods
from orthofuse.table.roles import left_out_note, ordered, read_roles
from orthofuse.table.table import Table


def ingest(job: Job, out: Path) -> None:
    params, table = job.params, open_source(job)
    study, columns = params.study, Columns(table, params)
    table.private |= {table.cells.find(name) for name in (study.id, job.recipe.identifier) if name}
    roles = roles_of(params, [study.groups] if isinstance(study.groups, str) and table.cells.find(study.groups) else [])
    wanted = [] if study.estimate else study.replicate_weights or job.recipe.replicate_weights(columns.names)
    if replicates := replicate_columns(wanted, columns.names, study.weights):
        roles["replicate_weights"] = replicates
    frame = read_roles(table, roles, study.uses_arms, columns.remedy, study.categorical)
    names, others = columns.predictors(roles)
    keep, filtered, dropped = _rows(columns, frame)
    asked = keep
    if not (study.estimate or study.long_panel) and frame[study.outcome].isna().any():
        # Rows that lack only the outcome show who answers.
        asked = _rows(columns, frame.fillna({study.outcome: 0}))[0] & frame[study.task].isin(frame[study.task][keep])
    if study.time and not study.estimate:
        frame[study.time] = ordered(table, study.time, asked.to_numpy())
    tasks, notes = frame[study.task], []
    lost = tasks[filtered & ~keep]
    lost = lost[~lost.isin(tasks[keep].unique())].value_counts(sort=False)
    covariates = _covariates(columns, names, others, asked)
    everyone = {} if asked.equals(keep) else {"asked": frame[asked]}
    frame = frame if keep.all() else frame[keep]

    leaks = _leaks(columns, roles, frame, covariates.loc[frame.index] if everyone else covariates)
    for name, reason in leaks.items():
        if study.covariates != "rest":
            notes.append(leak_note(name, reason))
        elif job.recipe.removes_leaks:
            others[name] = ("leak", reason)
            notes.append(f"Column '{name}' {reason}, and was removed as a leak. To keep it, list it in study.allow.")
    covariates = covariates.drop(columns=[name for name in leaks if name in others])

    checks = job.recipe.side_studies(columns, frame)
    for part in (frame, *checks.values(), *everyone.values()) if study.standardise else ():
        scaled = part[[study.outcome, *study.treatment]]
        part[scaled.columns] = (scaled - scaled.dropna().mean()) / scaled.dropna().std().replace(0, 1)
    used = {name for texts in roles.values() for text in texts for name in columns.sources(text)}
    periods = pd.DataFrame(index=keep.index) if study.time or study.estimate else unused_periods(table, used)
    _save(periods[asked], out / "periods.parquet")
    parts = {"study": frame, "covariates": covariates, "checked": _checked(columns)[keep]}
    for name, part in (parts | checks | everyone).items():
        _save(part, out / f"{name}.parquet")
    every = dict.fromkeys([*columns.names, *names])
    account: dict[str, Any] = {
        "rows_read": len(table.cells.frame) + table.cells.empty_rows,
        "rows_wanted": int(filtered.sum()),
        "rows_kept": len(frame),
        "dropped": dropped,
        "lost_tasks": [[name, 0, f"none of its {count:,} rows is complete"] for name, count in lost.items()],
        "columns": [[name, *others.get(name, ("candidate", ""))] for name in every],
        "read_as": {name: table.read_as.get(name, "not read") for name in every},
        "leaks": leaks if study.covariates == "rest" else {},
        "checks": list(checks),
        "replicates": replicates,
        "notes": table.notes + notes + _odd_task_names(frame[study.task]),
    }
    write_json(out / "account.json", account)


def _save(part: pd.DataFrame, path: Path) -> None:
    # Measurements seldom repeat, so packing them costs much time and saves little.
    repeating = [name for name, column in part.items() if column.dtype.kind == "O" or column.head(1000).nunique() < 500]
    part.to_parquet(path, index=True, use_dictionary=repeating, compression=None, write_statistics=False)


def _covariates(
    columns: Columns, names: list[str], others: dict[str, tuple[str, str]], keep: pd.Series
) -> pd.DataFrame:
    """Adds to `others` the columns that cannot be read. One that the user listed must be readable, and hold values."""
    table, listed, found = columns.table, columns.params.study.covariates != "rest", {}
    for name in names:
        try:
            column = columns.predictor(name)
        except Unreadable as error:
            if listed:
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
    params, faults = columns.params, {}
    filtered = pd.Series(True, frame.index)
    if rule := params.data.filter:
        passes = columns.read(rule)
        faults = {f"filtered out by {rule}": passes == 0, f"a missing value leaves {rule} open": passes.isna()}
        filtered = passes.fillna(0) != 0
    for text, column in frame.items():
        for name in columns.sources(text) if column.isna().any() else ():
            faults[f"missing {name}"] = column.isna() & columns.table.missing(name)
    if rule := columns.recipe.row_rule():
        faults[f"fails {rule}"] = columns.read(rule) != 1
    for text, column in frame.items():
        faults[f"{text} is undefined"] = ~np.isfinite(column) if column.dtype.kind == "f" else column.isna()
    keep, dropped = pd.Series(True, frame.index), {"empty row": columns.table.cells.empty_rows}
    for reason, fault in faults.items():
        dropped[reason] = int((keep & fault).sum())
        keep &= ~fault
    dropped = {reason: count for reason, count in dropped.items() if count}
    if not keep.any():
        reasons = some(f"{reason}: {count:,}" for reason, count in dropped.items())
        raise DataError(f"No row of {columns.table.cells.name} is usable ({reasons}). Check the roles and data.filter.")
    return keep, filtered, dropped


def _leaks(
    columns: Columns, roles: dict[str, list[str]], frame: pd.DataFrame, covariates: pd.DataFrame
) -> dict[str, str]:
    study = columns.params.study
    suspects = covariates[[name for name in covariates if not matches(name, study.allow)]]
    if suspects.empty:
        return {}
    targets = frame[[*roles["outcome"], *roles["treatment"]]]
    targets = targets.assign(**{name: columns.read(name) for name in columns.recipe.secrets()})
    return find_leaks(suspects, targets, frame[study.task], study.leak_r2)


def _checked(columns: Columns) -> pd.DataFrame:
    """The raw columns that validation reads: the id, and those with a range."""
    params = columns.params
    ranges = [name for own in columns.recipe.limits().values() for name in own.ranges if columns.table.cells.find(name)]
    checked = {name: columns.read(name) for name in [*ranges, *params.validation.ranges]}
    if identifier := params.study.id or columns.recipe.identifier:
        checked[identifier] = columns.read(identifier, Table.ids)
    return pd.DataFrame(checked, columns.table.cells.frame.index)


def _odd_task_names(tasks: pd.Series) -> list[str]:
    names, notes = pd.Series(tasks.unique()).astype(str), []
    if len(twins := names[names.str.lower().duplicated(keep=False)]):
        notes.append(
            f"These tasks differ only in letter case, and are kept apart: {some(sorted(twins, key=str.lower))}."
        )
    if len(totals := names[names.str.fullmatch("(grand )?totals?|overall|pooled|all", case=False)]):
        notes.append(f"'{totals.iloc[0]}' is read as a task's name. If it sums up the others, remove that row.")
    return notes
