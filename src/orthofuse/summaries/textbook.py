"""The textbook's answers, to stand beside ours: least squares with a level for each task, and Mantel-Haenszel."""

from typing import NamedTuple

import numpy as np

from orthofuse.arrays import ROUNDING, SINGULAR, Array, in_ranges, outer, renumber, scaled, sum_by, times
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.task import FEWEST_TASKS, Task, TaskData, families, stack


class LeastSquares(NamedTuple):
    estimate: Array  # (d,)
    pulls: Array  # (m, d), how far each task moves it
    crossing: Array  # (d,), the variance that groups or periods add by recurring across tasks
    products: Array  # (m, d, d + 1), of the treatments with themselves and the response, beyond the covariates


def least_squares(tasks: list[Task]) -> LeastSquares | None:
    """Tasks with the same covariates share their slopes. It is left out where those would use up half of the rows."""
    m, d = len(tasks), tasks[0].rows.treatment.shape[1]
    if m < FEWEST_TASKS:
        return None
    products, parts = np.empty((m, d, d + 1)), []
    for members in families(tasks).values():
        rows = stack([tasks[j] for j in members])
        if rows.covariates.shape[1] > (len(rows.weight) - len(members)) / 2:
            return None
        left = _beyond_the_covariates(rows)
        products[members] = rows.by.sum(outer(left[:, :d], left))
        parts.append((left, np.array(members)[rows.by.task], rows.blocks))
    if (found := from_products(products)) is None:
        return None
    left, task, block = map(np.concatenate, zip(*parts, strict=True))
    moves = scaled(left @ np.append(-found.estimate, 1), left[:, :d]) @ np.linalg.inv(products[..., :d].sum(0))
    whole, apart = ((sum_by(renumber(codes), moves) ** 2).sum(0) for codes in (block, block * m + task))
    return found._replace(crossing=np.maximum(whole - apart, 0))


def from_products(products: Array) -> LeastSquares | None:
    """For tasks that share no groups or periods."""
    curvature, moment = products[..., :-1], products[..., -1]
    size = np.sqrt(np.diag(curvature.sum(0)))
    if not size.all() or np.linalg.eigvalsh((curvature.sum(0) - curvature) / np.outer(size, size)).min() < ROUNDING:
        return None
    estimate = np.linalg.solve(curvature.sum(0), moment.sum(0))
    pull = times(np.linalg.inv(curvature.sum(0) - curvature), moment - curvature @ estimate)
    return LeastSquares(estimate, pull, np.zeros(len(estimate)), products)


def _beyond_the_covariates(rows: TaskData) -> Array:
    """(N, d + 1): the treatments and the response, times the root of the weights."""
    within, root = Within(rows.cells, rows.weight), np.sqrt(rows.weight)[:, None]
    x, left = in_ranges(within(rows.covariates)) * root, within(np.column_stack([rows.treatment, rows.response])) * root
    return left - x @ np.linalg.lstsq(x.T @ x, x.T @ left, rcond=SINGULAR)[0]


def mantel_haenszel(tasks: list[Task]) -> Array | None:
    """Each arm's log ratio and Greenland and Robins's error, as (d, 2), where the rows are plain counts."""
    if any(t.rows.covariates.shape[1] or t.rows.levels or t.rows.extra or t.rows.replicates for t in tasks):
        return None
    rows, found = stack(tasks), []
    if not np.isin(rows.outcome, (0, 1)).all() or np.ptp(rows.weight) or np.bincount(rows.unit).max() > 1:
        return None
    flags = np.eye(rows.treatment.shape[1] + 1)[rows.arm]
    (controls, *sizes), (base, *counts) = rows.by.sum(flags).T, rows.by.sum(flags * rows.outcome[:, None]).T
    for size, events in zip(sizes, counts, strict=True):
        total = size + controls
        above, below = events @ (controls / total), base @ (size / total)
        if not above * below:
            return None
        variance = ((size * controls * (events + base) - events * base * total) / total**2).sum() / (above * below)
        found.append([np.log(above / below), np.sqrt(variance)])
    return np.array(found)
