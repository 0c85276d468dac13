"""The pooled sandwich of the paper's normality theorem."""

import numpy as np

from orthofuse.arrays import Array, inverse, members, renumber, sum_by
from orthofuse.inference.scores import Scores, expand, row_gradients
from orthofuse.models.loss import Loss


def sandwich(hessian: Array, meat: Array) -> Array:
    """Psi^-1 Omega Psi^-1, for stacks (K, d, d)."""
    bread = inverse(hessian)
    return bread @ meat @ bread


def pooled_variance(model: Loss, tasks: list[Scores], scale: Array, theta: Array, label: Array) -> Array:
    """Each cluster's variance (K, d, d), for the losses as scaled, at the fused estimates (m, d).

    Gradients are summed within a unit before they are squared, also where the unit's rows lie in several tasks.
    """
    hessian = np.array([expand(model, task, at)[2] for task, at in zip(tasks, theta, strict=True)])
    meat = []
    for cluster in members(label):
        gradients = np.vstack([scale[j] * row_gradients(model, tasks[j], theta[j]) for j in cluster])
        by_unit = sum_by(renumber(np.concatenate([tasks[j].unit for j in cluster])), gradients)
        meat.append(by_unit.T @ by_unit)
    return sandwich(sum_by(label, scale[:, None, None] * hessian), np.array(meat))
