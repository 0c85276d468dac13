"""How rows depend on each other: by groups, strata and periods, and through a lagged outcome."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import SLIGHT, Array, renumber
from orthofuse.errors import DataError, some
from orthofuse.models.model import Model
from orthofuse.models.reshaping import period_ranks
from orthofuse.nuisance.absorbing import Within, nested
from orthofuse.nuisance.task import FEWEST_GROUPS, Links, TaskData
from orthofuse.table.formulas import LOOKS_BACK
from orthofuse.table.ids import in_order
from orthofuse.table.roles import as_list
from orthofuse.table.rows import TypedRows

LAGGED = 0.99  # the correlation with the last outcome, from which a column is taken to be that, in any units
FEWEST_IN_A_HALF = 4  # rows, without which a slope beside a level has no variance
BLOCKS_OF_TIME = 15  # in a typical series: long, so that neighbours share a fold, yet several for each fold


def links_of(typed: TypedRows, task: Array) -> tuple[Array, Array | None, Links]:
    """Each row's unit, any longer block that it stays with in the folds, and its other links to rows."""
    frame, roles, block, period, stratum = typed.frame, typed.roles, None, None, None
    ways = [in_order(frame[name])[0] for name in as_list(roles.groups)]
    if roles.time is not None and not _only_orders(typed):
        period = period_ranks(frame[roles.time])
        lengths = np.bincount(np.unique(task * (period.max() + 1) + period) // (period.max() + 1))
        span = max(1, min(int(np.median(lengths)) // BLOCKS_OF_TIME, lengths.min() // FEWEST_GROUPS))
        block, ways = None if ways else period // span, [*ways, period]
    if roles.strata is not None:
        stratum = in_order(frame[roles.strata])[0]
        ways = [renumber(stratum * len(frame) + way) for way in ways]
    unused = {name: codes.loc[frame.index].to_numpy() for name, codes in typed.unused_periods.items()}
    person, second = None if frame.index.is_unique else np.arange(len(frame)), ways[1] if ways[1:] else None
    links = Links(frame.index.to_numpy(), person, second, period, stratum, unused_periods=unused)
    return ways[0] if ways else np.arange(len(frame)), block, links


def _only_orders(typed: TypedRows) -> bool:
    """Whether the time is there for lag or diff, while groups hold its series and fixed effects its shocks."""
    roles = typed.roles
    if not roles.groups or not any(LOOKS_BACK.search(str(name)) for name in (*typed.frame, *typed.covariates)):
        return False
    period, levels = period_ranks(typed.frame[roles.time]), typed.covariates.select_dtypes("category")
    return any(nested(column.cat.codes.to_numpy(int) + 1, period) for _, column in levels.items())


def lagged_outcome(
    columns: pd.DataFrame, y: Array, task: Array, unit: Array | None, period: Array | None
) -> tuple[object, Array | None]:
    """The name of a column that holds an earlier outcome, and each row's place in its series; or None twice.

    Where the periods are not given, a continuous outcome shows them: each row's value names the row before it.
    """
    rows = pd.MultiIndex.from_arrays([task, y])
    distinct, before, outcomes = ~rows.duplicated(), None, pd.Index(y).unique()
    for series in (task, unit) if period is not None else ():
        if series is not None and (index := pd.MultiIndex.from_arrays([task, series, period])).is_unique:
            before = index.get_indexer(pd.MultiIndex.from_arrays([task, series, period - 1]))  # type: ignore[operator]
            break
    for name, column in columns.select_dtypes(float).items():
        x = column.to_numpy()
        if before is not None and (both := (before >= 0) & ~np.isnan(x)).sum() > len(x) / 2:
            pair = Within([task[both]], np.ones(both.sum()))(np.column_stack([x[both], y[before[both]]]))
            if pair[:, 0] @ pair[:, 1] > LAGGED * np.linalg.norm(pair, axis=0).prod():
                return name, period
        if distinct.mean() > LAGGED and (outcomes.get_indexer(pd.Index(x)) >= 0).mean() > 0.5:
            found = rows[distinct].get_indexer(pd.MultiIndex.from_arrays([task, x]))
            earlier = np.where(found >= 0, np.flatnonzero(distinct)[found], -1)
            if ((depth := _depth(earlier)) > 0).mean() > 0.5:
                return name, depth if period is None else period
    return None, None


def _depth(earlier: Array) -> Array:
    """The number of rows before each, by pointer jumping; or 0 in a circle, as where partners hold each other's."""
    depth = 1 * (earlier >= 0)
    for _ in range(len(earlier).bit_length()):
        depth, earlier = depth + np.where(earlier >= 0, depth[earlier], 0), np.where(earlier >= 0, earlier[earlier], -1)
    return depth * (earlier < 0)


def needs_half_panels(name: object, model: Model, tasks: list[TaskData], notes: list[str], remarks: list[str]) -> bool:
    """Whether the half-panel jackknife is needed and can work. Says so either way."""
    levels = [task.levels[0] if task.levels else np.full(len(task.outcome), j) for j, task in enumerate(tasks)]
    cell, place = renumber(np.concatenate(levels)), np.concatenate([task.links.place for task in tasks])
    periods = len(np.unique(cell * (place.max() + 1) + place))
    needed = periods > SLIGHT * len(cell)  # the bias falls with the number of series that share a fixed effect
    linear = model.textbook == "least squares"
    opening = f"'{name}' is an earlier outcome, which biases a short series."
    if needed and linear and periods / (cell.max() + 1) >= 2 * FEWEST_IN_A_HALF:
        remarks.append(f"{opening} The half-panel jackknife corrects that.")
        return True
    if needed:
        why = f"that needs {2 * FEWEST_IN_A_HALF} periods" if linear else "this model cannot"
        notes.append(f"{opening} It is not corrected, since {why}. Take diff(), with lag(y, 2) as an instrument.")
    return False


def nests_of(frame: pd.DataFrame, task: Any, levels: Sequence[Any]) -> pd.DataFrame | None:
    """Each task's larger places, indexed by its name."""
    if not levels:
        return None
    code, names = in_order((frame := frame.dropna(subset=[task, *levels]))[task])
    places = frame[list(dict.fromkeys(levels))].groupby(code)
    for level, counts in places.nunique().items():
        if (counts > 1).any():
            raise DataError(
                f"Task {some(names[j] for j in counts.index[counts > 1])} lies in more than one '{level}'. A nest "
                "holds whole tasks: if their names recur from one nest to another, give each a name of its own."
            )
    return places.first().set_axis(pd.Index(names))
