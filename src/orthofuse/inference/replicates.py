"""Errors from a survey's replicate weights.

The nuisances are held fixed: the score is orthogonal, so refitting them would change nothing to first order.
"""

import numpy as np

from orthofuse.arrays import Array, scaled, sum_by
from orthofuse.inference.sandwich import Changes
from orthofuse.nuisance.scores import REPLICATE_SCALE, REPLICATES, Scores


def replicate_changes(scores: Scores, label: Array, gradients: Array, hessians: Array) -> tuple[Changes, Array]:
    """How the estimate of each label's tasks changes under each replicate, times the root of the survey's scale.

    One Newton step is taken from the rows' weighted derivatives, which for a quadratic loss is the replicate's own
    estimate. The second array (K, R) marks the replicates that leave an estimate no rows.
    """
    ratios, d = scores.rows[REPLICATES], gradients.shape[1]
    gradient = sum_by(label, np.array([(ratios[rows].T - 1) @ gradients[rows] for rows in scores.by.slices]))
    hessian = sum_by(label, np.array([np.tensordot(ratios[rows].T, hessians[rows], 1) for rows in scores.by.slices]))
    hessian[empty := np.linalg.slogdet(hessian)[0] <= 0] = np.eye(d)
    changes = np.linalg.solve(hessian, gradient[..., None]).reshape(-1, d)
    owner, replicate = np.indices(empty.shape).reshape(2, -1)
    changes = scaled(~empty.ravel() * np.sqrt(scores.diagnostics[REPLICATE_SCALE][0]), changes)
    return Changes(owner, 2 * replicate, changes, np.zeros((len(empty), d, d))), empty
