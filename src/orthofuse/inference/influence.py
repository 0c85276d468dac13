"""How far a task's estimate rests on a handful of its rows."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from orthofuse.arrays import Array, sum_by
from orthofuse.errors import Inestimable
from orthofuse.inference.own import leverage, own_estimate
from orthofuse.inference.scores import ROW, Scores, minimise, row_gradients
from orthofuse.models.loss import Loss

HANDFUL = 3
# With normal treatment and noise, three of 200 rows hold a tenth of the variation and a quarter of the variance.
MOST_VARIATION, MOST_VARIANCE = 1 / 3, 2 / 3


@dataclass(frozen=True)
class Handful:
    """The rows that matter most for one term, and the shares that they hold."""

    rows: Array  # (HANDFUL,) their numbers in the table
    variation: Array  # (HANDFUL,) of the treatment, beyond the covariates
    variance: Array  # (HANDFUL,) of the estimate
    shift: float  # of the estimate, without them

    @property
    def fragile(self) -> bool:
        return bool(self.variation.sum() >= MOST_VARIATION or self.variance.sum() >= MOST_VARIANCE)


def handfuls(model: Loss, task: Scores, d: int) -> list[Handful]:
    own, found = own_estimate(model, task, d), []
    bread, (numbers, row) = np.linalg.inv(own.hessian), np.unique(task.links[ROW], return_inverse=True)
    if "lever" in task.rows:
        variation = sum_by(row, task.rows["lever"] * task.weight[:, None] @ bread) ** 2
    else:
        variation = np.tile(np.bincount(row, leverage(model, task, own.estimate, bread))[:, None], d)
    variance = sum_by(row, row_gradients(model, task, own.estimate) @ bread) ** 2
    variation, variance = (values / np.maximum(values.sum(0), 1e-300) for values in (variation, variance))
    for k in range(d):
        by_design, by_noise = (np.argsort(-values[:, k], kind="stable")[:HANDFUL] for values in (variation, variance))
        design_leads = variation[by_design, k].sum() / MOST_VARIATION >= variance[by_noise, k].sum() / MOST_VARIANCE
        top, shift = by_design if design_leads else by_noise, np.nan
        with suppress(Inestimable):
            shift = (minimise(model, task.take((row[:, None] != top).all(1)), d)[0] - own.estimate)[k]
        found.append(Handful(numbers[top], variation[top, k], variance[top, k], shift))
    return found
