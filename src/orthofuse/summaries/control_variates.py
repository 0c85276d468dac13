"""What a task's predicted treatment says of its slope, as far as tasks share their confounding.

An orthogonal estimate uses only the treatment that covariates leave, where a mixed model uses all of it. If the shared
outcome model is right for a task, what that leaves is unrelated to the predicted treatment, which gives a control
variate for the task's estimate. Tasks' own confounding makes these variates scatter by more than chance, and they are
then given less weight, as in Green and Strawderman's combination of an unbiased and a possibly biased estimate.
It bears on the shrunken estimates alone: over all tasks, the variates say nothing.
"""

import numpy as np
from scipy.optimize import brentq

from orthofuse.arrays import ROUNDING, Array, ratio
from orthofuse.models.model import Model
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.scores import Scores
from orthofuse.nuisance.sharing import LESS_EFFECT
from orthofuse.nuisance.task import FEWEST_ROWS, Task, families, stack, stacked_predictions
from orthofuse.summaries.own import own_estimates

FEWEST_VARIATES = FEWEST_ROWS  # as for any other variance


def control_variates(model: Model, tasks: list[Task], scores: Scores) -> Array | None:
    """(4, m): each one's value, its slope in any confounding, its variance, and its covariance with the estimate.

    They are for one slope, from independent rows. The last two are over the variance of the task's estimate.
    """
    independent = scores.links.second is scores.links.time is scores.replicates is None
    if not independent or len(np.unique(scores.unit)) < scores.n.sum() or tasks[0].rows.treatment.shape[1] > 1:
        return None
    members = max(families(tasks).values(), key=len)
    members = [j for j in members if {"treatment", LESS_EFFECT} <= tasks[j].borrowed.predictions.keys()]
    if len(members) < FEWEST_VARIATES:
        return None
    rows, shared = stack(family := [tasks[j] for j in members]), stacked_predictions(family)
    own, by, within = own_estimates(model, scores, 1), rows.by, Within(rows.cells, rows.weight)
    pull = 2 * scores.weight * scores.rows["riesz"][:, 0] / own.hessian[scores.by.task, 0, 0]
    chosen = np.isin(scores.by.task, members)
    pull = np.sum([pull[chosen & (scores.repeat == repeat)] for repeat in range(scores.repeats)], 0)
    predicted, treatment = within(shared["treatment"].mean(1)), rows.treatment[:, 0]
    left = rows.outcome - shared[LESS_EFFECT].mean(1) - own.estimate[members, 0][by.task] * treatment
    instrument = rows.weight * predicted
    noise = instrument - pull * by.sum(instrument * treatment)[by.task]  # how the outcome's noise enters the variate
    parts = (
        by.sum(instrument * left),
        by.sum(instrument * predicted),
        *by.sum(np.c_[noise, pull] * noise[:, None]).T / by.sum(pull**2),
    )
    found = np.zeros((len(parts), len(tasks)))
    found[:, members] = parts
    return found


def variate_adjustments(variates: Array | None, variance: Array) -> tuple[Array, Array]:
    """From (m,) variances: the change to each estimate, and the factor on its variance."""
    value, reach, own, together = np.zeros((4, len(variance))) if variates is None else variates
    own, together, used = own * variance, together * variance, (own > 0) & (reach > 0)
    if used.sum() < FEWEST_VARIATES:
        return np.zeros(len(variance)), np.ones(len(variance))

    def centred(between: float) -> tuple[Array, Array]:
        weight = ratio(used, own + between * reach**2)
        return value - reach * (weight * reach @ value) / (weight @ reach**2), weight

    def excess(between: float) -> float:
        """Paule and Mandel's equation, a standard error on the side of more scatter."""
        left, weight = centred(between)
        return float(weight @ left**2 - (df := used.sum() - 1) + np.sqrt(2 * df))

    most = (2 * np.ptp(value[used] / reach[used])) ** 2  # which leaves a statistic under a sixteenth of their number
    left, weight = centred(brentq(excess, 0, most, xtol=ROUNDING**2 * most) if excess(0) > 0 else 0.0)
    return -together * weight * left, 1 - together**2 * weight / variance
