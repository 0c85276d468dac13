"""What each task says alone: its estimate, its variance, and how much of that variance its design explains."""

from dataclasses import dataclass, replace

import numpy as np

from orthofuse.arrays import Array, ByTask, diagonal, inverse, outer, ratio, scaled, sum_by, times
from orthofuse.errors import Inestimable
from orthofuse.inference.grouping import MOST_LEVERAGE, Changes, Leverage, changes_by_group
from orthofuse.inference.minimum import minimise, row_gradients, row_hessians
from orthofuse.inference.replicates import replicate_changes
from orthofuse.models.loss import INFLATION, SPENT, Loss
from orthofuse.nuisance.scores import ABSORBED, ALONE, REPLICATES, SECOND, SMALL, Scores

SLIGHT_LEVER = 0.01  # of a task's mean square; the score of a row with less shows little of the row's noise
ALL = 0.999  # a share that leaves next to nothing
NOISE_SHOWS = 20  # rows or groups, which do not all lie on a line by chance


@dataclass(frozen=True)
class Own:
    estimate: Array  # (m, d)
    variance: Array  # (m, d, d), the plain sandwich; or HC2, where levels were fitted in sample
    hessian: Array  # (m, d, d), of the weighted sum of losses
    changes: Changes  # HC2's, allowing for shared noise and poor overlap
    unseen: Array  # (m,), the share of the design's variance that lies in units which the fit has used up
    by_rows: Array  # (m, d, d), the variance if every row had independent noise of size 1
    by_units: Array  # (m, d, d), and if a unit's rows had the same noise
    dispersion: Array  # (m,), the variance of the rows' noise
    kurtosis: Array  # (m,), of the units' noise
    units: Array  # (m,), Kish's effective number of units
    carrying: Array  # (m,), and of those that carry the estimate's variance
    fitted: Array  # (m,), how many units' worth of noise the fit has taken
    unsteadiness: Array  # (m,), the Hessian's relative variance: about one over the concentration, for an instrument
    faults: Array  # (m,), why a task has no estimate, or an empty text

    @property
    def shows_noise(self) -> Array:
        return (self.dispersion > 0) & (self.unseen < ALL)

    @property
    def whole(self) -> Array:
        """HC2's variance (m, d, d), if the units that are used up are as noisy as the task's others."""
        return scaled(ratio(self.unseen < ALL, 1 - self.unseen), self.changes.variance)


def inflation(scores: Scores) -> Array:
    """The model's own account (m,) of what the sandwich misses."""
    by_row = scores.by.mean(scores.rows[INFLATION]) if INFLATION in scores.rows else 1.0
    return scores.noted(INFLATION, 1.0) * by_row


def leverage_of(scores: Scores, hessians: Array, bread: Array) -> Leverage:
    """From the rows' weighted (N, d, d) Hessians, and the inverse of the sum that each belongs to."""
    if SPENT not in scores.rows:
        return Leverage(bread @ hessians)
    lever = times(np.linalg.cholesky(bread).transpose(0, 2, 1), scaled(scores.weight, scores.rows["lever"]))
    return Leverage(bread @ hessians, scores.rows[SPENT] / scores.repeats, lever)


def faults_of(model: Loss, scores: Scores, d: int) -> Array:
    """Computed once for these scores, with their estimates."""
    if "own" not in scores.memo:
        scores.memo["own"] = _own_estimates(model, scores, d)
    return scores.memo["own"].faults


def own_estimates(model: Loss, scores: Scores, d: int) -> Own:
    if (failed := (faults := faults_of(model, scores, d)) != "").any():
        raise Inestimable(faults[failed.argmax()])
    return scores.memo["own"]


def _own_estimates(model: Loss, scores: Scores, d: int) -> Own:
    by, task, everyone = scores.by, scores.by.task, np.arange(len(scores.names))
    theta, hessian, faults = minimise(model, scores, d)
    if (failed := faults != "").any():  # they are given rows that keep the arithmetic finite
        rows = {
            key: np.nan_to_num(v, posinf=0, neginf=0) if v.dtype.kind == "f" else v for key, v in scores.rows.items()
        }
        scores, theta = replace(scores, rows=rows), scaled(~failed, np.nan_to_num(theta))
    with np.errstate(over="ignore", invalid="ignore"):
        gradients, hessians = (each(model, scores, theta) for each in (row_gradients, row_hessians))
    gradients[failed[task]], hessians[failed[task]] = 0, 0
    bread, factor = inverse(hessian), inflation(scores)
    influence = scaled(np.sqrt(scores.factor)[task], times(bread[task], gradients))
    leverage = leverage_of(scores, hessians, bread[task])
    # Of two ways of grouping, the one with fewer groups limits what is known of the variance.
    ways = (by.cells(codes) for codes in (scores.unit, scores.links.get(SECOND)) if codes is not None)
    unit, units = min(ways, key=lambda way: way[0].max())
    taken, most = leverage.of(unit), np.inf
    if REPLICATES in scores.rows:
        changes, empty = replicate_changes(scores, everyone, gradients, hessians)
        variance, most = changes.variance, empty.shape[1]
        for j in np.flatnonzero(empty.any(1) & ~failed):
            faults[j] = f"replicate {empty[j].argmax() + 1} leaves it no rows that bear on the effect"
    else:
        changes, plain = changes_by_group(scores, task, influence, leverage), changes_by_group(scores, task, influence)
        in_sample = (scores.noted(ALONE, 1) == 0) & (scores.noted(ABSORBED, 0) == 0)
        variance = np.where(in_sample[:, None, None], changes.variance, plain.variance)
    # A task without a single event has an estimate of zero, and passes: the other tasks say how noisy it is.
    silent = (np.sqrt(diagonal(variance)) < 1e-11 * np.abs(theta)).any(1) & (scores.noted(SMALL, 0) == 0)
    silent &= (scores.noted(ALONE, 1) == 1) | (units.counts >= NOISE_SHOWS)
    faults[silent & (faults == "")] = "its outcome shows no noise, so it has no standard error"
    for j in np.flatnonzero((units.counts <= d) & (scores.noted(ALONE, 1) == 1) & ~failed):
        faults[j] = f"{units.counts[j]} independent rows or groups are too few for {d} terms"

    # Sizes are measured against the Hessian, so that no term's units matter.
    root = np.linalg.cholesky(bread)
    gradients = times(root.transpose(0, 2, 1)[task], gradients)
    reach, by_rows, by_units = _design(scores, root, unit, units, d)
    carried, squares = np.bincount(unit, reach), (gradients**2).sum(1)
    lost = units.sum(carried * (taken > MOST_LEVERAGE)) * (REPLICATES not in scores.rows)
    # A row's noise is its score over its lever, and the fit has taken a part of it.
    kept = 1 - np.clip(scores.repeats * leverage.of(np.arange(len(task))), 0, 1)
    damped = (reach + SLIGHT_LEVER * by.mean(reach)[task]) * (kept > 1 - MOST_LEVERAGE)
    dispersion = ratio(by.sum(ratio(squares, damped)), by.sum(ratio(reach * kept, damped)))
    unit_noise = ratio((sum_by(unit, gradients) ** 2).sum(1), carried)
    share = np.bincount(unit, np.trace(leverage.effect, axis1=1, axis2=2) / d)
    return Own(
        estimate=theta,
        variance=variance,
        hessian=hessian,
        changes=replace(changes, values=scaled(np.sqrt(factor)[changes.owner], changes.values)),
        unseen=ratio(lost, units.sum(carried)),
        by_rows=scaled(factor * scores.factor, by_rows),
        by_units=scaled(factor * scores.factor, by_units),
        dispersion=dispersion * (dispersion * diagonal(by_rows).max(1) > 1e-22 * (theta**2).max(1)),
        kurtosis=ratio(units.sum(carried > 0), units.kish(unit_noise), np.nan),
        units=units.kish(np.bincount(unit)),
        carrying=np.minimum(units.kish(carried), most),
        fitted=np.minimum(units.sum(taken) + scores.noted(ALONE, 1), 1 + d),
        unsteadiness=units.sum((share - units.mean(share)[units.task]) ** 2),
        faults=faults,
    )


def _design(scores: Scores, root: Array, unit: Array, units: ByTask, d: int) -> tuple[Array, Array, Array]:
    """Each row's squared lever (N,), and the variances `by_rows` and `by_units`. `root` is that of the bread."""
    by, weight, back = scores.by, scores.weight, root.transpose(0, 2, 1)
    if "lever" not in scores.rows:  # a user's loss is taken to be like a likelihood, whose score varies as it bends
        rows, summed = by.sum(weight**2), units.sum(np.bincount(unit, weight) ** 2)
        total = by.sum(weight)
        return d * weight**2 / total[by.task], scaled(rows / total, root @ back), scaled(summed / total, root @ back)
    lever = times(back[by.task], scaled(2 * weight, scores.rows["lever"]))
    summed = sum_by(unit, lever)
    return (lever**2).sum(1), root @ by.sum(outer(lever, lever)) @ back, root @ units.sum(outer(summed, summed)) @ back
