"""Finds each unit's date of adoption in a long table of many periods, and gives a panel one row a unit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, renumber
from orthofuse.errors import DataError, QuotesIds, some
from orthofuse.models.reshaping import check_one_row_a_period, period_ranks, without_ids
from orthofuse.models.staggered import ADOPTER, ADOPTION, OUTCOMES, PERIOD, SEEN
from orthofuse.table.cells import as_text
from orthofuse.table.ids import in_order
from orthofuse.table.roles import as_list
from orthofuse.table.rows import TABLE_ROWS, TypedRows

ALWAYS = "unit is already treated when first seen"


def by_adoption(
    typed: TypedRows, treated: Array, panel: bool, not_yet: bool, early: int
) -> tuple[TypedRows, tuple[str, ...]]:
    """From complete rows. The treatment then marks the rows that can be compared as treated in some period.

    Covariates, weights and groups come from a unit's first period that has them. Also returns the periods.
    """
    frame, roles, (who, when) = typed.frame, typed.roles, typed.roles.panel
    time, column = frame[when], roles.treatment[0]
    period = period_ranks(time)
    labels = [as_text(label) for label in time.iloc[np.unique(period, return_index=True)[1]]]
    task, never = in_order(frame[roles.task])[0], len(labels)
    unit = renumber(task * len(frame) + in_order(frame[who])[0])
    if panel:
        check_one_row_a_period(frame, roles.task, who, when)
    adoption = pd.Series(np.where(treated, period, never)).groupby(unit).transform("min").to_numpy()
    if (off := ~treated & (period >= adoption)).any():
        rest = (
            f"first in {labels[period[off].min()]}. This model needs a treatment that is 1 from adoption on: end those "
            "units' rows there, or make it 1 for ever after."
        )
        places = f"unit {some(frame[who][off].unique())}", f"row {some(frame.index[off])}"
        raise QuotesIds(*(f"'{column}' switches off in {place}, {rest}" for place in places))
    adoption = np.where(adoption < never, adoption - early, never)
    first = pd.Series(period).groupby(unit).transform("min").to_numpy()
    keep, notes = adoption > first, list(typed.notes)
    if not (treated & keep).any():
        raise DataError(
            f"No unit is seen before it is treated. '{column}' must be 0 before adoption and 1 from then on."
        )
    if not keep.all():
        starts = frame[who][~keep].drop_duplicates().index
        notes.append(f"{len(starts):,} unit(s) are always treated, and so left out: those of row {some(starts)}.")
    if not panel and roles.groups is None:
        notes.append(f"Errors take the rows as independent. If there are many units, give '{who}' as groups.")
    rows = keep & (period == first) if panel else keep
    last = pd.Series(np.where(keep, adoption, 0)).groupby(task).transform("max").to_numpy()
    compared = adoption < last
    if not not_yet and (lacking := keep & compared & (last < never)).any():
        notes.append(
            f"Every unit is treated in the end in task {some(frame[roles.task][lacking].unique())}, so there the "
            "controls are the units not-yet treated."
        )
    wide = frame[rows].copy()
    wide[column] = frame[column].array[np.where(compared, treated.argmax(), treated.argmin())[rows]]
    added = {ADOPTION: {"first treated period": adoption[rows]}}
    if panel:
        outcomes, seen = np.zeros((2, unit.max() + 1, never))
        outcomes[unit, period], seen[unit, period] = frame[roles.outcome], 1
        outcomes, seen = outcomes[unit[rows]], seen[unit[rows]]
        # One number a unit, for what needs no more: how far its outcome rose, on average, from where it began.
        wide[roles.outcome] = outcomes.sum(1) / seen.sum(1) - wide[roles.outcome]
        wide[TABLE_ROWS] = seen.sum(1)
        for role, values in ((OUTCOMES, outcomes), (SEEN, seen)):
            added[role] = {f"{role} in period {k}": each for k, each in enumerate(values.T)}
    else:
        added[PERIOD], added[ADOPTER] = {"number of the period": period[rows]}, {"number of the unit": unit[rows]}
    wide = wide.join(
        pd.DataFrame({name: v for part in added.values() for name, v in part.items()}, wide.index, dtype=float)
    )
    groups = as_list(roles.groups) or (who if panel else None)
    roles = replace(roles, groups=groups, extra={role: list(part) for role, part in added.items()})
    remarks = [*typed.remarks, f"In '{when}', the periods run from '{labels[0]}' to '{labels[-1]}'."]
    covariates, given = typed.covariates, typed.given
    if panel:
        covariates = _first_known(covariates, unit, period, period < adoption)
        given = None if given is None else _first_known(given.loc[frame.index], unit, period, period < adoption)
    found = TypedRows(roles, wide, covariates.loc[wide.index], notes, remarks, given, dropped=typed.dropped)
    return without_ids(found, [who, *as_list(groups)]).counting(ALWAYS, int((~keep).sum())), tuple(labels)


def _first_known(covariates: pd.DataFrame, unit: Array, period: Array, untreated: Array) -> pd.DataFrame:
    """Gaps take the unit's first value from before its adoption."""
    if not len(gappy := covariates.columns[covariates.isna().any()]):
        return covariates
    order = np.flatnonzero(untreated)[np.argsort(period[untreated], kind="stable")]
    first = covariates[gappy].iloc[order].groupby(unit[order]).first().reindex(unit).set_axis(covariates.index)
    filled = covariates.copy()
    filled[gappy] = first.astype(covariates[gappy].dtypes)
    return filled
