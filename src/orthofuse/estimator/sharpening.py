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
from orthofuse.inference.own import own_estimates
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.scores import REPLICATES, SECOND, TIME, Scores
from orthofuse.nuisance.scoring import Plan
from orthofuse.nuisance.sharing import LESS_EFFECT, families
from orthofuse.nuisance.task import TaskData, stack

VARIATE = "variate "  # starts the diagnostics that hold the parts below
PARTS = ("value", "reach", "variance", "covariance")
FEWEST_TASKS = 10  # from which to judge the scatter


def with_variates(plan: Plan, tasks: list[TaskData], scores: Scores) -> Scores:
    """For one slope, from independent rows. Variances are over that of the task's estimate."""
    independent = not {SECOND, TIME} & scores.links.keys() and REPLICATES not in scores.rows
    if not independent or len(np.unique(scores.unit)) < scores.n.sum() or tasks[0].treatment.shape[1] > 1:
        return scores
    members = max(families(tasks).values(), key=len)
    members = [j for j in members if {"treatment", LESS_EFFECT} <= tasks[j].shared.keys()]
    if len(members) < FEWEST_TASKS or not plan.stacks(rows := stack([tasks[j] for j in members])):
        return scores
    own, by, within = own_estimates(plan.model, scores, 1), rows.by, Within(rows.cells, rows.weight)
    pull = 2 * scores.weight * scores.rows["lever"][:, 0] / own.hessian[scores.by.task, 0, 0]
    chosen = np.isin(scores.by.task, members)
    pull = np.sum([pull[chosen & (scores.repeat == repeat)] for repeat in range(plan.repeats)], 0)
    predicted, treatment = within(rows.shared["treatment"].mean(1)), rows.treatment[:, 0]
    left = rows.outcome - rows.shared[LESS_EFFECT].mean(1) - own.estimate[members, 0][by.task] * treatment
    lever = rows.weight * predicted
    noise = lever - pull * by.sum(lever * treatment)[by.task]  # how the outcome's noise enters the variate
    parts = (
        by.sum(lever * left),
        by.sum(lever * predicted),
        *by.sum(np.c_[noise, pull] * noise[:, None]).T / by.sum(pull**2),
    )
    found = np.zeros((len(PARTS), len(tasks)))
    found[:, members] = parts
    return scores.noting({VARIATE + name: values for name, values in zip(PARTS, found, strict=True)})


def sharpened(scores: Scores, variance: Array) -> tuple[Array, Array]:
    """From (m,) variances: the change to each estimate, and the factor on its variance."""
    value, reach, own, together = (scores.noted(VARIATE + name, 0) for name in PARTS)
    own, together, used = own * variance, together * variance, (own > 0) & (reach > 0)
    if used.sum() < FEWEST_TASKS:
        return np.zeros(len(variance)), np.ones(len(variance))

    def centred(between: float) -> tuple[Array, Array]:
        weight = ratio(used, own + between * reach**2)
        return value - reach * (weight * reach @ value) / (weight @ reach**2), weight

    def excess(between: float) -> float:
        """Paule and Mandel's equation, a standard error on the side of more scatter."""
        left, weight = centred(between)
        return float(weight @ left**2 - (df := used.sum() - 1) + np.sqrt(2 * df))

    most = float(np.max(ratio(value, reach) ** 2)) * 8
    left, weight = centred(brentq(excess, 0, most, xtol=ROUNDING**2 * most) if excess(0) > 0 else 0.0)
    return -together * weight * left, 1 - together**2 * weight / variance
