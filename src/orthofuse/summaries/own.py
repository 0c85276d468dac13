"""What each task says alone: its estimate, its variance, and how much of that variance its design explains."""

from dataclasses import dataclass, replace
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from orthofuse.arrays import (
    ROUNDING,
    Array,
    diagonal,
    inverse,
    orthonormal,
    outer,
    ratio,
    scaled,
    sum_by,
    times,
    trace,
)
from orthofuse.errors import Inestimable
from orthofuse.models.model import INFLATION, Model
from orthofuse.nuisance.scores import ABSORBED, ALONE, EVENTS, NOISELESS, SMALL, Scores
from orthofuse.nuisance.task import FEWEST_ROWS
from orthofuse.summaries.minimum import minimise, row_gradients, row_hessians
from orthofuse.summaries.sandwich import Hat, Influences, influences_by_group, replicate_influences, replicate_sums

SMALL_RIESZ = 0.01  # of a task's mean square; the score of a row with less shows little of the row's noise


@dataclass(frozen=True)
class OwnFit:
    estimate: Array  # (m, d)
    variance: Array  # (m, d, d), the plain sandwich; or CR2, where levels were fitted in sample
    hessian: Array  # (m, d, d), of the weighted sum of losses
    corrected: Array  # (m, d, d), CR2's variance
    by_group: Influences | None  # what that is made of, where tasks share groups or periods
    df: Array  # (m, d), and its degrees of freedom
    seen: Array  # (m,), the share of the variance that residuals can show: none, for an arm's only row
    by_rows: Array  # (m, d, d), the variance if every row had independent noise of size 1
    by_units: Array  # (m, d, d), and if a unit's rows had the same noise
    dispersion: Array  # (m,), the variance of the rows' noise
    kurtosis: Array  # (m, 2), of the units' noise; and of that noise as it bears on the estimate
    units: Array  # (m,), Kish's effective number of units
    unsteadiness: Array  # (m,), the Hessian's relative variance: about one over the concentration, for an instrument

    @property
    def shows_noise(self) -> Array:
        return (self.dispersion > 0) & (self.seen > 0)

    @property
    def whole(self) -> Array:
        """CR2's variance (m, d, d), if the units that are used up are as noisy as the task's others."""
        return ratio(self.corrected, self.seen[:, None, None])

    def inflated(self, factor: float) -> Self:
        names, each = ("variance", "corrected", "by_rows", "by_units"), np.full(len(self.seen), factor)
        by_group = self.by_group and self.by_group.scaled(each)
        return replace(self, by_group=by_group, **{name: factor * getattr(self, name) for name in names})


_FITS: WeakKeyDictionary[Scores, tuple[OwnFit, Array]] = WeakKeyDictionary()


def faults_of(model: Model, scores: Scores, d: int) -> Array:
    """Why each task has no estimate, or an empty text. It is worked out once for these scores, with the estimates."""
    if scores not in _FITS:
        _FITS[scores] = _own_estimates(model, scores, d)
    return _FITS[scores][1]


def own_estimates(model: Model, scores: Scores, d: int) -> OwnFit:
    if (failed := (faults := faults_of(model, scores, d)) != "").any():
        raise Inestimable(faults[failed.argmax()])
    return _FITS[scores][0]


def _own_estimates(model: Model, scores: Scores, d: int) -> tuple[OwnFit, Array]:
    by, task, alone = scores.by, scores.by.task, scores.noted(ALONE, 1) == 1
    theta, hessian, faults = minimise(model, scores, d)
    if (failed := faults != "").any():  # they are given rows that keep the arithmetic finite
        rows = {
            key: np.nan_to_num(v, posinf=0, neginf=0) if v.dtype.kind == "f" else v for key, v in scores.rows.items()
        }
        scores, theta = replace(scores, rows=rows), scaled(~failed, np.nan_to_num(theta))
    with np.errstate(over="ignore", invalid="ignore"):
        gradients, hessians = (each(model, scores, theta) for each in (row_gradients, row_hessians))
    gradients[failed[task]], hessians[failed[task]] = 0, 0
    # Sizes are measured against the Hessian, so that no term's units matter.
    root = np.linalg.cholesky(inverse(hessian))
    back, fitted, absorbed = root.transpose(0, 2, 1)[task], ~alone, np.where(alone, 1, scores.noted(ABSORBED, 1))
    score, share = times(back, gradients), back @ (hessians + hessians.transpose(0, 2, 1)) @ root[task] / 2
    # Of two ways of grouping, the one with fewer groups limits what is known of the variance.
    ways = (by.cells(codes) for codes in (scores.unit, scores.links.second) if codes is not None)
    unit, units = min(ways, key=lambda way: way[0].max())
    if "riesz" in scores.rows:
        whitened = times(back, scaled(2 * scores.weight, scores.rows["riesz"]))[..., None]
    else:  # a user's loss is taken to be like a likelihood, whose score varies as it bends
        whitened = scaled(scores.weight / np.sqrt(by.sum(scores.weight))[task], np.eye(d)[None])
    riesz, reach = root[task] @ whitened, (whitened**2).sum((1, 2))
    hat = _hat(scores, fitted[task], absorbed[task], riesz[..., 0], share, root[task], score)
    df, seen = hat.degrees_of_freedom(unit, units, sum_by(unit, (riesz**2).sum(2)), fitted)
    df = np.where(fitted[:, None], df / absorbed[:, None], np.maximum(df - d, 1))
    if scores.links.stratum is not None:
        df = np.minimum(df, max(len(np.unique(scores.unit)) - len(np.unique(scores.links.stratum)), 1))
    if survey := scores.replicates:
        plain, empty = replicate_influences(*replicate_sums(by, survey.ratios, gradients, hessians), survey.scale)
        changes, df, seen = plain, np.minimum(df, empty.shape[1] - 1), np.ceil(seen)
        for j in np.flatnonzero(empty.any(1) & ~failed):
            faults[j] = f"replicate {empty[j].argmax() + 1} leaves it no rows that bear on the effect"
    else:
        influence = times(root[task], score)
        plain, changes = (influences_by_group(scores.unit, scores.links, task, influence, each) for each in (None, hat))
    factor = 1.0 if survey else scores.factor
    variance = scaled(factor * np.ones(len(by)), np.where(fitted[:, None, None], changes.variance, plain.variance))
    # A task with no events, or with events only, passes: the other tasks say how noisy it is.
    silent = (np.sqrt(diagonal(variance)) < ROUNDING * np.abs(theta)).any(1) & (scores.noted(SMALL, 0) == 0)
    events = scores.noted(EVENTS, -1)
    silent &= np.where(alone, events < scores.n, (units.counts >= 2 * FEWEST_ROWS) & (events < 0))
    faults[silent & (faults == "")] = "its outcome shows no noise, so it has no standard error"
    for j in np.flatnonzero((units.counts <= d) & alone & ~failed):
        faults[j] = f"{units.counts[j]} independent rows or groups are too few for {d} terms"

    # A row's noise is its score over its Riesz representer.
    damped, carried = reach + SMALL_RIESZ * by.mean(reach)[task], np.bincount(unit, reach)
    changes = changes.scaled(factor := factor * np.where(alone, scores.noted(INFLATION, 1), 1))
    squares = (sum_by(unit, score) ** 2).sum(1)
    spare = np.maximum(1 - (d * absorbed + fitted) / scores.n, 0)
    dispersion = ratio(by.sum(ratio((score**2).sum(1), damped)), spare * by.sum(ratio(reach, damped)))
    dispersion[scores.noted(NOISELESS, 0) == 1] = 0  # such residuals hold only what other tasks predict for it
    by_rows, summed = by.sum(riesz @ riesz.transpose(0, 2, 1)), sum_by(unit, riesz)
    bend = sum_by(unit, trace(share) / d)
    return OwnFit(
        estimate=theta,
        variance=variance,
        hessian=hessian,
        corrected=changes.variance,
        by_group=changes if np.bincount(changes.group).max() > 1 else None,
        df=df,
        seen=seen.min(1),
        by_rows=scaled(factor, by_rows),
        by_units=scaled(factor, units.sum(summed @ summed.transpose(0, 2, 1))),
        dispersion=dispersion * (dispersion * diagonal(by_rows).max(1) > ROUNDING**2 * (theta**2).max(1)),
        kurtosis=np.column_stack(
            [
                ratio(units.sum(carried > 0), units.kish(ratio(squares, carried))),
                ratio(units.kish(carried), units.kish(squares)),
            ]
        ),
        units=1 + (units.kish(np.bincount(unit)) - 1) / absorbed,
        unsteadiness=units.sum((bend - units.mean(bend)[units.task]) ** 2),
    ), faults


def _hat(scores: Scores, fitted: Array, absorbed: Array, riesz: Array, share: Array, root: Array, score: Array) -> Hat:
    """In the rows that are `fitted`, that of a regression on the treatment and a level.

    Further levels are taken to be of one size, and so leave the treatment its leverage times their factor, `absorbed`.
    Elsewhere the nuisances are held out, and only the effect is fitted: Kauermann and Carroll's form, from each row's
    `share` of the Hessian.
    """
    parts = share, share @ root.transpose(0, 2, 1), score
    if not fitted.any():
        return Hat(*parts)
    basis = orthonormal(scores.by, scores.rows["treatment"], scores.weight)
    root_weight, residual = np.sqrt(scores.weight), scores.rows["residual"]
    taken = (basis * scores.by.sum(scaled(root_weight * residual, basis))[scores.by.task]).sum(1)
    basis[:, 1:] *= np.sqrt(absorbed)[:, None]
    hat = outer(basis, basis), outer(basis, riesz), scaled(ratio(taken, root_weight) - residual, basis)
    for whole, part in zip(hat, parts, strict=True):
        whole[~fitted] = np.pad(part[~fitted], [(0, more) for more in np.subtract(whole.shape, part.shape)])
    return Hat(*hat)
