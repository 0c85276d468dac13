"""Errors from a survey's replicate weights.

The nuisances are held fixed: the score is orthogonal, so refitting them would change nothing to first order.
"""

import numpy as np

from orthofuse.arrays import Array
from orthofuse.errors import Inestimable
from orthofuse.inference.grouping import Changes
from orthofuse.inference.scores import REPLICATE_SCALE, REPLICATES, Scores, row_gradients
from orthofuse.models.loss import Loss


def replicate_changes(model: Loss, tasks: list[Scores], scale: Array, theta: Array) -> Changes:
    """How the tasks' common estimate changes under each replicate, times the root of the survey's scale.

    `scale` (m,) is the factor on each task's loss, and `theta` (m, d) its estimate. One Newton step is taken, which
    for a quadratic loss is the replicate's own estimate.
    """
    d, count = theta.shape[1], tasks[0].rows[REPLICATES].shape[1]
    gradient, hessian = np.zeros((count, d)), np.zeros((count, d, d))
    for task, factor, at in zip(tasks, scale, theta, strict=True):
        ratios, bends = task.rows[REPLICATES].T, model.hessian(at, task.rows).reshape(-1, d * d)
        gradient += factor * (ratios - 1) @ row_gradients(model, task, at)
        hessian += factor * ((ratios * task.weight) @ bends).reshape(count, d, d)
    if (empty := np.linalg.slogdet(hessian)[0] <= 0).any():
        raise Inestimable(f"replicate {empty.argmax() + 1} leaves it no rows that bear on the effect")
    changes = np.linalg.solve(hessian, gradient[..., None])[..., 0] * np.sqrt(tasks[0].diagnostics[REPLICATE_SCALE])
    return Changes(2 * np.arange(count), changes, np.zeros((d, d)))
