"""How far a task's estimate rests on a few of its rows, and on there being no omitted confounder."""

from dataclasses import dataclass, replace

import numpy as np

from orthofuse.arrays import ROUNDING, Array, ByTask, inverse, ratio, scaled, sum_by, times, trace
from orthofuse.models.model import Model
from orthofuse.nuisance.scores import SMALL, Scores
from orthofuse.summaries.minimum import minimise, row_gradients, row_hessians
from orthofuse.summaries.own import own_estimates
from orthofuse.summaries.sandwich import influences_by_group

ROWS_NAMED = 3  # rows, which a reader can look up one by one
# With normal treatment and noise, three of 200 rows hold a tenth of the variation and a quarter of the variance.
MOST_VARIATION, MOST_VARIANCE = 1 / 3, 2 / 3


@dataclass(frozen=True)
class InfluentialRows:
    """For one term, the rows that matter most in each task, and the shares that they hold."""

    task: Array  # (H,), rising
    rows: Array  # (H,) their numbers in the table
    variation: Array  # (H,) of the treatment, beyond the covariates
    variance: Array  # (H,) of the estimate
    shift: Array  # (m,) of the estimate, without them

    @property
    def shares(self) -> tuple[Array, Array]:
        return np.bincount(self.task, self.variation), np.bincount(self.task, self.variance)

    @property
    def fragile(self) -> Array:
        return (self.shares[0] >= MOST_VARIATION) | (self.shares[1] >= MOST_VARIANCE)


def influential_rows(model: Model, scores: Scores, d: int) -> list[InfluentialRows]:
    own, links, found = own_estimates(model, scores, d), scores.links, []
    row, by = scores.by.cells(links.id)
    bread, numbers = inverse(own.hessian)[scores.by.task], np.empty(len(by.task), dtype=links.row.dtype)
    numbers[row] = links.row
    if "riesz" in scores.rows:
        variation = sum_by(row, times(bread, scaled(scores.weight, scores.rows["riesz"]))) ** 2
    else:
        variation = np.tile(np.bincount(row, trace(bread @ row_hessians(model, scores, own.estimate)))[:, None], d)
    variance = sum_by(row, times(bread, row_gradients(model, scores, own.estimate))) ** 2
    variation, variance = (ratio(values, by.sum(values)[by.task]) for values in (variation, variance))
    for k, (design, noise) in enumerate(zip(variation.T, variance.T, strict=True)):
        by_design, by_noise = _largest(design, by), _largest(noise, by)
        task = by.task[by_design]
        leads = np.bincount(task, design[by_design] / MOST_VARIATION - noise[by_noise] / MOST_VARIANCE) >= 0
        top = np.where(leads[task], by_design, by_noise)
        without, _, faults = minimise(model, replace(scores, weight=scores.weight * ~np.isin(row, top)), d)
        shift = np.where(faults == "", (without - own.estimate)[:, k], np.nan)
        found.append(InfluentialRows(task, numbers[top], design[top], noise[top], shift))
    return found


def _largest(values: Array, by: ByTask) -> Array:
    """The positions of each task's largest few, in falling order."""
    return np.lexsort((-values, by.task))[np.arange(len(values)) - by.starts[by.task] < ROWS_NAMED]


def exposure(model: Model, scores: Scores, d: int) -> Array | None:
    """(m, d, 3): their S = sigma nu, the most bias for each unit of a confounder's strength; then its variance and its
    covariance with the estimate, each over the estimate's variance. None, where the model has no such bounds.
    """
    own, by, found = own_estimates(model, scores, d), scores.by, []
    share = scores.weight / by.sum(scores.weight)[by.task]
    if not (parts := model.confounding(own.estimate, scores.rows, share, by)):
        return None
    residual, squares = parts
    influence = -times(inverse(own.hessian)[by.task], row_gradients(model, scores, own.estimate))
    sigma2 = by.sum(share * residual**2)
    if (small := scores.noted(SMALL, 0) == 1).any():  # their few residuals understate their noise, or show none
        sigma2 = np.where(small, np.average(own.dispersion, weights=np.maximum(own.units - d - 1, ROUNDING)), sigma2)
    for k in range(d):
        nu2 = np.maximum(by.sum(share * squares[:, k]), 0)
        most = np.sqrt(sigma2 * nu2)
        change = sigma2[by.task] * (squares[:, k] - nu2[by.task]) + nu2[by.task] * (residual**2 - sigma2[by.task])
        columns = np.column_stack([influence[:, k], ratio(share * change, 2 * most[by.task])])
        both = influences_by_group(scores.unit, scores.links, by.task, columns).variance
        found.append(np.column_stack([most, ratio(both[:, 1, ::-1], both[:, 0, :1] * ~small[:, None])]))
    return np.stack(found, 1)
