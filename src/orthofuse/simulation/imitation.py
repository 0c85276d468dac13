"""Synthetic treatments and outcomes on the real covariates, with confounding and noise like the real ones.

The confounding is what the default learner finds on held-out rows, plus trees on what it leaves, fitted to every row.
So it is richer than anything that the analysis under test is sure to learn.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from orthofuse.arrays import Array, label_means, members, one_thread, sum_by
from orthofuse.models.arms import arms_of
from orthofuse.models.ate import ATE
from orthofuse.models.model import Drawn, residuals
from orthofuse.models.pliv import PLIV, pliv_score, project
from orthofuse.models.plm import PLM
from orthofuse.models.reshaping import period_ranks
from orthofuse.nuisance.crossfit import CrossFit
from orthofuse.nuisance.scores import Rows
from orthofuse.nuisance.task import TaskData
from orthofuse.runner import on, score
from orthofuse.simulation.dependence import Copula, Dependence
from orthofuse.specification import Specification
from orthofuse.summaries.own import own_estimates
from orthofuse.table.ids import in_order
from orthofuse.table.roles import as_list
from orthofuse.table.rows import TypedRows

UNITS_A_LEAF = 400  # of the added trees, so that they take in only a small part of the noise


def dependence_of(typed: TypedRows) -> Dependence:
    frame, roles = typed.frame, typed.roles
    period = None if roles.time is None else period_ranks(frame[roles.time])
    return Dependence(
        in_order(frame[roles.task])[0], [in_order(frame[name])[0] for name in as_list(roles.groups)], period
    )


class _Instrumented(PLIV):
    def rows(self, task: TaskData, crossfit: CrossFit) -> Rows:
        assert task.instrument is not None
        z, t = residuals("instrument", task.instrument, crossfit), residuals("treatment", task.treatment, crossfit)
        y = task.outcome - crossfit.regress("outcome", task.outcome)
        return pliv_score(y, t, z, task.weight) | {"residual": y, "left": np.hstack([z, t])}


class Imitation:
    """Of the rows that could be scored. It keeps the means of the instruments and treatments, or the arms' chances."""

    def __init__(self, typed: TypedRows, spec: Specification, executor: Any) -> None:
        roles, frame, model = typed.roles, typed.frame, spec.model
        self._model, self._arms = model, model.uses_arms
        change = replace(typed, roles=replace(roles, pre_outcome=None, replicates=(), extra={}), frame=frame.copy())
        if roles.pre_outcome is not None:
            change.frame[roles.outcome] -= frame[roles.pre_outcome]
        slope = _Instrumented() if roles.instrument else PLM()
        rich = ATE(control=model.control) if self._arms else slope
        scores = (scored := score(Specification(model=rich, seed=spec.seed), change, on(executor))).required()
        numbers, d = scores.links.row, len(scored.terms)
        order = np.argsort(frame.index.get_indexer(pd.Index(numbers)))
        rows = {key: values[order] for key, values in scores.rows.items()}
        theta = own_estimates(rich, scores, d).estimate[scores.by.task[order]]

        self.typed = typed.only(frame.index.isin(numbers))
        frame, self.dependence = self.typed.frame, dependence_of(self.typed)
        y = change.frame[roles.outcome].loc[frame.index].to_numpy()
        if self._arms:
            arm = arms_of(frame[roles.treatment[0]], rich, [])[0]
            self._arm, self._example = arm, np.unique(arm, return_index=True)[1]
            seen, means, noise = np.eye(d + 1)[arm], rows["propensities"], rows["residual"]
            gains = rows["moment"] - rows["riesz"] * noise[:, None]  # of each arm's regression over the control's
            untreated = y - noise + ((means - seen)[:, 1:] * gains - means[:, 1:] * theta).sum(1)
            self._left = seen - means
        else:
            seen = frame[[*roles.instrument, *roles.treatment]].to_numpy(float)
            self._left = rows["left" if roles.instrument else "treatment"]
            means, noise = seen - self._left, rows["residual"] - (self._left[:, -d:] * theta).sum(1)
            untreated = y - noise - (seen[:, -d:] * theta).sum(1)
        more = _further_trees(self.typed.covariates, self.dependence, np.column_stack([self._left, noise]))
        self._means, self._untreated = means + more[:, :-1], untreated + more[:, -1]
        for k in range(seen.shape[1]):
            for cell in self.dependence.constant_in(seen[:, k]):
                self._means[:, [k]] = label_means(cell, self._means[:, [k]])
        if self._arms:  # the added trees must not take away the overlap that there is
            self._means = np.maximum(self._means, means.min(0))
            self._means /= self._means.sum(1, keepdims=True)
            first = arm + 0.0 if self.dependence.constant_in(arm) else self._left @ np.arange(d + 1)
        else:
            self._left = self._left - label_means(self.dependence.task, self._left)
            first = seen[:, 0] if self.dependence.constant_in(seen[:, 0]) else self._left[:, 0]
        self._endogenous = self._through_the_treatment(noise, len(roles.instrument))
        self._noise = noise - self._endogenous
        self._treatments, self._outcomes = Copula(first, self.dependence), Copula(self._noise, self.dependence)

    def _through_the_treatment(self, noise: Array, instruments: int) -> Array:
        """The part of the outcome's noise that goes with what the instruments leave of the treatments."""
        part = np.zeros(len(noise))
        for rows in members(self.dependence.task) if instruments else ():
            (z, t), even = np.hsplit(self._left[rows], [instruments]), np.ones(len(rows))
            part[rows] = project(noise[rows, None], t - project(t, z, even), even)[:, 0]
        return part

    def draw(self, effects: Array, rng: Generator) -> TypedRows:
        """With these (m, d) effects, in the order of the tasks."""
        roles, frame, task = self.typed.roles, self.typed.frame.copy(), self.dependence.task
        donor = self._outcomes.resampled(rng)
        if self._arms:
            chance, ends = self._treatments.uniform(rng), self._means.cumsum(1)
            arm = (chance[:, None] > ends[:, :-1]).sum(1)
            frame[roles.treatment[0]] = frame[roles.treatment[0]].array[self._example[arm]]
            own = np.arange(len(arm)), arm
            flags, place = np.eye(ends.shape[1])[arm][:, 1:], 1 - (ends[own] - chance) / self._means[own]
            drawn = Drawn(
                task, flags, self._arm, place.clip(0, 1), self._untreated, self._noise[donor], donor, effects[task]
            )
            self._model.plant(frame, roles, drawn)
        else:
            other = self._treatments.resampled(rng)
            frame[[*roles.instrument, *roles.treatment]] = self._means + self._left[other]
            noise = self._noise[donor] + self._endogenous[other]
            effect = (frame[roles.treatment] * effects[task]).sum(axis=1)
            frame[roles.outcome] = self._untreated + noise + effect
        return replace(self.typed, frame=frame)


def _further_trees(covariates: pd.DataFrame, dependence: Dependence, left: Array) -> Array:
    """The fit, in sample, of each of (n, k) residuals on the covariates, with no mean within a task."""
    import lightgbm

    from orthofuse.nuisance.trees import IN_A_LEAF, LEAVES, QUIET_TREES

    n = len(left)
    units = min([n, *(codes.max() + 1 for codes in (*dependence.groups, dependence.period) if codes is not None)])
    if covariates.empty or units < UNITS_A_LEAF:
        return np.zeros(left.shape)
    x = np.column_stack([c.cat.codes if c.dtype == "category" else c.rank() for _, c in covariates.items()])
    leaves = int(np.clip(units // UNITS_A_LEAF, 2, LEAVES))
    settings = QUIET_TREES | {"learning_rate": 0.05, "num_leaves": leaves, "min_data_in_leaf": IN_A_LEAF * n // units}
    size = np.sqrt(sum_by(dependence.task, left**2) / np.bincount(dependence.task)[:, None])[dependence.task]
    with one_thread():
        targets = (left / np.where(size > 0, size, 1)).T
        fits = np.column_stack(
            [lightgbm.train(settings, lightgbm.Dataset(x, y, params=settings)).predict(x) for y in targets]
        )
    return size * (fits - label_means(dependence.task, fits))
