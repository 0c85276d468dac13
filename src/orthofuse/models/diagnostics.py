"""What a model records of each task beside its scores: a plug-in pilot, overlap, and what the sandwich misses."""

import numpy as np

from orthofuse.arrays import Array, kish, ratio, renumber, scaled, sum_by, times
from orthofuse.models.model import CLIP, INFLATION
from orthofuse.nuisance.crossfit import Predictions
from orthofuse.nuisance.task import FEW_COLUMNS, FEWEST_A_COLUMN, TaskData

MOST_INFLATION = 10  # beyond this the ratio only reflects where the propensities were clipped


def roots(crossfit: Predictions, weight: Array, curvature: Array, moment: Array) -> Array:
    """Each task's (m, d), for the score moment - curvature theta; zero where there is none."""
    curvature, moment = (crossfit.by.sum(scaled(weight * crossfit.evaluated, each)) for each in (curvature, moment))
    return times(np.linalg.pinv(curvature), moment)


def note_plugin(crossfit: Predictions, weight: Array, curvature: Array, moment: Array) -> None:
    """Records the root of a non-orthogonal score, for use as a pilot."""
    estimates = roots(crossfit, weight, curvature, moment)
    crossfit.diagnostics.update({f"plugin {k}": values for k, values in enumerate(estimates.T)})


def note_shared_noise(crossfit: Predictions, task: TaskData) -> None:
    """Records how much the sandwich understates the variance of a product of cross-fitted residuals.

    Each row's noise also enters the other folds' predictions. For least squares on k columns that adds about
    2 k / (n - k) to the variance, which matters only in tasks of a few dozen rows or groups with their own models.
    """
    crossfit.diagnostics[INFLATION] = 1.0
    if crossfit.alone and crossfit.evaluated.all():
        n = kish(sum_by(renumber(task.unit), task.weight))
        k = min(task.covariates.shape[1] + 1, FEW_COLUMNS + 1, n / FEWEST_A_COLUMN)
        crossfit.diagnostics[INFLATION] = 1 + 2 * k / (n - k)


def note_overlap(crossfit: Predictions, raw: Array, clipped: Array, squares: Array, expected: Array) -> None:
    """Records the range of (n, k) propensities, and how many rows were clipped.

    `squares` holds each row's squared inverse-propensity weight, and `expected` its expectation given the covariates.
    Where overlap fails, the rows that would carry large weights are never seen, so the sandwich looks small although
    the estimate is an extrapolation. The ratio of the two shows by how much. Tasks that share a model share it.
    """
    by, rows = crossfit.by, crossfit.evaluated
    crossfit.diagnostics["clipped"] = by.sum((raw != clipped).any(1) & rows)
    crossfit.diagnostics["lowest propensity"] = by.min(np.where(rows, raw.min(1), 1))
    crossfit.diagnostics["highest propensity"] = by.max(np.where(rows, raw.max(1), 0))
    crossfit.diagnostics[INFLATION] = np.clip(expected[rows].sum() / squares[rows].sum(), 1, MOST_INFLATION)


def note_reach(crossfit: Predictions, needed: Array, wanted: Array) -> None:
    """Records the share of the `wanted` rows that are all but barred from an arm, by its propensity in `needed`.

    With even arms, that is a propensity which would be clipped by default. It falls with the arm's share of the task.
    """
    by = crossfit.by
    barred = (needed < 2 * CLIP * by.mean(needed)[by.task]).any(1)
    crossfit.diagnostics["out of reach"] = ratio(by.sum(barred & wanted), by.sum(wanted))
