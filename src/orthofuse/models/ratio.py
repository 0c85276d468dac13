"""The log of a ratio of doubly robust means, made linear so that a task with no events in one arm still counts.

Such a task's own log ratio is infinite. So each task's score is expanded about a start that borrows from the others,
as in Breslow and Clayton's penalised quasi-likelihood. Where tasks share a ratio this is Peto's one step, repeated
until the pool is the conditional maximum likelihood estimate. A task with many events gets its own ratio.
"""

import numpy as np
from scipy.special import expit

from orthofuse.arrays import Array, kish
from orthofuse.errors import Inestimable
from orthofuse.models.loss import INFLATION, SHOWN, TYPICAL_LEVER, Rows

ROUNDS = 200
LONGEST_STEP = 1.0  # in the log ratio, since a step on an exponential can overshoot


def ratio_score(rows: Rows, weight: Array, start: Array) -> Rows:
    """One Newton step from these (d,) log ratios. `rows` hold each arm's (n, arms) `responses` and `inverses`."""
    ratio, slope = np.exp(start), _slope(*_totals(rows, weight), start)
    return {
        "curvature": np.tile(np.eye(len(start)), (len(weight), 1, 1)),
        "moment": start + _step(rows["responses"], slope, start),
        "lever": _lever(rows["inverses"], ratio, slope / ratio),
    }


def _lever(inverses: Array, ratio: Array, control_mean: Array) -> Array:
    """An outcome is taken to vary in proportion to its mean. That bears on the tasks' weights, not on their errors."""
    return (inverses[:, 1:] - np.sqrt(ratio) * inverses[:, :1]) / np.sqrt(ratio * control_mean)


def _totals(rows: Rows, weight: Array) -> tuple[Array, Array]:
    """Each arm's mean, and its effective number of rows."""
    if not (present := (weight @ rows["inverses"] > 0)).all():
        raise Inestimable(f"arm {present.argmin()} has no scored rows")
    counts = np.array([kish(weight * inverse) for inverse in rows["inverses"].T])
    means = np.maximum(np.average(rows["responses"], 0, weight), 0)
    if not (means[1:] + means[0] > 0).all():
        raise Inestimable("it has no events in the arms that are compared, which says nothing of their ratio")
    return means, counts


def _slope(means: Array, counts: Array, start: Array) -> Array:
    """The treated mean that this log ratio implies, given the two arms' total. The last axis is the arms'."""
    total = means[..., 1:] * counts[..., 1:] + means[..., :1] * counts[..., :1]
    return total / (counts[..., 1:] + counts[..., :1] * np.exp(-start))


def linearised(tasks: list[Rows], weights: list[Array]) -> list[Rows]:
    """Each task's rows about its start, and as they are shown: about its own ratio, if that is finite."""
    means, counts = map(np.array, zip(*map(_totals, tasks, weights), strict=True))
    if not means.any(0).all():
        raise Inestimable("an arm has no events in any task, so no ratio is finite. Use the difference instead")
    squares = [np.average(rows["residual"] ** 2, weights=weight) for rows, weight in zip(tasks, weights, strict=True)]
    dispersion = np.maximum(squares * counts.sum(1) / (means * counts).sum(1), 1e-300)[:, None]
    starts, found = _starts(means, counts, dispersion), []
    # A higher ratio brings more events, and so more precision, which must not earn it more weight in an average.
    typical, control_means = np.exp(starts.mean(0)), _slope(means, counts, starts) / np.exp(starts)
    inflation = _inflation(means, counts, starts)
    for rows, weight, mean, start, control_mean in zip(tasks, weights, means, starts, control_means, strict=True):
        finite = (mean[1:] > 0) & (mean[0] > 0)
        own = np.where(finite, np.log(np.where(finite, mean[1:], 1) / (mean[0] or 1)), start)
        shown = {SHOWN + key: values for key, values in ratio_score(rows, weight, own).items()}
        beside = {
            TYPICAL_LEVER: _lever(rows["inverses"], typical, control_mean),
            INFLATION: np.full(len(weight), inflation),
        }
        found.append(rows | ratio_score(rows, weight, start) | shown | beside)
    return found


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
