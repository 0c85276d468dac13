"""Doubly robust average treatment effects, of each arm against the control."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from orthofuse.arrays import Array
from orthofuse.models.catalogue import About, Option, Words
from orthofuse.models.loss import Quadratic, Rows, check_clip, note_overlap, note_plugin, note_reach
from orthofuse.nuisance.crossfit import CrossFit, Target, TaskData, arm_targets


def ate_score(outcome: Array, arm: Array, means: Array, propensities: Array) -> Rows:
    """The loss |theta - doubly robust response|^2, from outcome means and propensities (n, arms)."""
    arms = means.shape[1]
    response, seen = means.copy(), (np.arange(len(arm)), arm)
    response[seen] += (outcome - means[seen]) / propensities[seen]
    inverse = np.eye(arms)[arm] / propensities[seen][:, None]
    return {
        "curvature": np.tile(np.eye(arms - 1), (len(arm), 1, 1)),
        "moment": response[:, 1:] - response[:, :1],
        "lever": inverse[:, 1:] - inverse[:, :1],
        "residual": outcome - means[seen],
        "propensities": propensities,
    }


def _names(task: TaskData) -> list[str]:
    return ["control outcome"] + [f"arm {k + 1} outcome" for k in range(task.treatment.shape[1])]


@dataclass(frozen=True)
class ATE(Quadratic):
    """The average effect of each arm, as the `model` of `fit`.

    Parameters
    ----------
    clip
        Propensities are kept this far from 0 and 1.
    control
        The arm that the others are compared with.

    Examples
    --------
    >>> model = orthofuse.ATE(control="placebo")
    """

    clip: float = 0.01
    control: Any = None
    uses_arms: ClassVar[bool] = True
    about = About("ate", "arms", {"control": Option("the arm that the others are compared with")})
    words = Words(
        estimand="It is the average over all of a task's rows, treated or not.",
        meaning="Each number is the average difference in {outcome}, in its own units, from the control arm.",
        sentence="{outcome} is {size} {way} with {term}",
    )

    def __post_init__(self) -> None:
        check_clip(self.clip)

    def targets(self, task: TaskData) -> list[Target]:
        outcomes = [Target(name, np.where(task.arm == k, task.outcome, np.nan)) for k, name in enumerate(_names(task))]
        return arm_targets(task) + outcomes

    def confounding(self, theta: Array, rows: Rows, share: Array) -> tuple[Array, Array]:
        """Poor propensities can leave the orthogonal estimate below zero. The plain one then stands in."""
        squares, inverse = rows["lever"] ** 2, 1 / rows["propensities"]
        orthogonal = 2 * (inverse[:, 1:] + inverse[:, :1]) - squares
        return rows["residual"], np.where(share @ orthogonal > 0, orthogonal, squares)

    def rows(self, task: TaskData, crossfit: CrossFit) -> Rows:
        assert task.arm is not None
        raw = crossfit.propensities()
        propensities = np.clip(raw, self.clip, 1 - self.clip)
        shown, own = slice(raw.shape[1] == 2, None), propensities[np.arange(len(raw)), task.arm]
        note_overlap(crossfit, raw[:, shown], propensities[:, shown], own**-2.0, (1 / propensities).sum(1))
        note_reach(crossfit, raw, task.arm >= 0)
        names = _names(task)
        means = np.column_stack([crossfit.regress(name, task.outcome, task.arm == k) for k, name in enumerate(names)])
        means += crossfit.fixed_effects(task.outcome - means[np.arange(len(raw)), task.arm])[:, None]
        rows = ate_score(task.outcome, task.arm, means, propensities)
        note_plugin(crossfit, task.weight, rows["curvature"], means[:, 1:] - means[:, :1])
        return rows
