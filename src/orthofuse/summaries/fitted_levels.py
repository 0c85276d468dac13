"""What levels that were fitted in sample took from the rows' effects.

Where an effect depends on a covariate, part of that goes into the outcome's fitted level: in a pair of rows, all that
differs between the two. Left alone, a move to another mix of people falls short by that part.
"""

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, scaled
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.scores import ALONE, Rows, Scores
from orthofuse.nuisance.task import Task


class FittedLevels:
    """Of the `tasks` that have these scores: their fixed effects, or else their own levels if they have no model."""

    def __init__(self, tasks: list[Task], scores: Scores) -> None:
        self.scores, own, by = scores, [task.rows for task in tasks], scores.by
        at = pd.Index(np.concatenate([rows.links.id for rows in own])).get_indexer(scores.links.id)

        def cells(codes: list[Array]) -> Array:
            return by.cells(np.concatenate(codes)[at])[0] * scores.repeats + scores.repeat

        levels = [rows.levels or (np.zeros_like(rows.unit),) for rows in own]
        ways = [cells([each[min(k, len(each) - 1)] for each in levels]) for k in range(max(map(len, levels)))]
        self._arms, absorbing = own[0].arm is not None, np.array([bool(rows.levels) for rows in own])
        self._within = self._fit = Within(ways, scores.weight)
        if self._arms:
            arms = cells([rows.arm for rows in own if rows.arm is not None])
            self._fit = Within([*ways, arms] if absorbing.any() else [arms], scores.weight)
        # A task's own model of each arm has the effect's dependence in it already.
        self._fitted = ((scores.noted(ALONE, 1) == 0) | absorbing & (not self._arms))[by.task]
        # A level ties its rows together.
        self.unit = by.cells(np.concatenate([t.rows.blocks if t.family.by_level else t.rows.unit for t in tasks])[at])[
            0
        ]

    def taken(self, effects: Array, k: int) -> Array:
        """(N, p): what the levels take from the outcome, were term k's effect each of these columns."""
        if not self._fitted.any():
            return np.zeros(effects.shape)
        # An arm's level is part of the estimate, so what it takes of a constant effect is not lost.
        outcome = scaled(self.scores.rows["treatment"][:, k], self._within(effects) if self._arms else effects)
        return scaled(self._fitted, outcome - self._fit(outcome))

    def restored(self, rows: Rows, effects: Array) -> Rows:
        """The `rows`, from which (N, d) effects were taken, with the levels as they would then have been fitted."""
        own = self.scores.rows
        if self._arms:  # the outcome's model held some of them
            effects = effects - own["moment"] + scaled(own["residual"], own["riesz"])
        level = np.sum([self.taken(column[:, None], k)[:, 0] for k, column in enumerate(effects.T)], 0)
        return rows | {"residual": rows["residual"] + level, "moment": rows["moment"] + scaled(level, rows["riesz"])}
