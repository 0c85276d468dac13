"""Dhaene and Jochmans' half-panel jackknife, for the bias that a lagged outcome brings."""

from dataclasses import replace

import numpy as np
import pandas as pd

from orthofuse.arrays import ROUNDING, Array, in_ranges, outer, ratio, renumber, scaled, sum_by, times
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.scores import HALVES, Scores
from orthofuse.nuisance.task import Task, TaskData, families, stack
from orthofuse.study.dependence import FEWEST_IN_A_HALF


def jackknifed(tasks: list[Task], scores: Scores) -> Scores:
    """Each task's estimate moves by the gap between its linear one and the mean of those on its series' two halves.

    Halving doubles the bias, so that gap undoes it, to first order. It adds noise too, which the tasks show together.
    """
    shift, factor = np.zeros((len(tasks), tasks[0].rows.treatment.shape[1])), np.ones(len(tasks))
    for members in families(tasks).values():
        rows = stack([tasks[j] for j in members])
        cell, task = rows.cells[0], rows.by.task
        rank = pd.Series(rows.links.place).groupby(cell).rank(method="dense")
        rank, length = rank.to_numpy(), rank.groupby(cell).transform("max").to_numpy()
        whole, weights, residual = _slopes(rows, cell, task)
        gap, combined = np.zeros_like(whole), 2 * weights
        for rounded in (np.floor, np.ceil):  # an odd length is cut on both sides of its middle
            later = rank > rounded(length / 2)
            half = renumber(2 * task + later)
            slopes, each, _ = _slopes(rows, 2 * cell + later, half)
            usable = rows.by.min(
                (sum_by(half, each**2).min(1) > 0)[half] & (np.bincount(half) >= FEWEST_IN_A_HALF)[half]
            )
            gap += scaled(usable, whole - rows.by.mean(slopes[half])) / 2
            combined -= (
                np.where(usable[task, None], scaled(np.bincount(half)[half] / rows.by.counts[task], each), weights) / 2
            )
        variance = scaled(rows.by.mean(residual**2), rows.by.sum(weights**2))
        added = ratio(np.var(whole + gap, 0) - np.var(whole, 0), variance.mean(0))
        by_design = np.median(ratio(rows.by.sum(combined**2), rows.by.sum(weights**2), 1))
        shift[members], factor[members] = gap, max(1 + added.max(), by_design)
    moment = scores.rows["moment"] + times(scores.rows["curvature"], shift[scores.by.task])
    return replace(scores, rows=scores.rows | {"moment": moment}, diagnostics=scores.diagnostics | {HALVES: factor})


def _slopes(rows: TaskData, cell: Array, part: Array) -> tuple[Array, Array, Array]:
    """Each part's (K, d) beside covariates whose slopes all share, each row's (N, d) weight in them, and residuals."""
    within, root = Within([cell, *rows.cells[1:]], rows.weight), np.sqrt(rows.weight)
    t, y, x = (scaled(root, within(each)) for each in (rows.treatment, rows.response[:, None], rows.covariates))
    weights, rest = times(np.linalg.pinv(sum_by(part, outer(t, t)))[part], t), np.hstack([y, in_ranges(x)])
    slopes = np.stack([sum_by(part, scaled(column, weights)) for column in rest.T], 2)
    left = rest - (t[:, :, None] * slopes[part]).sum(1)
    shared = np.linalg.lstsq(left[:, 1:], left[:, 0], rcond=ROUNDING)[0]
    return slopes[..., 0] - slopes[..., 1:] @ shared, weights, left[:, 0] - left[:, 1:] @ shared
