"""Predictions for a stack of tasks that add no model of their own: the shared model's, and a level for each task."""

import numpy as np
from scipy.special import expit

from orthofuse.arrays import ROUNDING, Array, ratio
from orthofuse.nuisance.absorbing import Within, raked
from orthofuse.nuisance.crossfit import Predictions, beyond_a_line
from orthofuse.nuisance.task import TaskData


class Together(Predictions):
    """The shared model never saw these tasks. Levels are fitted in sample, as fixed effects are.

    So without covariates a task's estimate is its least-squares slope, or its difference of means.
    """

    alone = False

    def __init__(self, task: TaskData, shared: dict[str, Array], repeat: int) -> None:
        super().__init__(task, shared, repeat)
        self.evaluated = np.ones(len(task.outcome), dtype=bool)
        self.within = Within(task.cells, self._weight)
        self.faults: dict[int, str] = {}

    def refuse(self, tasks: Array, reason: str) -> None:
        self.faults = dict.fromkeys(np.flatnonzero(tasks).tolist(), reason) | self.faults

    def normalised(self, weights: Array) -> Array:
        return ratio(weights, self.by.mean(weights, self._weight)[self.by.task])

    def _level(self, values: Array, where: Array | None) -> Array:
        if where is None:
            return values - self.within(values)
        return self.by.mean(values - self.fixed_effects(values), self._weight * where)[self.by.task]

    def regress(self, name: str, target: Array, where: Array | None = None) -> Array:
        shared = self._shared.get(name, np.zeros(len(target)))
        prediction, rows = shared + self._level(target - shared, where), self.evaluated if where is None else where
        constant = self._level(target, where)
        self._record(name, target - constant, prediction - constant, np.zeros(len(target)), rows)
        return prediction

    def outcome_given(self, treatment: Array) -> Array:
        return self.regress("outcome", self._task.outcome)

    def propensities(self) -> Array:
        """With an intercept for each task or absorbed level, which matches its share in each arm."""
        arms = np.eye(self._task.treatment.shape[1] + 1)[self._task.arm]
        logits = np.column_stack([self._shared.get(f"arm {k}", np.zeros(len(arms))) for k in range(arms.shape[1])])
        chances = expit(np.column_stack([-logits[:, 1], logits[:, 1]]) if arms.shape[1] == 2 else logits)
        chances = raked(chances, arms, self.within.levels[0], self._weight)
        shares = self.by.mean(arms[:, 1:], self._weight)[self.by.task]
        self._record("propensity", arms[:, 1:], chances[:, 1:], shares, self.evaluated)
        return chances

    def beyond_a_line(self, columns: Array) -> Array:
        left = beyond_a_line(self.within(self._task.covariates), columns := self.within(columns))
        # Only a line that fits every task shows that the covariates determine a column.
        return np.where((left**2).sum(0) < ROUNDING * (columns**2).sum(0), 0, columns)
