"""Cross-fits targets over a stack of tasks. Whole tasks are held out, so that no model can learn a task's own path."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from orthofuse.arrays import Array, one_thread, ratio, renumber
from orthofuse.nuisance.absorbing import nested
from orthofuse.nuisance.folds import draw_folds, scrambled, shuffled
from orthofuse.nuisance.task import FEWEST_ROWS, MANY_ROWS, MOST_CELLS, MOST_ROWS, Shape, TaskData


@dataclass(frozen=True)
class FoldTarget:
    """A target, as the learner meets it."""

    values: Array  # (n,), NaN in rows that it is not learnt from
    binary: bool = False
    by_arm: bool = False  # whether each arm of a task has a level of its own


@dataclass(frozen=True)
class SharedFold:
    """One fold: rows to learn from, and the covariates of those to predict."""

    x: Array
    weight: Array
    block: Array
    levels: list[Array]  # the task, or finer fixed effects
    arm_levels: list[Array]  # any fixed effects, and each task's arms; where a column is by arm
    columns: list[FoldTarget]
    new: Array


FoldFitter = Callable[[list[SharedFold]], list[Array]]  # calls `fit_fold` on each, wherever it likes


class Folds:
    """Where groups or periods recur in other tasks, both are held out, as in Chiang, Kato, Ma and Sasaki."""

    def __init__(self, stack: TaskData, ranks: Array, count: int, seed: int, repeats: int) -> None:
        self._stack, self._order, self.repeats = stack, shuffled(stack.draw, stack.blocks), repeats
        task, block = stack.by.task, renumber(stack.blocks)
        crossing = not nested(block, task)
        count = int(np.ceil(np.sqrt(count))) if crossing else count  # each way, for about as many fits
        count = 2 if len(task) > MANY_ROWS else count
        self._ways = []
        for repeat in range(repeats):
            ways = [draw_folds(min(count, len(ranks)), np.arange(len(ranks)), None, ranks, seed, repeat)[task]]
            if crossing and block.max():
                drawn = draw_folds(min(count, block.max() + 1), block, None, stack.draw, seed, repeat)
                ways.append(drawn if stack.fold is None else stack.fold)
            self._ways.append(np.column_stack(ways))

    def _splits(self) -> Iterator[tuple[int, Array, Array]]:
        """The repeat, the rows to learn from in a random order, and a mask of those to predict."""
        for repeat, ways in enumerate(self._ways):
            span = ways.max(0) + 1
            for key in np.unique(keys := np.ravel_multi_index(tuple(ways.T), span)):
                train = (ways != np.unravel_index(key, span)).all(1)
                yield repeat, self._order[train[self._order]], keys == key

    def predict(
        self, columns: list[FoldTarget], fit_folds: FoldFitter, zero: tuple[Array, Array] | None = None
    ) -> tuple[Array, Shape]:
        """Predictions (columns, N, repeats) up to a level, and the most that a majority of folds needed for one.

        With `zero`, the covariates and the weights of some rows, each fold's level gives them a mean of zero.
        """
        predictions, shape = self._from_a_sample(MOST_ROWS, columns, fit_folds, zero)
        if shape == Shape.TREES and len(self._order) > MANY_ROWS:  # they go on gaining from rows, as curves hardly do
            predictions = self._from_a_sample(MANY_ROWS, columns, fit_folds, zero)[0]
        return predictions, shape

    def _from_a_sample(
        self, most: int, columns: list[FoldTarget], fit_folds: FoldFitter, zero: tuple[Array, Array] | None
    ) -> tuple[Array, Shape]:
        stack, folds, splits = self._stack, [], list(self._splits())
        x, weight, cells = stack.covariates, stack.even_weight, stack.cells
        by_arm = [*stack.levels, stack.arm_cells] if any(column.by_arm for column in columns) else []
        for _, train, test in splits:
            rows = _hashed_sample(min(most, MOST_CELLS // x.shape[1]), train, cells[0], stack.draw)
            # Blocks are numbered as they come in the random order, so that their names play no part.
            block = np.cumsum(np.diff(stack.blocks[rows], prepend=-1) != 0)
            given = [FoldTarget(column.values[rows], column.binary, column.by_arm) for column in columns]
            folds.append(
                SharedFold(
                    x[rows],
                    weight[rows],
                    block,
                    [c[rows] for c in cells],
                    [c[rows] for c in by_arm],
                    given,
                    x[test] if zero is None else np.vstack([x[test], zero[0]]),
                )
            )
        predictions, answers = np.empty((len(columns), len(x), self.repeats)), fit_folds(folds)
        for (repeat, _, test), answer in zip(splits, answers, strict=True):
            own, others = np.split(answer[:-1], [test.sum()])
            predictions[:, test, repeat] = (own if zero is None else own - np.average(others, 0, zero[1])).T
        shapes = np.sort([answer[-1] for answer in answers], 0)
        return predictions, Shape(int(shapes[(len(shapes) - 1) // 2].max()))


def _hashed_sample(most: int, rows: Array, level: Array, draw: Array) -> Array:
    """At most so many rows, in their order, chosen by a hash of their draws. Levels that are small are taken whole."""
    if len(rows) <= most:
        return rows
    level, key = renumber(level[rows]), scrambled(draw[rows])
    if level.max() > most / FEWEST_ROWS:
        np.add.at(whole := np.zeros(level.max() + 1, dtype=np.uint64), level, key)
        return rows[np.sort(np.lexsort((key, whole[level]))[:most])]
    return rows[np.sort(np.argsort(key)[:most])]


def fit_fold(fold: SharedFold) -> Array:
    """Each column's prediction, as (new rows + 1, columns). The last row holds its `Shape`."""
    from orthofuse.nuisance.boosting import SharedLearner

    found, learners = np.zeros((len(fold.new) + 1, len(fold.columns))), {}
    with one_thread():
        for k, column in enumerate(fold.columns):
            rows = ~np.isnan(column.values)
            if not rows.any() or not np.ptp(y := column.values[rows]):
                continue
            if (key := (rows.tobytes(), column.binary, column.by_arm)) not in learners:
                cells = fold.arm_levels if column.by_arm else fold.levels
                levels = [] if column.binary else [codes[rows] for codes in cells]
                learners = {key: SharedLearner(fold.x[rows], fold.weight[rows], fold.block[rows], levels)}
            learner = learners[key]
            learner.shape = Shape.LINE
            if column.binary:
                offset = task_log_odds(y, renumber(fold.levels[0]), fold.weight)
                found[:-1, k] = learner.log_odds_beyond(offset, y, fold.new)
            else:
                found[:-1, k] = learner.predict_within(y, fold.new, fold.x)
            found[-1, k] = learner.shape
    return found


def task_log_odds(y: Array, task: Array, weight: Array) -> Array:
    """For each row, its task's less everyone's, shrunk by Kleinman's moments for the beta-binomial."""
    total, rate = np.bincount(task, weight), np.average(y, weights=weight)
    rates, noise = np.bincount(task, weight * y) / total, rate * (1 - rate) * np.bincount(task, weight**2) / total**2
    between = max(np.average((rates - rate) ** 2 - noise, weights=1 / noise), 0)
    return (logit(rate + ratio(between * (rates - rate), between + noise)) - logit(rate))[task]
