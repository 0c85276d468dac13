"""The errors of clusters' pooled estimates, taking the clusters as known."""

import numpy as np

from orthofuse.arrays import Array, diagonal, inverse, ratio, scaled, sum_by, times
from orthofuse.errors import Inestimable
from orthofuse.inference.estimates import Estimates, student
from orthofuse.inference.minimum import row_gradients, row_hessians
from orthofuse.inference.replicates import replicate_changes
from orthofuse.inference.sandwich import changes_by_group
from orthofuse.models.loss import Loss
from orthofuse.nuisance.scores import REPLICATES, Scores


def pooled_variance(model: Loss, scores: Scores, scale: Array, theta: Array, label: Array) -> Array:
    """The paper's Psi^-1 Omega Psi^-1 (K, d, d), for the losses as scaled, at the fused estimates (m, d).

    Gradients are summed within a unit before they are squared, also where the unit's rows lie in several tasks.
    A survey's replicate weights replace that.
    """
    task = scores.by.task
    gradients, hessians = (scaled(scale[task], each(model, scores, theta)) for each in (row_gradients, row_hessians))
    if REPLICATES in scores.rows:
        changes, empty = replicate_changes(scores, label, gradients, hessians)
        if empty.any():
            raise Inestimable(f"replicate {empty.any(0).argmax() + 1} leaves a cluster no rows that bear on the effect")
        return changes.variance
    hessian = sum_by(label[task], hessians)
    bread = inverse((hessian + hessian.transpose(0, 2, 1)) / 2)[label[task]]
    return changes_by_group(scores, label[task], scaled(np.sqrt(scores.factor)[task], times(bread, gradients))).variance


def combined_variance(own: Estimates, weight: Array, label: Array) -> Array:
    """(K, d), of the means by (m, d, d) weights, widened for Satterthwaite's degrees of freedom.

    A small cluster's sandwich is too small just when an arm lacks its share of rare outcomes, and is nil without any.
    The moderated variances then stand in.
    """
    share = inverse(sum_by(label, weight))[label] @ weight
    sandwich, moderated = (diagonal(share @ each @ share.transpose(0, 2, 1)) for each in (own.sandwich, own.separate))
    df = ratio(
        np.ones(1), sum_by(label, scaled(1 / own.df, (moderated / sum_by(label, moderated)[label]) ** 2)), np.inf
    )
    shocks = (sum_by(label, share @ own.loadings) ** 2).sum(2)
    return (np.maximum(sum_by(label, sandwich), sum_by(label, moderated)) + shocks) * student(
        np.minimum(df, own.shared_df)
    )
