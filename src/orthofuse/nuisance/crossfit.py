"""Predictions for one task's rows, from learners that never saw them."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from orthofuse.arrays import CELLS_AT_ONCE, SINGULAR, Array, in_ranges, outer, ratio, scaled, times
from orthofuse.errors import Inestimable, SettingsError
from orthofuse.nuisance.absorbing import Within, raked
from orthofuse.nuisance.folds import shuffled
from orthofuse.nuisance.learners import TrainingSet, is_built_in
from orthofuse.nuisance.task import (
    FEWEST_IN_AN_ARM,
    FEWEST_ROWS,
    MOST_COLUMNS,
    SharedPrediction,
    Task,
    TaskData,
    column_names,
)

ROWS_A_SLOPE = 4  # for a line that is fitted in sample, so that most degrees of freedom are left


class Predictions(ABC):
    """What a model may ask of the nuisances, for one task or a stack of them. `diagnostics` hold a value a task."""

    alone: bool  # whether the task's own rows were learnt from, in folds
    evaluated: Array
    within: Within

    def __init__(self, task: TaskData, shared: dict[str, Array], repeat: int) -> None:
        self._task, self.by = task, task.by
        self._shared = {name: values[:, repeat] for name, values in shared.items()}
        self._weight = task.weight / self.by.mean(task.weight)[self.by.task]
        self.diagnostics: dict[str, Any] = {}

    @abstractmethod
    def regress(self, name: str, target: Array, where: Array | None = None) -> Array: ...

    @abstractmethod
    def outcome_given(self, treatment: Array) -> Array: ...

    @abstractmethod
    def propensities(self) -> Array: ...

    @abstractmethod
    def beyond_a_line(self, columns: Array) -> Array: ...

    def fixed_effects(self, residual: Array, where: Array | None = None) -> Array:
        """The absorbed levels' part of what the arms' learners left, fitted beside a level for each task and arm.

        One category is fitted to the rows in `where`, if given.
        """
        if not self._task.levels:
            return np.zeros(len(residual))
        if where is not None and len(self._task.levels) == 1:
            level, weight = self.within.levels[0], self._weight * where
            return (np.bincount(level, weight * residual) / np.bincount(level, weight))[level]
        slopes = self.by.sum(scaled(self._weight * residual, self._least_squares))
        left = residual - (self._task.treatment * slopes[self.by.task]).sum(1)
        return left - self.within(left)

    def beside_fixed_effects(self, riesz: Array) -> Array:
        """The representer (n, d) of an average over all rows, once `fixed_effects` are taken from the outcome.

        It is the nearest that has nothing of the levels, and gives each arm's level exactly.
        """
        riesz, size = self.within(riesz), self.by.counts
        given = self.by.sum(outer(scaled(self._weight, riesz), self._task.treatment))
        return riesz + times((scaled(size, np.eye(riesz.shape[1])[None]) - given)[self.by.task], self._least_squares)

    @cached_property
    def treatment_within(self) -> Array:
        return self.within(self._task.treatment)

    @cached_property
    def _least_squares(self) -> Array:
        """(n, d): the factors on weighted outcomes that give each task's slopes on its arms, beside fixed effects."""
        arms = self.treatment_within
        return times(np.linalg.pinv(self.by.sum(outer(scaled(self._weight, arms), arms)))[self.by.task], arms)

    def refuse(self, tasks: Array, reason: str) -> None:
        """Leaves out the tasks that (m,) marks."""
        if tasks.any():
            raise Inestimable(reason)

    def normalised(self, weights: Array) -> Array:
        """Inverse propensities (n, k), scaled to a mean of 1 in each task if its level was fitted in sample."""
        return weights

    def _record(self, name: str, target: Array, prediction: Array, constant: Array, rows: Array) -> None:
        by, weight = self.by, self._weight * rows
        target, prediction, constant = (values.reshape(len(rows), -1) for values in (target, prediction, constant))
        rivals = prediction, constant, by.mean(target, weight)[by.task]
        error, without, spread = (by.mean(((target - rival) ** 2).mean(1), weight) for rival in rivals)
        spread = np.where(spread > SINGULAR**2 * by.mean((target**2).mean(1), weight), spread, 0)
        self.diagnostics[f"rmse {name}"] = np.sqrt(error)
        self.diagnostics[f"r2 {name}"] = 1 - ratio(error, spread, np.nan)
        judged = (spread > 0) & (self.alone | (by.sum(rows) >= FEWEST_ROWS))
        self.diagnostics[f"gain {name}"] = 1 - ratio(error, without * judged, np.nan)


class CrossFit(Predictions):
    """Out-of-fold predictions for a task. Each method returns a value for every row.

    `evaluated` marks the rows whose loss counts. Under the single split these are fold 1, and fold 0 holds in-sample
    predictions, which the paper's DiD loss needs.
    """

    alone = True

    def __init__(self, whole: Task, fold: Array, single: bool, seed: int, repeat: int = 0) -> None:
        super().__init__(task := whole.rows, whole.borrowed.predictions, repeat)
        self._whole, self._learners = whole, whole.learners
        self.fold, self._seed, self._split = fold, seed, (fold, single, seed, repeat)
        self.evaluated = fold == 1 if single else np.ones(len(fold), dtype=bool)
        everyone = np.ones(len(fold), dtype=bool)
        self._splits = [(fold == 0, everyone)] if single else [(fold != k, fold == k) for k in np.unique(fold)]
        self._latest: dict[int, tuple[Array, TrainingSet]] = {}
        self.within = Within(task.levels, self._weight)
        # Arms are learnt apart, which leaves too few rows in a level: their learners get the levels' means instead.
        self._absorbing = bool(task.levels) and task.arm is None
        self._theirs = self._absorbing and not is_built_in(self._learners.regressor)
        self._x = self.within(task.covariates) if self._theirs else task.covariates

    def _training_set(self, split: int, rows: Array) -> TrainingSet:
        if split in self._latest and np.array_equal(self._latest[split][0], rows):
            return self._latest[split][1]
        task = self._task
        levels = [codes[rows] for codes in task.levels if self._absorbing]
        parts = self._x[rows], self._weight[rows], task.blocks[rows]
        # With the user's folds, a learner meets the rows as they came, as it does in DoubleML.
        order = shuffled(task.draw[rows], task.blocks[rows]) if task.fold is None else slice(None)
        found = TrainingSet(*parts, self._seed, self._learners.named_rows(rows), levels, order)
        if self._x.size < CELLS_AT_ONCE:
            self._latest[split] = rows, found
        return found

    def _borrowed(self, values: Array, train: Array, test: Array) -> SharedPrediction:
        return SharedPrediction(values[train], values[test], self._whole.borrowed.settled)

    def regress(self, name: str, target: Array, where: Array | None = None) -> Array:
        """E[target | covariates], learnt from the rows in `where`. `name`, if any, labels its diagnostics."""
        return self._regress(name, target, where, None, [self._shared[name]] if name in self._shared else [])

    def outcome_given(self, treatment: Array) -> Array:
        """E[outcome | covariates], where the default learner may build on the (n, k) predictions of the treatment."""
        task, shared = self._task, []
        if self._shared:
            names = ["outcome", *column_names("treatment", task.treatment)]
            shared = [self._shared.get(name, np.zeros(len(treatment))) for name in names]
        return self._regress("outcome", task.outcome, None, treatment, shared)

    def _regress(
        self, name: str, target: Array, where: Array | None, treatment: Array | None, shared: list[Array]
    ) -> Array:
        prediction, learnt = np.empty(len(target)), self.within(target) if self._theirs else target
        bare = self._absorbing and where is None and not self._x.shape[1]  # the fixed effects hold the mean already
        for split, (train, test) in enumerate(self._splits):
            prediction[test] = self._predict(
                split, name, learnt, train if where is None else train & where, test, treatment, shared
            )
        prediction = 0 * prediction if bare else prediction
        scored = self.evaluated if where is None else self.evaluated & where
        if self._absorbing and where is None:  # the fit is judged within levels, since their effects are not held out
            left, spread = self.within(target - prediction), self.within(target)
            self._record(name, spread, spread - left, np.zeros(len(target)), scored)
            return target - left
        if name and scored.any():
            self._record(name, target, prediction, self._constant(target, where), scored)
        return prediction

    def _predict(
        self, split: int, name: str, target: Array, rows: Array, at: Array, treatment: Array | None, shared: list[Array]
    ) -> Array:
        if not rows.any():
            raise Inestimable(f"a fold leaves no rows from which to learn the {name or 'outcome'}")
        task, training, new = self._task, self._training_set(split, rows), self._x[at]
        through = None if treatment is None else (task.treatment[rows], treatment[at])
        if is_built_in(self._learners.regressor) and not np.array_equal(rows, self._splits[split][0]):
            # One arm's line is not carried far into covariates that only other arms have.
            low, high = training.x.min(0), training.x.max(0)
            new = np.clip(new, low - (high - low) / 2, high + (high - low) / 2)
        borrowed = [self._borrowed(values, rows, at) for values in shared]
        return training.regress(
            self._learners.regressor, target[rows], new, through, self._learners.named_rows(at), borrowed
        )

    def beside(self, columns: Array) -> "CrossFit":
        """On the same folds, with (n, k) more covariates."""
        if self._learners.named is not None:
            raise SettingsError("This model adds columns to the covariates, so its learners cannot pick among them.")
        rows = replace(self._task, covariates=np.hstack([self._task.covariates, columns]))
        return CrossFit(replace(self._whole, rows=rows), *self._split)

    def regress_twice(self, first: "CrossFit", name: str, target: Array, where: Array, onto: Array) -> Array:
        """(2, n): E[target | the covariates of `first`] from the rows in `where`, and E[that | covariates] from `onto`.

        The two sets of rows must be apart, so that the second learner is given predictions out of sample.
        """
        found, shared = np.empty((2, len(target))), [self._shared[name]] if name in self._shared else []
        for split, (train, test) in enumerate(self._splits):
            inner, at = np.zeros(len(target)), test | train & onto
            inner[at] = first._predict(split, name, target, train & where, at, None, shared)
            found[:, test] = inner[test], self._predict(split, name, inner, train & onto, test, None, shared)
        return found

    def propensity(self, flag: Array, where: Array, otherwise: float) -> Array:
        """P(flag | covariates) among the rows in `where`, or `otherwise` for a fold that leaves too few to learn it."""
        prediction = np.full(len(flag), otherwise)
        for split, (train, test) in enumerate(self._splits):
            if min(np.bincount(flag[rows := train & where], minlength=2)) >= FEWEST_IN_AN_ARM:
                given = (
                    flag[rows].astype(int),
                    self._task.covariates[test],
                    self._learners.named_rows(test),
                    [None, None],
                )
                prediction[test] = self._training_set(split, rows).classify(self._learners.classifier, *given)[:, 1]
        return prediction

    def propensities(self) -> Array:
        """P(arm | covariates), as (n, arms), not clipped."""
        arm = self._task.arm
        if arm is None:
            raise Inestimable("propensities need a model with uses_arms = True")
        arms = np.eye(arm.max() + 1)[arm]
        prediction = np.empty(arms.shape)
        for split, (train, test) in enumerate(self._splits):
            if not arms[train].any(0).all():
                raise Inestimable("one fold holds every row of an arm")
            training = self._training_set(split, train)
            new, named = self._task.covariates[test], self._learners.named_rows(test)
            shared = (self._shared.get(f"arm {k}") for k in range(arms.shape[1]))
            borrowed = [None if values is None else self._borrowed(values, train, test) for values in shared]
            prediction[test] = training.classify(self._learners.classifier, arm[train], new, named, borrowed)
        self._record("propensity", arms[:, 1:], prediction[:, 1:], self._constant(arms[:, 1:], None), self.evaluated)
        return raked(prediction, arms, self._task.levels[0], self._weight) if self._task.levels else prediction

    def beyond_a_line(self, columns: Array) -> Array:
        """What fixed effects and, if they are few enough, linear covariates leave of (n, k) columns, in sample."""
        return beyond_a_line(*(self.within(values - values.mean(0)) for values in (self._task.covariates, columns)))

    def _constant(self, target: Array, where: Array | None) -> Array:
        """The prediction without covariates. In a small arm, even that has an R² well below zero."""
        prediction = np.empty(target.shape)
        for train, test in self._splits:
            rows = train if where is None else train & where
            prediction[test] = self._weight[rows] @ target[rows] / self._weight[rows].sum()
        return prediction


def beyond_a_line(x: Array, columns: Array) -> Array:
    if not 0 < x.shape[1] <= min(MOST_COLUMNS, len(x) / ROWS_A_SLOPE):
        return columns
    x = in_ranges(x)
    return columns - x @ np.linalg.lstsq(x.T @ x, x.T @ columns, rcond=SINGULAR)[0]
