"""Reads a study's typed columns from a data frame, for the library."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.models.model import Model
from orthofuse.study.survey import replicate_columns
from orthofuse.study.usable import check_roles
from orthofuse.table.cells import Unreadable
from orthofuse.table.formulas import Formula, read, resolve, sources
from orthofuse.table.frames import cells_of
from orthofuse.table.leaks import USUAL_R2, find_leaks, leak_note
from orthofuse.table.periods import unused_periods
from orthofuse.table.roles import Roles, left_out_note, ordered, read_roles, refuse_effects
from orthofuse.table.rows import TypedRows
from orthofuse.table.table import Table


def read_study(data: Any, roles: Roles, model: Model) -> TypedRows:
    """From a data frame of any library."""
    table = Table(cells_of(data))
    roles = replace(roles, replicates=replicate_columns(list(roles.replicates), table.cells.frame, roles.weights))
    check_roles(roles, model)
    frame, time = read_roles(table, roles.by_role(), model.uses_arms), roles.by_role().get("time", [])
    for name in time:
        frame[name] = ordered(table, name, frame.notna().all(axis=1).to_numpy())
    used = {name for text in frame for name in sources(table, text)}
    names = roles.all_covariates([name for name in table.cells.frame if name not in used])
    refuse_effects(table, names, [roles.outcome, *roles.treatment, *roles.instrument])
    covariates, given = {}, {}
    labels = [resolve(table, text) for text in roles.labels()]
    for name in names:
        try:
            covariates[name] = given[name] = read(
                table, name, Table.labels if resolve(table, name) in labels else Table.column
            )
        except Unreadable as error:
            if not isinstance(roles.covariates, str):
                raise
            table.notes.append(left_out_note(name, f"it {error.reason}"))
            continue
        if not isinstance(column := resolve(table, name), Formula):
            own = table.cells.frame[column]
            given[name] = own if own.dtype.kind != "O" or covariates[name].dtype == "category" else given[name]
    typed, as_given = (pd.DataFrame(columns, frame.index, copy=False) for columns in (covariates, given))
    periods = pd.DataFrame() if time else unused_periods(table, used)
    return TypedRows(roles, frame, typed, table.notes, given=as_given, unused_periods=periods)


def leak_notes(typed: TypedRows) -> list[str]:
    roles = typed.roles
    needed = typed.frame[[roles.task, roles.outcome, *roles.treatment]]
    whole = typed.only(
        needed.notna().all(axis=1).to_numpy() & np.isfinite(needed.select_dtypes(float)).to_numpy().all(1)
    )
    targets = whole.frame[[roles.outcome, *roles.treatment]]
    leaks = find_leaks(whole.covariates, targets, whole.frame[roles.task], USUAL_R2)
    return [leak_note(name, reason) for name, reason in leaks.items()]
