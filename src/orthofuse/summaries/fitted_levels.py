"""What levels that were fitted in sample took from the rows' effects.

Where an effect depends on a covariate, part of that goes into the outcome's fitted level: in a pair of rows, all that
differs between the two. Left alone, a move to another mix of people falls short by that part.
"""

import numpy as np

from orthofuse.arrays import Array, scaled
from orthofuse.models.model import Model
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.scores import ALONE, Rows, Scores
from orthofuse.nuisance.task import Task


class FittedLevels:
    """Of the `tasks` that have these scores: their fixed effects, or else their own levels if they have no model."""

    def __init__(self, model: Model, tasks: list[Task], scores: Scores) -> None:
        self.scores, self._model, own, by = scores, model, [task.rows for task in tasks], scores.by
        at = scores.links.places_in(np.concatenate([rows.links.id for rows in own]))

        def cells(codes: list[Array]) -> Array:
            return by.cells(np.concatenate(codes)[at])[0]

        def within(ways: list[Array]) -> Within:
            return Within([way * scores.repeats + scores.repeat for way in ways], scores.weight)

        # A small level ties its rows together.
        self.unit = cells([task.rows.blocks if task.family.by_level else task.rows.unit for task in tasks])
        levels, absorbing = [r.levels or (0 * r.unit,) for r in own], np.array([bool(r.levels) for r in own])
        ways = [cells([each[k % len(each)] for each in levels]) for k in range(max(map(len, levels)))]
        self._within = self._fit = within(ways)
        if model.uses_arms:
            self._fit = within([*ways * bool(absorbing.any()), cells([r.arm for r in own if r.arm is not None])])
        # A task's own model of each arm has the effect's dependence in it already.
        self._fitted = ((scores.noted(ALONE, 1) == 0) | absorbing & (not model.uses_arms))[by.task]

    def left(self, values: Array) -> Array:
        """What the levels leave of (N, p) parts of the outcome."""
        return np.where(self._fitted[:, None], self._fit(values), values) if self._fitted.any() else values

    def less(self, effects: Array) -> Rows:
        """The rows less (N, d) effects, with the levels as they would then have been fitted."""
        own, rows = self.scores.rows, self._model.less_effects(self.scores.rows, effects)
        if self._model.uses_arms:  # the outcome's model holds some of them, and an arm's level holds what is constant
            effects = self._within(effects - own["moment"] + scaled(own["residual"], own["riesz"]))
        outcome = (own["treatment"] * effects).sum(1, keepdims=True)
        level = (outcome - self.left(outcome))[:, 0]
        return rows | {"residual": rows["residual"] + level, "moment": rows["moment"] + scaled(level, rows["riesz"])}
