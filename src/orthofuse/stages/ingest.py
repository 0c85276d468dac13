"""Reads the source, builds the roles, removes leaking columns, and accounts for every row and column."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.data import recs
from orthofuse.data.leaks import closest_targets
from orthofuse.data.sample import sample
from orthofuse.data.tables import Table, read_table, tidy
from orthofuse.errors import DataError, some
from orthofuse.files import sha256
from orthofuse.stages.artifacts import write_json
from orthofuse.stages.columns import Columns, likely_names, matches, roles_of
from orthofuse.stages.job import Job

LABELS = ("task", "unit", "groups", "folds")


def ingest(job: Job, out: Path) -> None:
    params, table = job.params, _open(job)
    study, columns, roles = params.study, Columns(table, params), roles_of(params)
    kinds = dict.fromkeys(LABELS, "labels") | {"time": "either"}
    kinds["treatment"] = "either" if study.model in ("ate", "did") else "numbers"
    frame = pd.DataFrame(
        {t: columns.read(t, kinds.get(role, "numbers")) for role, texts in roles.items() for t in texts}
    )
    names, others = columns.predictors(roles)
    keep, filtered, dropped = _rows(columns, frame)
    tasks, notes = frame[study.task], list(table.notes)
    lost = tasks[filtered & ~tasks.isin(tasks[keep])].value_counts(sort=False)
    frame = frame[keep]
    covariates = pd.DataFrame({name: columns.predictor(name) for name in names}, table.frame.index)[keep]

    leaks = _leaks(columns, roles, frame, covariates)
    for name, reason in leaks.items():
        if study.covariates != "rest":
            notes.append(f"Covariate '{name}' {reason}. If it is derived from that, remove it.")
        elif columns.is_recs:
            others[name] = ("leak", reason)
            notes.append(f"Column '{name}' {reason}, and was removed as a leak. To keep it, list it in study.allow.")
    covariates = covariates.drop(columns=[name for name in leaks if name in others])

    checks = _recs_checks(columns, frame) if columns.is_recs and params.recs.checks else {}
    for part in (frame, *checks.values()) if study.standardise else ():
        scaled = part[[study.outcome, *study.treatment]]
        part[scaled.columns] = (scaled - scaled.mean()) / scaled.std().replace(0, 1)
    for name, part in {"study": frame, "covariates": covariates, "checked": _checked(columns)[keep], **checks}.items():
        part.to_parquet(out / f"{name}.parquet", index=True)
    every = dict.fromkeys([*table.frame.columns, *names])
    account: dict[str, Any] = {
        "rows_read": len(table.frame) + table.empty_rows,
        "rows_wanted": int(filtered.sum()),
        "rows_kept": len(frame),
        "dropped": dropped,
        "lost_tasks": [[name, 0, f"none of its {count:,} rows is complete"] for name, count in lost.items()],
        "columns": [[name, *others.get(name, ("candidate", ""))] for name in every],
        "leaks": leaks if study.covariates == "rest" else {},
        "checks": list(checks),
        "notes": notes + _odd_task_names(frame[study.task]),
    }
    write_json(out / "account.json", account)


def _open(job: Job) -> Table:
    data, source = job.params.data, job.source
    if source.path is None:
        return tidy(Table("the synthetic sample", sample(job.params.seed)))
    table = read_table(source.path, likely_names(job.params), data.sheet, data.encoding)
    if sha256(source.path) != source.sha256:
        raise DataError(f"{source.path} changed while it was being read. Run again when it is complete.")
    return table


def _rows(columns: Columns, frame: pd.DataFrame) -> tuple[pd.Series, pd.Series, dict[str, int]]:
    """The rows to keep, those that pass the user's filter, and a count of the others by their first fault."""
    params, faults = columns.params, {}
    filtered = pd.Series(True, frame.index)
    if rule := params.data.filter:
        passes = columns.read(rule, "numbers")
        faults = {f"filtered out by {rule}": passes == 0, f"a missing value leaves {rule} open": passes.isna()}
        filtered = passes.fillna(0) != 0
    for text, column in frame.items():
        for name in columns.sources(text) if column.isna().any() else ():
            faults[f"missing {name}"] = column.isna() & columns.values.category(name).isna()
    if columns.is_recs and params.recs.keep:
        faults[f"fails {params.recs.keep}"] = columns.read(params.recs.keep, "numbers") != 1
    for text, column in frame.items():
        faults[f"{text} is undefined"] = ~np.isfinite(column) if column.dtype.kind == "f" else column.isna()
    keep, dropped = pd.Series(True, frame.index), {"empty row": columns.table.empty_rows}
    for reason, fault in faults.items():
        dropped[reason] = int((keep & fault).sum())
        keep &= ~fault
    dropped = {reason: count for reason, count in dropped.items() if count}
    if not keep.any():
        reasons = some(f"{reason}: {count:,}" for reason, count in dropped.items())
        raise DataError(f"No row of {columns.table.name} is usable ({reasons}). Check the roles and data.filter.")
    return keep, filtered, dropped


def _leaks(
    columns: Columns, roles: dict[str, list[str]], frame: pd.DataFrame, covariates: pd.DataFrame
) -> dict[str, str]:
    study = columns.params.study
    suspects = covariates[[name for name in covariates if not matches(name, study.allow)]]
    if suspects.empty:
        return {}
    targets = frame[[*roles["outcome"], *roles["treatment"]]]
    if columns.is_recs:  # a copy of the bill gives away neither use nor price alone, but it does with the other
        targets = targets.assign(**{recs.BILL: columns.read(recs.BILL, "numbers")})
    found = closest_targets(suspects, targets, frame[study.task])
    return {
        name: f"all but determines {target} (R² {r2:.3f})"
        for name, target, r2 in found.itertuples()
        if r2 >= study.leak_r2
    }


def _checked(columns: Columns) -> pd.DataFrame:
    """The raw columns that validation reads: the id, and those with a range."""
    params = columns.params
    ranges = [name for name in params.recs.ranges if columns.is_recs and columns.table.find(name)]
    checked = {name: columns.read(name, "numbers") for name in [*ranges, *params.validation.ranges]}
    if identifier := params.study.id or (columns.is_recs and recs.ID):
        checked[identifier] = columns.read(identifier, "labels")
    return pd.DataFrame(checked, columns.table.frame.index)


def _recs_checks(columns: Columns, frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The two studies that show what a slope on average price can mean."""
    params, find = columns.params, columns.table.find
    study, checks = params.study, {}
    if study.model != "plm" or len(study.treatment) > 1 or find(recs.BILL) not in columns.sources(study.treatment[0]):
        return {}
    use, bill = (columns.read(name, "numbers")[frame.index] for name in (recs.USE, recs.BILL))
    made_up = recs.placebo_bill(
        use, bill, frame[study.task], params.recs.fixed_charge, params.recs.rate_noise, params.seed
    )
    replaced = {columns.need(recs.BILL): made_up.reindex(columns.table.frame.index)}
    checks["placebo"] = frame.assign(**{study.treatment[0]: columns.read(study.treatment[0], "numbers", replaced)})
    if find(recs.SOLAR) and 0 < (solar := columns.read(recs.SOLAR, "numbers")[frame.index] == 1).mean() < 1:
        checks["without_solar"] = frame[~solar]
    return checks


def _odd_task_names(tasks: pd.Series) -> list[str]:
    names, notes = pd.Series(tasks.unique()).astype(str), []
    if len(twins := names[names.str.lower().duplicated(keep=False)]):
        notes.append(
            f"These tasks differ only in letter case, and are kept apart: {some(sorted(twins, key=str.lower))}."
        )
    if len(totals := names[names.str.fullmatch("(grand )?totals?|overall|pooled|all", case=False)]):
        notes.append(f"'{totals.iloc[0]}' is read as a task's name. If it sums up the others, remove that row.")
    if (names == "NA").any():
        notes.append("'NA' is read as a task's name. If it means missing, leave those cells blank.")
    return notes
