"""Finds each unit's date of adoption in a long table of many periods, and gives a panel one row a unit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, renumber
from orthofuse.errors import DataError, some
from orthofuse.estimator.panel import check_one_row_a_period, period_ranks
from orthofuse.estimator.reading import Typed
from orthofuse.estimator.roles import as_list
from orthofuse.models.staggered import ADOPTION, OUTCOMES, PERIOD, SEEN
from orthofuse.table.cells import as_text
from orthofuse.table.ids import in_order

ALWAYS = "unit is already treated when first seen"


def by_adoption(typed: Typed, treated: Array, model: Any) -> tuple[Typed, dict[str, int]]:
    """From complete rows. The treatment then marks the rows that can be compared as treated in some period.

    Covariates, weights and groups come from a unit's first period. Also returns the rows dropped, by reason.
    """
    frame, roles, panel = typed.frame, typed.roles, model.sample == "panel"
    time, column = frame[model.time], roles.treatment[0]
    period = period_ranks(time)
    labels = [as_text(label) for label in time.iloc[np.unique(period, return_index=True)[1]]]
    task, never = in_order(frame[roles.task])[0], len(labels)
    unit = renumber(task * len(frame) + in_order(frame[model.unit])[0])
    if panel:
        check_one_row_a_period(frame, roles.task, model.unit, model.time)
    adoption = pd.Series(np.where(treated, period, never)).groupby(unit).transform("min").to_numpy()
    if (off := ~treated & (period >= adoption)).any():
        raise DataError(
            f"'{column}' switches off in unit {some(frame[model.unit][off].unique())}, first in "
            f"{labels[period[off].min()]}. This model needs a treatment that is 1 from adoption on: end those units' "
            "rows there, or make it 1 for ever after."
        )
    first = pd.Series(period).groupby(unit).transform("min").to_numpy()
    keep, notes = adoption > first, list(typed.notes)
    if not (treated & keep).any():
        raise DataError(
            f"No unit is seen before it is treated. '{column}' must be 0 before adoption and 1 from then on."
        )
    if not keep.all():
        names = frame[model.unit][~keep].unique()
        notes.append(f"{len(names):,} unit(s) are always treated, and so left out: {some(names)}.")
    if not panel and roles.groups is None:
        notes.append(f"Errors take the rows as independent. If there are many units, give '{model.unit}' as groups.")
    rows = keep & (period == first) if panel else keep
    last = pd.Series(np.where(keep, adoption, 0)).groupby(task).transform("max").to_numpy()
    compared = adoption < (last if model.comparison == "not-yet" else never)
    wide = frame[rows].copy()
    wide[column] = frame[column].array[np.where(compared, treated.argmax(), treated.argmin())[rows]]
    added = {ADOPTION: {"first treated period": adoption[rows]}}
    if panel:
        outcomes, seen = np.zeros((2, unit.max() + 1, never))
        outcomes[unit, period], seen[unit, period] = frame[roles.outcome], 1
        outcomes, seen = outcomes[unit[rows]], seen[unit[rows]]
        # One number a unit, for what needs no more: how far its outcome rose, on average, from where it began.
        wide[roles.outcome] = outcomes.sum(1) / seen.sum(1) - wide[roles.outcome]
        for role, values in ((OUTCOMES, outcomes), (SEEN, seen)):
            added[role] = {f"{role} in period {k}": each for k, each in enumerate(values.T)}
    else:
        added[PERIOD] = {"number of the period": period[rows]}
    wide = wide.join(
        pd.DataFrame({name: v for part in added.values() for name, v in part.items()}, wide.index, dtype=float)
    )
    groups = as_list(roles.groups) or (model.unit if panel else None)
    roles = replace(roles, groups=groups, extra={role: list(part) for role, part in added.items()})
    remarks = [*typed.remarks, f"In '{model.time}', the periods run from '{labels[0]}' to '{labels[-1]}'."]
    found = Typed(roles, wide, typed.covariates.loc[wide.index], notes, remarks, typed.given, periods=tuple(labels))
    return found, {ALWAYS: int((~keep).sum())}
