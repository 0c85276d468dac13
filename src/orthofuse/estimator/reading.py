"""A study's typed columns, and how the library gets them from a data frame."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.estimator.roles import Roles, as_list, check_roles, panel_of
from orthofuse.estimator.survey import replicate_columns
from orthofuse.models.loss import Loss
from orthofuse.table.cells import Unreadable
from orthofuse.table.formulas import Formula, read, resolve, sources
from orthofuse.table.frames import cells_of
from orthofuse.table.leaks import USUAL_R2, find_leaks, leak_note
from orthofuse.table.periods import unused_periods
from orthofuse.table.roles import left_out_note, ordered, read_roles, refuse_effects
from orthofuse.table.table import Table


@dataclass(frozen=True)
class Typed:
    """A study's rows. A column may be both a role and a covariate, and be read differently as each."""

    roles: Roles
    frame: pd.DataFrame  # a column for each role
    covariates: pd.DataFrame  # on the same rows: numbers, dates and categories
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # notes that are no cause for a warning
    given: pd.DataFrame | None = None  # the covariates in the user's own types, on these rows or more
    suspects: pd.DataFrame = field(default_factory=pd.DataFrame)  # codes of periods with no role, likewise
    periods: tuple[str, ...] = ()  # their names, under staggered adoption
    mended: bool = False  # whether missing values have been dealt with

    def only(self, rows: Array) -> "Typed":
        return self if rows.all() else replace(self, frame=self.frame[rows], covariates=self.covariates[rows])


def read_study(data: Any, roles: Roles, model: Loss) -> Typed:
    """From a data frame of any library."""
    table = Table(cells_of(data))
    roles = replace(roles, replicates=replicate_columns(list(roles.replicates), table.cells.frame, roles.weights))
    check_roles(roles, model)
    panel = panel_of(model)
    parts = {role: as_list(getattr(roles, role)) for role in ("task", "groups", "strata", "folds", "treatment")}
    levels = {"instrument": list(roles.instrument), "mediator": roles.extra.get("mediator", [])}
    parts |= {"number": [name for name in roles.numbers() if all(name not in each for each in levels.values())]}
    parts |= levels | {"unit": panel[:1], "time": panel[1:] or as_list(roles.time)}
    frame = read_roles(table, parts, getattr(model, "uses_arms", False))
    for time in parts["time"]:
        frame[time] = ordered(table, time, frame.notna().all(axis=1).to_numpy())
    used = {name for text in frame for name in sources(table, text)}
    names = roles.all_covariates([name for name in table.cells.frame if name not in used])
    refuse_effects(table, names, [roles.outcome, *roles.treatment, *roles.instrument])
    covariates, given = {}, {}
    labels = [resolve(table, text) for text in (*parts["groups"], *parts["unit"], *parts["strata"])]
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
    suspects = pd.DataFrame() if parts["time"] else unused_periods(table, used)
    return Typed(roles, frame, typed, table.notes, given=as_given, suspects=suspects)


def leak_notes(typed: Typed) -> list[str]:
    roles = typed.roles
    needed = typed.frame[[roles.task, roles.outcome, *roles.treatment]]
    whole = typed.only(
        needed.notna().all(axis=1).to_numpy() & np.isfinite(needed.select_dtypes(float)).to_numpy().all(1)
    )
    targets = whole.frame[[roles.outcome, *roles.treatment]]
    leaks = find_leaks(whole.covariates, targets, whole.frame[roles.task], USUAL_R2)
    return [leak_note(name, reason) for name, reason in leaks.items()]
