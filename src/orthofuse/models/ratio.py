"""The log of a ratio of doubly robust means, made linear so that a task with no events in one arm still counts.

Such a task's own log ratio is infinite. So each task's score is expanded about a start that borrows from the others,
as in Breslow and Clayton's penalised quasi-likelihood. Where tasks share a ratio this is Peto's one step, repeated
until the pool is the conditional maximum likelihood estimate. A task with many events gets its own ratio.
"""

import numpy as np
from scipy.special import expit

from orthofuse.arrays import Array, ByTask, ratio, scaled
from orthofuse.errors import Inestimable
from orthofuse.models.loss import INFLATION, SHOWN, SPENT, TYPICAL_LEVER, Rows
from orthofuse.nuisance.crossfit import Predictions
from orthofuse.nuisance.task import FEWEST_ROWS

ROUNDS = 200
LONGEST_STEP = 1.0  # in the log ratio, since a step on an exponential can overshoot


def ratio_score(rows: Rows, weight: Array, by: ByTask, start: Array) -> Rows:
    """One Newton step from these (m, d) log ratios. `rows` hold each arm's (N, arms) `responses` and `inverses`."""
    slope, start = _slope(*_totals(rows, weight, by), start)[by.task], start[by.task]
    slope = np.where(slope > 0, slope, 1)  # in a task that is refused
    return {
        "curvature": np.tile(np.eye(start.shape[1]), (len(weight), 1, 1)),
        "moment": start + _step(rows["responses"], slope, start),
        "lever": _lever(rows["inverses"], np.exp(start), slope / np.exp(start)),
    }


def _lever(inverses: Array, factor: Array, control_mean: Array) -> Array:
    """An outcome is taken to vary in proportion to its mean. That bears on the tasks' weights, not on their errors."""
    return (inverses[:, 1:] - np.sqrt(factor) * inverses[:, :1]) / np.sqrt(factor * control_mean)


def _totals(rows: Rows, weight: Array, by: ByTask) -> tuple[Array, Array]:
    """Each arm's mean, and its effective number of rows, as (m, arms)."""
    counts = np.column_stack([by.kish(weight * inverse) for inverse in rows["inverses"].T])
    seen = by.sum(scaled(weight * rows["outcome"], rows["inverses"] != 0)) > 0
    return np.maximum(by.mean(rows["responses"], weight), 0) * seen, counts


def _faults(means: Array, counts: Array) -> dict[str, Array]:
    eventless = (means[:, 1:] + means[:, :1]).min(1) <= 0
    return {f"arm {k} has no scored rows": count == 0 for k, count in enumerate(counts.T)} | {
        "it has no events in the arms that are compared, which says nothing of their ratio": eventless
    }


def has_events(rows: Rows, weight: Array, by: ByTask) -> Array:
    return ~np.any([*_faults(*_totals(rows, weight, by)).values()], 0)


def refuse_without_events(rows: Rows, weight: Array, crossfit: Predictions) -> None:
    for reason, tasks in _faults(*_totals(rows, weight, crossfit.by)).items():
        crossfit.refuse(tasks, reason)


def _slope(means: Array, counts: Array, start: Array) -> Array:
    """The treated mean that this log ratio implies, given the two arms' total. The last axis is the arms'."""
    total = means[..., 1:] * counts[..., 1:] + means[..., :1] * counts[..., :1]
    return total / (counts[..., 1:] + counts[..., :1] * np.exp(-start))


def linearised(rows: Rows, weight: Array, by: ByTask) -> Rows:
    """Each task's rows about its start, and as they are shown: about its own ratio, if that is finite."""
    means, counts = _totals(rows, weight, by)
    if reasons := [reason for reason, tasks in _faults(means, counts).items() if tasks.any()]:
        raise Inestimable(reasons[0])
    if not means.any(0).all():
        raise Inestimable("an arm has no events in any task, so no ratio is finite. Use the difference instead")
    # A task's own dispersion is joined by a few rows' worth of everyone's, since a tiny task may show none.
    own, n = by.mean(rows["residual"] ** 2, weight) * counts.sum(1) / (means * counts).sum(1), counts.sum(1)
    dispersion = np.maximum((n * own + FEWEST_ROWS * np.average(own, weights=n)) / (n + FEWEST_ROWS), 1e-300)
    starts = _starts(means, counts, dispersion[:, None])
    finite = (means[:, 1:] > 0) & (means[:, :1] > 0)
    own = np.where(finite, np.log(np.where(finite, ratio(means[:, 1:], means[:, :1]), 1)), starts)
    shown = ratio_score(rows, weight, by, own) | {SPENT: rows[SPENT]}
    # A higher ratio brings more events, and so more precision, which must not earn it more weight in an average.
    typical, control_means = np.exp(starts.mean(0)), _slope(means, counts, starts) / np.exp(starts)
    beside = {
        TYPICAL_LEVER: _lever(rows["inverses"], typical, control_means[by.task]),
        INFLATION: np.full(len(weight), _inflation(means, counts, starts)),
    }
    return rows | ratio_score(rows, weight, by, starts) | {SHOWN + key: each for key, each in shown.items()} | beside


def _inflation(means: Array, counts: Array, starts: Array) -> float:
    """The sandwich splits a task's events between the arms as they fell, which is more unevenly than its start implies.

    Where ratios differ and events are few, that leaves it too small on average, by this factor.
    """
    slope = _slope(means, counts, starts)
    step, share = _step(means, slope, starts), expit(starts + np.log(counts[:, 1:] / counts[:, :1]))
    return float(1 / np.clip(1 + np.mean(step * (1 - 2 * share)), 0.5, 1))


def _step(means: Array, slope: Array, start: Array) -> Array:
    return (means[:, 1:] - np.exp(start) * means[:, :1]) / slope


def _starts(means: Array, counts: Array, dispersion: Array) -> Array:
    """(m, d) posterior modes, under a normal spread of log ratios by DerSimonian and Laird's moments."""
    start = np.tile(np.log(means[:, 1:].sum(0) / means[:, 0].sum()), (len(means), 1))
    for _ in range(ROUNDS):
        slope = _slope(means, counts, start)
        working = start + _step(means, slope, start)
        precision = slope / (1 / counts[:, 1:] + np.exp(start) / counts[:, :1]) / dispersion
        excess = (precision * (working - np.average(working, 0, precision)) ** 2).sum(0) - (len(means) - 1)
        room = precision.sum(0) - (precision**2).sum(0) / precision.sum(0)
        between = np.maximum(excess, 0) / np.where(room > 1e-9 * precision.sum(0), room, np.inf)
        centre = np.average(working, 0, 1 / (1 / precision + between))
        step = centre + between / (between + 1 / precision) * (working - centre) - start
        start = start + np.clip(step, -LONGEST_STEP, LONGEST_STEP) / 2
        if np.abs(step).max() < 1e-10:
            break
    return start
