"""The textbook's answer, to stand beside ours: least squares with linear covariates and a level for each task."""

import numpy as np

from orthofuse.arrays import ROUNDING, Array, in_ranges, outer, renumber, scaled, sum_by, times
from orthofuse.models.loss import Quadratic
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.scores import CROSSING, LEAST_SQUARES, PULL, Scores
from orthofuse.nuisance.scoring import Plan
from orthofuse.nuisance.sharing import FEWEST_TASKS, families
from orthofuse.nuisance.task import TaskData, stack

MOST_COLUMNS = 2000  # a limit on the work


def with_least_squares(plan: Plan, tasks: list[TaskData], scores: Scores) -> Scores:
    """Tasks with the same covariates share their slopes. It is left out where those would use up half of the rows."""
    model, m, d = plan.model, len(tasks), tasks[0].treatment.shape[1]
    if m < FEWEST_TASKS or not (isinstance(model, Quadratic) and model.has_least_squares_rival(tasks[0])):
        return scores
    products, parts = np.empty((m, d, d + 1)), []
    for members in families(tasks).values():
        rows = stack([tasks[j] for j in members])
        if rows.covariates.shape[1] > min(MOST_COLUMNS, (len(rows.weight) - len(members)) / 2):
            return scores
        left = _beyond_the_covariates(rows)
        products[members] = rows.by.sum(outer(left[:, :d], left))
        parts.append((left, np.array(members)[rows.by.task], rows.blocks))
    curvature, moment = products[..., :d], products[..., d]
    size = np.sqrt(np.diag(curvature.sum(0)))
    if not size.all() or np.linalg.eigvalsh((curvature.sum(0) - curvature) / np.outer(size, size)).min() < ROUNDING:
        return scores
    estimate = np.linalg.solve(curvature.sum(0), moment.sum(0))
    pull = times(np.linalg.inv(curvature.sum(0) - curvature), moment - curvature @ estimate)
    found = {f"{LEAST_SQUARES}{k}": np.full(m, estimate[k]) for k in range(d)}
    left, task, block = map(np.concatenate, zip(*parts, strict=True))
    moves = scaled(left @ np.append(-estimate, 1), left[:, :d]) @ np.linalg.inv(curvature.sum(0))
    whole, apart = ((sum_by(renumber(codes), moves) ** 2).sum(0) for codes in (block, block * m + task))
    found |= {f"{CROSSING}{k}": np.full(m, max(whole[k] - apart[k], 0)) for k in range(d)}
    return scores.noting(found | {f"{PULL}{k}": pull[:, k] for k in range(d)})


def _beyond_the_covariates(rows: TaskData) -> Array:
    """(N, d + 1): the treatments and the response, times the root of the weights."""
    within, root = Within(rows.cells, rows.weight), np.sqrt(rows.weight)[:, None]
    x, left = in_ranges(within(rows.covariates)) * root, within(np.column_stack([rows.treatment, rows.response])) * root
    return left - x @ np.linalg.lstsq(x.T @ x, x.T @ left, rcond=1e-12)[0]
