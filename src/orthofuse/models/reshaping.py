"""Tables that a model reshapes: a panel of two periods gets a row for each unit, and counts one for each person."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, renumber
from orthofuse.errors import DataError, QuotesIds, some
from orthofuse.table.cells import as_text
from orthofuse.table.roles import as_list
from orthofuse.table.rows import TABLE_ROWS, TypedRows

EARLIER = "outcome before"
TRIALS = "trials"
MOST_PEOPLE = 20_000_000  # who take about 10 GB


def period_ranks(time: pd.Series) -> Array:
    """From 0, with no gaps. `time` holds ordered periods, or a formula's numbers."""
    return renumber(np.asarray(time.cat.codes if time.dtype == "category" else time))


def period_within(time: pd.Series, *labels: pd.Series) -> pd.Series:
    """1 for the earliest period of the rows that share these labels, then 2, and so on."""
    return pd.Series(period_ranks(time), time.index).groupby(list(labels), observed=True).rank(method="dense")


def has_many_periods(typed: TypedRows, time: Any) -> bool:
    """Whether some task has more than two with an outcome."""
    whole = typed.frame.dropna(subset=[typed.roles.task, time, typed.roles.outcome, *typed.roles.treatment])
    return bool((period_within(whole[time], whole[typed.roles.task]) > 2).any())


def check_one_row_a_period(frame: pd.DataFrame, task: Any, unit: Any, time: Any) -> None:
    if (twice := frame.duplicated([*{task, unit}, time])).any():
        fault = (
            f"has two rows for one period of '{time}'. Keep one; or if they are different people, set sample to "
            "cross-sections."
        )
        raise QuotesIds(f"Unit {frame[unit][twice].iloc[0]} {fault}", f"The unit in row {twice.idxmax()} {fault}")


def widen(typed: TypedRows) -> TypedRows:
    """Covariates, weights and groups come from the earlier period."""
    frame, roles, (unit, time) = typed.frame, typed.roles, typed.roles.panel
    treatment, keys = roles.treatment[0], list(dict.fromkeys([roles.task, unit]))
    whole = frame.dropna(subset=[*keys, time, roles.outcome, treatment])
    when = period_within(whole[time], whole[roles.task])
    check_one_row_a_period(whole, roles.task, unit, time)
    before, after = whole[when == 1], whole[when == 2]
    partner = pd.MultiIndex.from_frame(after[keys]).get_indexer(pd.MultiIndex.from_frame(before[keys]))
    before = before[partner >= 0]
    after = after.iloc[partner[partner >= 0]].set_axis(before.index)
    # The treatment marks either the treated group in both periods, or the treated period alone.
    if (before[treatment] != after[treatment]).any() and before[treatment].nunique() > 1:
        raise DataError(
            f"'{treatment}' changes over time, yet some units are treated in the earlier period. Leave those out."
        )
    wide = before.assign(**{TABLE_ROWS: 2})
    wide[EARLIER], wide[roles.outcome], wide[treatment] = before[roles.outcome], after[roles.outcome], after[treatment]
    notes = list(typed.notes)
    if time in typed.covariates:
        notes.append(f"'{time}' adjusts for nothing as a covariate, since covariates come from the earlier period.")
    for groups in as_list(roles.groups):
        one, other = before[groups], after[groups]
        if moved := int(((one != other) & one.notna() & other.notna()).sum()):
            notes.append(f"{moved:,} unit(s) change their group in '{groups}'. The earlier group is used.")
    remarks = typed.remarks + _which_is_before(before[time], after[time], before[roles.task])
    roles = replace(roles, pre_outcome=EARLIER, groups=as_list(roles.groups) or unit)
    found = TypedRows(roles, wide, typed.covariates.loc[wide.index], notes, remarks, typed.given, dropped=typed.dropped)
    found = found.counting("missing task, unit, period, outcome or treatment", len(frame) - len(whole))
    return without_ids(found.counting("unit seen in one period only", len(whole) - 2 * len(wide)), [unit])


def without_ids(typed: TypedRows, ids: list[Any]) -> TypedRows:
    """Changes over time hold no fixed effect, so these need not be covariates."""
    if not (ids := [name for name in dict.fromkeys(ids) if name in typed.covariates]):
        return typed

    def others(names: Any) -> Any:
        return names if isinstance(names, str) else [name for name in names if name not in ids]

    lists = typed.roles.covariates
    lists = {task: others(as_list(own)) for task, own in lists.items()} if isinstance(lists, Mapping) else others(lists)
    remarks = [*typed.remarks, f"Absorbed as fixed effects, by taking changes over time: {some(ids)}."]
    covariates, roles = typed.covariates.drop(columns=ids), replace(typed.roles, covariates=lists)
    return replace(typed, roles=roles, covariates=covariates, remarks=remarks)


def _which_is_before(before: pd.Series, after: pd.Series, task: pd.Series) -> list[str]:
    first = np.flatnonzero(~task.duplicated())
    tasks: dict[str, list[Any]] = {}
    for name, earlier, later in zip(task.iloc[first], before.iloc[first], after.iloc[first], strict=True):
        tasks.setdefault(f"'{as_text(earlier)}' is taken as before and '{as_text(later)}' as after", []).append(name)
    pairs = list(tasks) if len(tasks) == 1 else [f"{pair} (task {some(names)})" for pair, names in tasks.items()]
    return [f"In '{before.name}', {some(pairs)}."] if pairs else []


def one_row_each(typed: TypedRows) -> TypedRows:
    """From complete rows, whose outcome is the number of events among their trials."""
    roles, frame = typed.roles, typed.frame
    (name,), events = roles.extra[TRIALS], frame[roles.outcome].to_numpy(float)
    trials = frame[name].to_numpy(float)
    if name == roles.outcome:
        raise DataError(f"'{name}' is the outcome, so it cannot count the trials too. Name the column of arms' sizes.")
    if (wrong := (events % 1 != 0) | (trials % 1 != 0) | (events < 0) | (events > trials)).any():
        raise DataError(
            f"Task {frame[roles.task].iloc[wrong.argmax()]} has {events[wrong][0]:g} events in '{roles.outcome}' among "
            f"{trials[wrong][0]:g} in '{name}'. Both must be whole numbers, with no more events than trials."
        )
    if not 0 < trials.sum() <= MOST_PEOPLE:
        raise DataError(
            f"Column '{name}' counts {trials.sum():,.0f} trials, where 1 to {MOST_PEOPLE:,} can be taken. With more, "
            "give each task's estimate and standard error to fuse."
        )
    typed, row = (
        typed.counting("no trials", int((trials == 0).sum())),
        np.repeat(np.arange(len(frame)), trials.astype(int)),
    )
    people = frame.iloc[row].copy()
    people[roles.outcome] = 1.0 * (np.arange(len(row)) - (np.cumsum(trials) - trials)[row] < events[row])
    rest = replace(roles, extra={role: columns for role, columns in roles.extra.items() if role != TRIALS})
    return replace(typed, roles=rest, frame=people, covariates=typed.covariates.iloc[row])
