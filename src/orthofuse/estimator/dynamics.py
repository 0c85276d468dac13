"""A lagged outcome beside a fixed effect biases a short series (Nickell). Dhaene and Jochmans' half-panel jackknife."""

from dataclasses import replace

import numpy as np
import pandas as pd

from orthofuse.arrays import ROUNDING, Array, in_ranges, outer, ratio, renumber, scaled, sum_by, times
from orthofuse.models.loss import Quadratic
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.scores import HALVES, PLACE, Scores
from orthofuse.nuisance.sharing import families
from orthofuse.nuisance.task import TaskData, stack

LAGGED = 0.99  # the correlation with the last outcome, from which a column is taken to be that, in any units
SERIES_A_LEVEL = 10  # that share one fixed effect, from which its bias is a tenth, and left alone
FEWEST_IN_A_HALF = 4  # rows, without which a slope beside a level has no variance


def lagged_outcome(
    columns: pd.DataFrame, y: Array, task: Array, unit: Array | None, period: Array | None
) -> tuple[object, Array | None]:
    """The name of a column that holds an earlier outcome, and each row's place in its series; or None twice.

    Where the periods are not given, a continuous outcome shows them: each row's value names the row before it.
    """
    rows = pd.MultiIndex.from_arrays([task, y])
    distinct, before = ~rows.duplicated(), None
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
        if distinct.mean() > LAGGED and np.isin(x[:100], y).mean() > 0.5:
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


def in_halves(name: object, model: object, tasks: list[TaskData], notes: list[str], remarks: list[str]) -> None:
    """Leaves the rows' places in their links only where the jackknife is needed and can work, and says which."""
    levels = [task.levels[0] if task.levels else np.full(len(task.outcome), j) for j, task in enumerate(tasks)]
    cell, place = renumber(np.concatenate(levels)), np.concatenate([task.links[PLACE] for task in tasks])
    periods = len(np.unique(cell * (place.max() + 1) + place))
    needed = len(cell) < SERIES_A_LEVEL * periods
    linear = isinstance(model, Quadratic) and model.has_least_squares_rival(tasks[0])
    opening = f"'{name}' is an earlier outcome, which biases a short series."
    if needed and linear and periods / (cell.max() + 1) >= 2 * FEWEST_IN_A_HALF:
        remarks.append(f"{opening} The half-panel jackknife corrects that.")
        return
    if needed:
        why = f"that needs {2 * FEWEST_IN_A_HALF} periods" if linear else "this model cannot"
        notes.append(f"{opening} It is not corrected, since {why}. Take diff(), with lag(y, 2) as an instrument.")
    for task in tasks:
        del task.links[PLACE]


def jackknifed(tasks: list[TaskData], scores: Scores) -> Scores:
    """Each task's estimate moves by the gap between its linear one and the mean of those on its series' two halves.

    Halving doubles the bias, so that gap undoes it, to first order. It adds noise too, which the tasks show together.
    """
    if PLACE not in tasks[0].links:
        return scores
    shift, factor = np.zeros((len(tasks), tasks[0].treatment.shape[1])), np.ones(len(tasks))
    for members in families(tasks).values():
        rows = stack([tasks[j] for j in members])
        cell, task = rows.cells[0], rows.by.task
        rank = pd.Series(rows.links[PLACE]).groupby(cell).rank(method="dense")
        rank, length = rank.to_numpy(), rank.groupby(cell).transform("max").to_numpy()
        whole, lever, residual = _slopes(rows, cell, task)
        gap, levers = np.zeros_like(whole), 2 * lever
        for rounded in (np.floor, np.ceil):  # an odd length is cut on both sides of its middle
            later = rank > rounded(length / 2)
            half = renumber(2 * task + later)
            slopes, each, _ = _slopes(rows, 2 * cell + later, half)
            usable = rows.by.min(
                (sum_by(half, each**2).min(1) > 0)[half] & (np.bincount(half) >= FEWEST_IN_A_HALF)[half]
            )
            gap += scaled(usable, whole - rows.by.mean(slopes[half])) / 2
            levers -= (
                np.where(usable[task, None], scaled(np.bincount(half)[half] / rows.by.counts[task], each), lever) / 2
            )
        variance = scaled(rows.by.mean(residual**2), rows.by.sum(lever**2))
        added = ratio(np.var(whole + gap, 0) - np.var(whole, 0), variance.mean(0))
        by_design = np.median(ratio(rows.by.sum(levers**2), rows.by.sum(lever**2), 1))
        shift[members], factor[members] = gap, max(1 + added.max(), by_design)
    moment = scores.rows["moment"] + times(scores.rows["curvature"], shift[scores.by.task])
    return replace(scores, rows=scores.rows | {"moment": moment}, diagnostics=scores.diagnostics | {HALVES: factor})


def _slopes(rows: TaskData, cell: Array, part: Array) -> tuple[Array, Array, Array]:
    """Each part's (K, d) beside covariates whose slopes all share, each row's (N, d) weight in them, and residuals."""
    within, root = Within([cell, *rows.cells[1:]], rows.weight), np.sqrt(rows.weight)
    t, y, x = (scaled(root, within(each)) for each in (rows.treatment, rows.response[:, None], rows.covariates))
    lever, rest = times(np.linalg.pinv(sum_by(part, outer(t, t)))[part], t), np.hstack([y, in_ranges(x)])
    slopes = np.stack([sum_by(part, scaled(column, lever)) for column in rest.T], 2)
    left = rest - (t[:, :, None] * slopes[part]).sum(1)
    shared = np.linalg.lstsq(left[:, 1:], left[:, 0], rcond=ROUNDING)[0]
    return slopes[..., 0] - slopes[..., 1:] @ shared, lever, left[:, 0] - left[:, 1:] @ shared
