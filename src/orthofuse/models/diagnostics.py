"""What a model records of a task beside its scores: a plug-in pilot, overlap, and what the sandwich misses."""

import numpy as np

from orthofuse.arrays import Array, kish, renumber, sum_by
from orthofuse.models.loss import INFLATION
from orthofuse.nuisance.crossfit import CrossFit, TaskData
from orthofuse.nuisance.ridge import FEW_COLUMNS

MOST_INFLATION = 10  # beyond this the ratio only reflects where the propensities were clipped
OUT_OF_REACH = 50  # times less likely than is usual in the task, which for even arms is a propensity of 0.01


def note_plugin(crossfit: CrossFit, weight: Array, curvature: Array, moment: Array) -> None:
    """Records the root of a non-orthogonal score, for use as a pilot."""
    weight = weight * crossfit.evaluated
    estimate = np.linalg.lstsq(np.tensordot(weight, curvature, 1), weight @ moment)[0]
    crossfit.diagnostics.update({f"plugin {k}": float(value) for k, value in enumerate(estimate)})


def note_shared_noise(crossfit: CrossFit, task: TaskData) -> None:
    """Records how much the sandwich understates the variance of a product of cross-fitted residuals.

    Each row's noise also enters the other folds' predictions. For least squares on k columns that adds about
    2 k / (n - k) to the variance, which matters only in tasks of a few dozen rows or groups.
    """
    n = kish(sum_by(renumber(task.unit), task.weight))
    k = min(task.covariates.shape[1] + 1, FEW_COLUMNS + 1, n / 2.3)
    crossfit.diagnostics[INFLATION] = 1 + 2 * k / (n - k) if crossfit.evaluated.all() else 1.0


def note_overlap(crossfit: CrossFit, raw: Array, clipped: Array, squares: Array, expected: Array) -> None:
    """Records the range of (n, k) propensities, and how many rows were clipped.

    `squares` holds each row's squared inverse-propensity weight, and `expected` its expectation given the covariates.
    Where overlap fails, the rows that would carry large weights are never seen, so the sandwich looks small although
    the estimate is an extrapolation. The ratio of the two shows by how much.
    """
    raw, clipped, squares, expected = (values[crossfit.evaluated] for values in (raw, clipped, squares, expected))
    changed = (raw != clipped).any(1)
    unseen = np.clip(expected.sum() / squares.sum(), 1, MOST_INFLATION)
    crossfit.diagnostics["clipped"] = float(changed.sum())
    crossfit.diagnostics["lowest propensity"] = float(raw.min())
    crossfit.diagnostics["highest propensity"] = float(raw.max())
    crossfit.diagnostics[INFLATION] = float(unseen)


def note_reach(crossfit: CrossFit, needed: Array, wanted: Array) -> None:
    """Records the share of the `wanted` rows that are all but barred from an arm, by its propensity in `needed`."""
    barred = (needed * OUT_OF_REACH < needed.mean(0)).any(1)
    crossfit.diagnostics["out of reach"] = float(barred[wanted].mean())
