"""What one task says alone: its estimate, its variance, and how much of that variance its design explains."""

from dataclasses import dataclass, replace

import numpy as np

from orthofuse.arrays import Array, kish, renumber, sum_by
from orthofuse.errors import Inestimable
from orthofuse.inference.grouping import Changes, changes_by_group
from orthofuse.inference.replicates import replicate_changes
from orthofuse.inference.scores import REPLICATES, SECOND, Scores, minimise, row_gradients
from orthofuse.models.loss import INFLATION, Loss


@dataclass(frozen=True)
class Own:
    estimate: Array  # (d,)
    variance: Array  # (d, d), the plain sandwich
    hessian: Array  # (d, d), of the weighted sum of losses
    changes: Changes  # the jackknife's, allowing for shared noise and poor overlap
    by_rows: Array  # (d, d), the variance if every row had independent noise of size 1
    by_units: Array  # (d, d), and if a unit's rows had the same noise
    dispersion: float  # the variance of the rows' noise
    kurtosis: float  # of the units' noise
    units: float  # Kish's effective number of units
    carrying: float  # and of those that carry the estimate's variance
    wobble: float  # the relative variance of the Hessian: about one over the concentration, for an instrument

    @property
    def jackknife(self) -> Array:
        """(d, d)."""
        return self.changes.variance


def leverage(model: Loss, scores: Scores, theta: Array, bread: Array) -> Array:
    """Each row's share (N,) of the Hessian whose inverse is `bread`."""
    d = len(theta)
    return scores.weight * (model.hessian(theta, scores.rows).reshape(-1, d * d) @ bread.ravel()) / d


def inflation(scores: Scores) -> float:
    """The model's own account of what the sandwich misses."""
    return scores.diagnostics.get(INFLATION, 1.0) * float(np.mean(scores.rows.get(INFLATION, 1.0)))


def own_estimate(model: Loss, scores: Scores, d: int) -> Own:
    """Computed once for these scores."""
    if "own" not in scores.memo:
        scores.memo["own"] = _own_estimate(model, scores, d)
    return scores.memo["own"]


def _own_estimate(model: Loss, scores: Scores, d: int) -> Own:
    # Of two ways of grouping, the one with fewer groups limits what is known of the variance.
    unit = min((renumber(codes) for codes in (scores.unit, scores.links.get(SECOND)) if codes is not None), key=np.max)
    theta, hessian = minimise(model, scores, d)
    bread, gradients = np.linalg.inv(hessian), row_gradients(model, scores, theta)
    influence = gradients @ bread * np.sqrt(scores.factor)
    survey = replicate_changes(model, [scores], np.ones(1), theta[None]) if REPLICATES in scores.rows else None
    variance = (survey or changes_by_group([scores], influence)).variance
    if unit.max() < d:
        raise Inestimable(f"{unit.max() + 1} independent rows or groups are too few for {d} terms")
    # A task without a single event has an estimate of zero, and passes: the other tasks say how noisy it is.
    if (np.sqrt(np.diag(variance)) < 1e-11 * np.abs(theta)).any():
        raise Inestimable("its outcome shows no noise, so it has no standard error")
    by_row = leverage(model, scores, theta, bread)
    share = np.bincount(unit, by_row)

    # Sizes are measured against the Hessian, so that no term's units matter.
    root = np.linalg.cholesky(bread)
    gradients = gradients @ root
    if "lever" in scores.rows:
        lever = 2 * scores.rows["lever"] * scores.weight[:, None] @ root
        reach, summed = (lever**2).sum(1), sum_by(unit, lever)
        by_rows, by_units = (root @ values.T @ values @ root.T for values in (lever, summed))
    else:  # a user's loss is taken to be like a likelihood, whose score varies as its Hessian says
        reach, summed = d * scores.weight**2 / scores.weight.sum(), np.bincount(unit, scores.weight)
        by_rows, by_units = (bread * (values @ values) / values.sum() for values in (scores.weight, summed))
    noise = (gradients**2).sum(1)[reach > 0] / reach[reach > 0]
    carried = np.bincount(unit, reach)
    unit_noise = (sum_by(unit, gradients) ** 2).sum(1)[carried > 0] / carried[carried > 0]
    factor, most = inflation(scores), np.inf if survey is None else len(survey.group)
    if survey is None:
        changes = changes_by_group([scores], np.sqrt(factor) * influence, by_row)
    else:
        changes = replace(survey, values=np.sqrt(factor) * survey.values)
    return Own(
        estimate=theta,
        variance=variance,
        hessian=hessian,
        changes=changes,
        by_rows=factor * scores.factor * by_rows,
        by_units=factor * scores.factor * by_units,
        dispersion=float(noise.mean()),
        kurtosis=len(unit_noise) / kish(unit_noise) if unit_noise.any() else np.nan,
        units=kish(np.bincount(unit)),
        carrying=min(kish(carried), most),
        wobble=float(len(share) * share.var()),
    )
