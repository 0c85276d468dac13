"""The pooled sandwich of the paper's normality theorem, and its correction for small samples."""

import numpy as np

from orthofuse.arrays import Array, inverse, members, sum_by
from orthofuse.inference.grouping import changes_by_group
from orthofuse.inference.own import inflation, leverage
from orthofuse.inference.replicates import replicate_changes
from orthofuse.inference.scores import REPLICATES, Scores, expand, row_gradients
from orthofuse.models.loss import Loss


def pooled_variance(
    model: Loss, tasks: list[Scores], scale: Array, theta: Array, label: Array, corrected: bool = False
) -> Array:
    """Each cluster's Psi^-1 Omega Psi^-1 (K, d, d), for the losses as scaled, at the fused estimates (m, d).

    Gradients are summed within a unit before they are squared, also where the unit's rows lie in several tasks.
    If `corrected`, this is the jackknife over units, widened for its degrees of freedom. A survey's replicate weights
    take the place of both.
    """
    hessian = np.array([expand(model, task, at)[2] for task, at in zip(tasks, theta, strict=True)])
    variances = []
    for cluster, bread in zip(members(label), inverse(sum_by(label, scale[:, None, None] * hessian)), strict=True):
        parts, influence = [tasks[j] for j in cluster], []
        if REPLICATES in parts[0].rows:
            survey = replicate_changes(model, parts, scale[cluster], theta[cluster])
            variances.append(survey.widened if corrected else survey.variance)
            continue
        for j, task in zip(cluster, parts, strict=True):
            factor = task.factor * (inflation(task) if corrected else 1)
            influence.append(scale[j] * np.sqrt(factor) * row_gradients(model, task, theta[j]) @ bread)
        if corrected:
            share = np.concatenate([scale[j] * leverage(model, tasks[j], theta[j], bread) for j in cluster])
            variances.append(changes_by_group(parts, np.vstack(influence), share).widened)
        else:
            variances.append(changes_by_group(parts, np.vstack(influence)).variance)
    return np.array(variances)
