"""The log of a ratio of doubly robust means, from Mantel and Haenszel's equation, which holds however few the events.

A task's own log ratio may be infinite. So its equation, mean_1 = ratio * mean_0, is expanded about a start that borrows
from the other tasks, as in Breslow and Clayton's penalised quasi-likelihood. Where tasks share a ratio, their average
by precision is Mantel and Haenszel's estimate. A task with many events gets its own ratio.
"""

import numpy as np
from scipy.special import chdtri

from orthofuse.arrays import CHANCE, MOST_STEPS, ROUNDING, TINY, Array, ByTask, ratio, scaled
from orthofuse.errors import Inestimable
from orthofuse.models.model import SHOWN, SIZE
from orthofuse.nuisance.crossfit import Predictions
from orthofuse.nuisance.scores import Rows
from orthofuse.nuisance.task import FEWEST_ROWS


def first_step(rows: Rows, weight: Array, by: ByTask) -> Rows:
    """About no effect, until all tasks are scored. `rows` hold each arm's (N, arms) `responses` and `inverses`."""
    means, counts = _totals(rows, weight, by)
    start = np.zeros((len(by), means.shape[1] - 1))
    return _expanded(rows, by, _control_mean(means, counts, start), start, np.ones(means.shape[1]))


def _expanded(rows: Rows, by: ByTask, control: Array, start: Array, dispersion: Array) -> Rows:
    """One Newton step from (m, d) log ratios, with the (m, d) control means that they imply.

    An outcome's variance is taken to be its mean times its arm's `dispersion`. That bears on weights, not on errors.
    """
    control, start = np.where(control > 0, control, 1)[by.task], start[by.task]  # a task without events is refused
    factor, inverses = np.exp(start), rows["inverses"]
    riesz = inverses[:, 1:] * np.sqrt(dispersion[1:] / factor) - inverses[:, :1] * np.sqrt(dispersion[0])
    return {
        "curvature": np.tile(np.eye(start.shape[1]), (len(start), 1, 1)),
        "moment": start + _step(rows["responses"], control, start),
        "riesz": riesz / np.sqrt(control),
    }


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


def _control_mean(means: Array, information: Array, start: Array) -> Array:
    """By quasi-likelihood at these log ratios, so that its noise is unrelated to the step's."""
    total = means[:, 1:] * information[:, 1:] + means[:, :1] * information[:, :1]
    return ratio(total, information[:, 1:] * np.exp(start) + information[:, :1])


def _step(means: Array, control: Array, start: Array) -> Array:
    return (means[:, 1:] / np.exp(start) - means[:, :1]) / control


def linearised(rows: Rows, weight: Array, by: ByTask) -> Rows:
    """Each task's rows about its start, and as they are shown: about its own ratio, if that is finite."""
    means, counts = _totals(rows, weight, by)
    if reasons := [reason for reason, tasks in _faults(means, counts).items() if tasks.any()]:
        raise Inestimable(reasons[0])
    if not means.any(0).all():
        raise Inestimable("an arm has no events in any task, so no ratio is finite. Use the difference instead")
    deviation, in_arm = rows.get("deviation", rows["residual"]), rows["inverses"] != 0
    deviation = deviation * (np.abs(deviation) > ROUNDING * rows["outcome"])
    squares = np.column_stack([by.mean(deviation**2, weight * flags) for flags in in_arm.T]) * counts
    expected = means * np.maximum(counts - 1, 0)
    common = float(ratio(squares.sum(), expected.sum())) or 1.0
    arms = np.maximum(ratio(squares.sum(0), expected.sum(0), common) / common, 1 / counts.sum(0))
    # A task's own dispersion is joined by a few rows' worth of everyone's, since a tiny task may show none.
    n, information = counts.sum(1), counts / arms
    tasks = (n * ratio(squares.sum(1), expected @ arms) + FEWEST_ROWS * common) / (n + FEWEST_ROWS)
    starts = _starts(means, information, tasks[:, None])
    finite = (means[:, 1:] > 0) & (means[:, :1] > 0)
    own = np.where(finite, np.log(np.where(finite, ratio(means[:, 1:], means[:, :1]), 1)), starts)

    def about(start: Array) -> Rows:
        control = _control_mean(means, information, start)
        variance = np.hstack([control[:, :1], control * np.exp(start)]) * arms
        residual = ratio(deviation, np.sqrt((variance[by.task] * in_arm).sum(1)))
        return _expanded(rows, by, control, start, arms) | {"residual": residual, "treatment": rows["treatment"]}

    # Mantel and Haenszel's weights. A higher ratio brings more events, which must not earn a task more weight.
    weights = _control_mean(means, information, starts) / (1 / counts[:, 1:] + 1 / counts[:, :1])
    beside = {"deviation": deviation, SIZE: np.exp(-np.log(weights).mean(1) / 2)[by.task]}
    return rows | beside | about(starts) | {SHOWN + key: each for key, each in about(own).items()}


def _starts(means: Array, information: Array, dispersion: Array) -> Array:
    """(m, d) posterior modes, under a normal spread of log ratios by DerSimonian and Laird's moments.

    Only what Q shows beyond its critical value counts, since a start that follows a task's noise biases its ratio.
    """
    start = np.tile(np.log(means[:, 1:].sum(0) / means[:, 0].sum()), (len(means), 1))
    critical = chdtri(max(len(means) - 1, 1), CHANCE)
    for _ in range(MOST_STEPS):
        control = _control_mean(means, information, start)
        working = start + _step(means, control, start)
        precision = control / (np.exp(-start) / information[:, 1:] + 1 / information[:, :1]) / dispersion + TINY
        excess = (precision * (working - np.average(working, 0, precision)) ** 2).sum(0) - critical
        room = precision.sum(0) - (precision**2).sum(0) / precision.sum(0)
        between = ratio(np.maximum(excess, 0), room * (room > ROUNDING * precision.sum(0)))
        centre = np.average(working, 0, 1 / (1 / precision + between))
        step = centre + between / (between + 1 / precision) * (working - centre) - start
        start = start + np.clip(step, -1, 1) / 2  # a step on an exponential can overshoot
        if np.abs(step).max() < ROUNDING:
            break
    return start
