"""The pooled sandwich of the paper's normality theorem, and its correction for small samples."""

import numpy as np

from orthofuse.arrays import Array, inverse, scaled, sum_by, times
from orthofuse.errors import Inestimable
from orthofuse.inference.grouping import changes_by_group
from orthofuse.inference.minimum import row_gradients, row_hessians
from orthofuse.inference.own import inflation, leverage_of
from orthofuse.inference.replicates import replicate_changes
from orthofuse.models.loss import Loss
from orthofuse.nuisance.scores import REPLICATES, Scores


def pooled_variance(
    model: Loss, scores: Scores, scale: Array, theta: Array, label: Array, corrected: bool = False
) -> Array:
    """Each cluster's Psi^-1 Omega Psi^-1 (K, d, d), for the losses as scaled, at the fused estimates (m, d).

    Gradients are summed within a unit before they are squared, also where the unit's rows lie in several tasks.
    If `corrected`, this is HC2, widened for its degrees of freedom. A survey's replicate weights replace both.
    """
    task = scores.by.task
    gradients, hessians = (scaled(scale[task], each(model, scores, theta)) for each in (row_gradients, row_hessians))
    if REPLICATES in scores.rows:
        changes, empty = replicate_changes(scores, label, gradients, hessians)
        if empty.any():
            raise Inestimable(f"replicate {empty.any(0).argmax() + 1} leaves a cluster no rows that bear on the effect")
    else:
        hessian = sum_by(label[task], hessians)
        bread = inverse((hessian + hessian.transpose(0, 2, 1)) / 2)[label[task]]
        factor = scores.factor * (inflation(scores) if corrected else 1)
        influence = scaled(np.sqrt(factor)[task], times(bread, gradients))
        changes = changes_by_group(
            scores, label[task], influence, leverage_of(scores, hessians, bread) if corrected else None
        )
    return changes.widened if corrected else changes.variance
