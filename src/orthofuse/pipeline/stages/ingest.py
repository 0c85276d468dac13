"""Reads the source, and saves the study's rows, its candidate covariates and their account.

Of a table that is fitted in parts it saves a sample, and the account of all rows, which then has `task_rows`.
"""

from pathlib import Path
from typing import Any

import pandas as pd

from orthofuse.pipeline.artifacts import write_json
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.opening import conventions_of, open_beside, open_large, open_source, require_unchanged
from orthofuse.pipeline.parts import parts_of, sample_and_account
from orthofuse.study.columns import Columns
from orthofuse.study.ingest import ingested
from orthofuse.study.survey import replicate_columns
from orthofuse.study.target import read_target
from orthofuse.table.table import Table


def ingest(job: Job, out: Path) -> None:
    study, large, of_all_rows = job.params.study, open_large(job), dict[str, Any]()
    if large and (parts := parts_of(job, large)):
        sample, of_all_rows = sample_and_account(job, large, parts)
        table = Table(sample, conventions_of(job))
        require_unchanged(job)
    else:
        table = open_source(job, large)
    table.private |= {table.cells.find(name) for name in (study.id, job.recipe.identifier) if name}
    names = list(table.cells.frame)
    roles = job.params.roles([study.groups] if isinstance(study.groups, str) and table.cells.find(study.groups) else [])
    wanted = [] if study.estimate else study.replicate_weights or job.recipe.replicate_weights(names)
    if replicates := replicate_columns(wanted, names, study.weights):
        roles["replicate_weights"] = replicates
    found = ingested(columns := Columns(table, roles, study.uses_arms, job.recipe.selection()))
    checks = job.recipe.side_studies(columns, found.frame)
    studies = {"study": found.frame, **checks} | ({} if found.asked is None else {"asked": found.asked})
    for part in studies.values() if study.standardise else ():
        scaled = part[[study.outcome, *study.treatment]]
        part[scaled.columns] = (scaled - scaled.dropna().mean()) / scaled.dropna().std().replace(0, 1)
    checked = _checked(job, columns).loc[found.frame.index]
    for name, part in (
        studies | {"covariates": found.covariates, "periods": found.unused_periods, "checked": checked}
    ).items():
        _save(part, out / f"{name}.parquet")
    if job.target:
        target = open_beside(job, str(study.mix), found.covariates)
        _save(read_target(target, found.covariates, study.weights), out / "target.parquet")
    read_as = {name: table.read_as.get(name, "not read") for name, *_ in found.account["columns"]}
    # A sample's notes would count only its own rows.
    notes = table.cells.notes + of_all_rows.pop("notes_of_parts") if of_all_rows else table.notes
    more = {"read_as": read_as, "checks": list(checks), "notes": notes + found.account["notes"]}
    write_json(out / "account.json", found.account | more | of_all_rows)


def _save(part: pd.DataFrame, path: Path) -> None:
    # Measurements seldom repeat, so packing them costs much time and saves little.
    repeating = [name for name, column in part.items() if column.dtype.kind == "O" or column.head(1000).nunique() < 500]
    part.to_parquet(path, index=True, use_dictionary=repeating, compression=None, write_statistics=False)


def _checked(job: Job, columns: Columns) -> pd.DataFrame:
    """The raw columns that validation reads: the id, and those with a range."""
    ranges = [name for own in job.recipe.limits().values() for name in own.ranges if columns.table.cells.find(name)]
    checked = {name: columns.read(name) for name in [*ranges, *job.params.validation.ranges]}
    if identifier := job.identifier:
        checked[identifier] = columns.read(identifier, Table.ids)
    return pd.DataFrame(checked, columns.table.cells.frame.index)
