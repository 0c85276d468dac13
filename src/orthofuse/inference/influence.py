"""How far a task's estimate rests on a handful of its rows."""

from dataclasses import dataclass, replace

import numpy as np

from orthofuse.arrays import Array, ByTask, inverse, ratio, scaled, sum_by, times, trace
from orthofuse.inference.minimum import minimise, row_gradients, row_hessians
from orthofuse.inference.own import own_estimates
from orthofuse.models.loss import Loss
from orthofuse.nuisance.scores import PERSON, ROW, Scores

HANDFUL = 3  # rows, which a reader can look up one by one
# With normal treatment and noise, three of 200 rows hold a tenth of the variation and a quarter of the variance.
MOST_VARIATION, MOST_VARIANCE = 1 / 3, 2 / 3


@dataclass(frozen=True)
class Handfuls:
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


def handfuls(model: Loss, scores: Scores, d: int) -> list[Handfuls]:
    own, (row, by), found = (
        own_estimates(model, scores, d),
        scores.by.cells(scores.links.get(PERSON, scores.links[ROW])),
        [],
    )
    bread, numbers = inverse(own.hessian)[scores.by.task], np.empty(len(by.task), dtype=scores.links[ROW].dtype)
    numbers[row] = scores.links[ROW]
    if "lever" in scores.rows:
        variation = sum_by(row, times(bread, scaled(scores.weight, scores.rows["lever"]))) ** 2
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
        found.append(Handfuls(task, numbers[top], design[top], noise[top], shift))
    return found


def _largest(values: Array, by: ByTask) -> Array:
    """The positions of each task's handful, the largest first."""
    return np.lexsort((-values, by.task))[np.arange(len(values)) - by.starts[by.task] < HANDFUL]
