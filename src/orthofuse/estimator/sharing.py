"""Learns each nuisance once from all tasks' rows, on the tasks' own folds, and offers it to each task's learner."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orthofuse.arrays import Array, label_means, one_thread, renumber
from orthofuse.errors import Inestimable
from orthofuse.estimator.scoring import Plan, check_task, folds_of
from orthofuse.nuisance.absorbing import Within, nested
from orthofuse.nuisance.crossfit import Target, TaskData
from orthofuse.nuisance.folds import draw_folds
from orthofuse.nuisance.learners import is_default

FEWEST_TASKS = 3  # with fewer, the others add little to a task's own rows
MOST_ROWS, MOST_CELLS = 40_000, 8_000_000  # to learn from, which bounds the time and memory of a fold


@dataclass(frozen=True)
class Lesson:
    """One fold of the tasks that have the same covariates: rows to learn from, and rows to predict."""

    x: Array
    weight: Array
    block: Array
    levels: list[Array]  # the task, or finer fixed effects
    targets: list[Target]
    new: Array
    rates: tuple[Array, Array]  # each binary target's log odds in a row's task, for x and for new


@dataclass(frozen=True)
class Family:
    """Tasks that learn together. Their rows are stacked in the order of `members`."""

    members: list[int]
    task: Array  # (N,) position in members
    folds: Array  # (repeats, N)
    targets: list[Target]


class Sharing:
    """`lessons` may be learnt anywhere and in any order. `offered` then takes their answers, in the lessons' order."""

    def __init__(self, plan: Plan, tasks: list[TaskData]) -> None:
        self._plan, self._tasks = plan, list(tasks)
        groups = defaultdict(list)
        for position, task in enumerate(tasks):
            if task.family is not None and hasattr(plan.model, "targets"):
                with suppress(Inestimable):  # scoring will say why
                    check_task(task, plan)
                    folds_of(task, plan, 0)
                    groups[task.family].append(position)
        families = (self._family(members) for members in groups.values() if len(members) >= FEWEST_TASKS)
        self._families = [family for family in families if family.targets]

    def _family(self, members: list[int]) -> Family:
        plan, tasks = self._plan, [self._tasks[position] for position in members]
        if tasks[0].arm is None and tasks[0].instrument is None:
            tasks = [replace(each, slope=slope) for each, slope in zip(tasks, rough_slopes(tasks), strict=True)]
            for position, each in zip(members, tasks, strict=True):
                self._tasks[position] = each
        task = np.repeat(np.arange(len(tasks)), [len(each.outcome) for each in tasks])
        block = renumber(np.concatenate([each.blocks for each in tasks]))
        repeats = range(plan.repeats)
        if tasks[0].fold is None and not nested(block, task):
            # A group or period that tasks share is held out of all of them at once.
            arm = np.concatenate([np.zeros(len(t.outcome), dtype=int) if t.arm is None else t.arm for t in tasks])
            strata, rngs = task * (arm.max() + 1) + arm, (np.random.default_rng([plan.seed, k]) for k in repeats)
            folds = np.array([draw_folds(plan.count, block, strata, rng) for rng in rngs])
        else:
            folds = np.array([np.concatenate([folds_of(each, plan, k)[0] for each in tasks]) for k in repeats])
        stacked = zip(*(plan.model.targets(each) for each in tasks), strict=True)  # type: ignore[attr-defined]
        targets = [
            replace(parts[0], values=np.concatenate([part.values for part in parts]))
            for parts in stacked
            if not parts[0].binary or all(is_default(each.classifier) for each in tasks)
        ]
        return Family(members, task, folds, targets)

    def _splits(self, family: Family) -> Iterator[tuple[int, Array, Array]]:
        """The repeat, and masks of the rows to learn from and to predict."""
        for repeat, fold in enumerate(family.folds):
            if self._plan.folds == "single":
                yield repeat, fold == 0, np.ones(len(fold), dtype=bool)
            else:
                yield from ((repeat, fold != k, fold == k) for k in np.unique(fold))

    def lessons(self) -> list[Lesson]:
        found = []
        for family in self._families:
            tasks = [self._tasks[position] for position in family.members]
            x, weight, block = (
                np.concatenate([getattr(t, key) for t in tasks]) for key in ("common", "weight", "blocks")
            )
            # Surveys weight whole tasks unequally too, which says nothing of what their rows can teach.
            weight = weight / (np.bincount(family.task, weight) / np.bincount(family.task))[family.task]
            levels = [np.concatenate(codes) for codes in zip(*(t.levels for t in tasks), strict=True)] or [family.task]
            rates = np.array([_log_odds(target, family.task, weight) for target in family.targets]).T
            most = min(MOST_ROWS, MOST_CELLS // x.shape[1])
            for _, train, test in self._splits(family):
                rows = _at_most(most, np.flatnonzero(train), levels[0], x)
                targets = [replace(target, values=target.values[rows]) for target in family.targets]
                parts = weight[rows], block[rows], [codes[rows] for codes in levels], targets
                found.append(Lesson(x[rows], *parts, x[test], (rates[rows], rates[test])))
        return found

    def offered(self, answers: Sequence[Array]) -> list[TaskData]:
        """The tasks, each with the predictions that held up on held-out rows."""
        tasks, remaining = list(self._tasks), iter(answers)
        for family in self._families:
            predictions = np.empty((len(family.targets), *family.folds.shape))
            for repeat, _, test in self._splits(family):
                predictions[:, repeat, test] = next(remaining).T
            block = renumber(np.concatenate([tasks[position].blocks for position in family.members]))
            held_out = family.folds[0] == 1 if self._plan.folds == "single" else np.ones(len(block), dtype=bool)
            useful = {
                target.name: values
                for target, values in zip(family.targets, predictions, strict=True)
                if _predicts(values[0], np.where(held_out, target.values, np.nan), family.task, block)
            }
            ends = np.cumsum(np.bincount(family.task))
            for position, rows in zip(family.members, map(slice, [0, *ends], ends), strict=False):
                shared = {name: values[:, rows] for name, values in useful.items()}
                others = min(MOST_ROWS, len(block) - rows.stop + rows.start) / (rows.stop - rows.start)
                tasks[position] = replace(
                    tasks[position], dealt=family.folds[:, rows], shared=shared, outnumbered=others
                )
        return [replace(task, common=None) for task in tasks]


def learn(lesson: Lesson) -> Array:
    """Each target's prediction (rows, targets), up to a level for each task. A binary one is on the logit scale."""
    from orthofuse.nuisance.shared import SharedLearner

    def learner(x: Array, rows: Array, levels: list[Array]) -> SharedLearner:
        return SharedLearner(x[rows], lesson.weight[rows], lesson.block[rows], [codes[rows] for codes in levels])

    predictions, whole = np.zeros((len(lesson.new), len(lesson.targets))), None
    with one_thread():
        for k, target in enumerate(lesson.targets):
            rows = ~np.isnan(target.values)
            if not rows.any():
                continue
            if target.binary:
                pairs = zip((lesson.x, lesson.new), lesson.rates, strict=True)
                x, new = (np.column_stack([columns, rates[:, k]]) for columns, rates in pairs)
                predictions[:, k] = learner(x, rows, []).log_odds(target.values[rows], new)
                continue
            if rows.all():
                whole = whole or learner(lesson.x, rows, lesson.levels)
            model = whole if whole and rows.all() else learner(lesson.x, rows, lesson.levels)
            predictions[:, k] = model.predict_within(target.values[rows], lesson.new, lesson.x)
    return predictions


def rough_slopes(tasks: list[TaskData]) -> list[Array]:
    """Each task's effect (k,) beside one light ridge on the covariates for all tasks.

    The error of such a slope carries that share of the treatment's prediction error into the outcome's, as a bias.
    """
    gram: Any = 0.0
    raw: Any = 0.0
    lines, rows = [], sum(len(task.outcome) for task in tasks)
    for task in tasks:
        k, weight = task.treatment.shape[1], task.weight / task.weight.mean()
        columns = np.column_stack([task.treatment, task.outcome, task.common])  # type: ignore[list-item]
        raw = raw + weight @ columns[:, k + 1 :] ** 2
        columns = Within(task.levels, weight)(columns) if task.levels else columns - weight @ columns / len(weight)
        own = (columns.T * weight) @ columns
        size = np.sqrt(np.maximum(np.diag(own)[:k], 1e-300))[:, None]
        lines.append(np.linalg.lstsq(own[:k, :k] / size / size.T, own[:k, k:] / size)[0] / size)
        gram = gram + own[k:, k:] - own[k:, :k] @ lines[-1]
    # Rounding error must not pass for variation, in a column that is constant within tasks.
    spread = np.diag(gram)[1:]
    size = np.where(spread > 1e-14 * raw, np.sqrt(np.abs(spread)), np.inf)
    scaled = gram[1:, 1:] / size / size[:, None] + len(size) / rows * np.eye(len(size))
    shared = np.linalg.solve(scaled, gram[1:, 0] / size) / size
    return [line[:, 0] - line[:, 1:] @ shared for line in lines]


def _log_odds(target: Target, task: Array, weight: Array) -> Array:
    if not target.binary:
        return np.zeros(len(task))
    return np.log(np.bincount(task, weight * target.values) / np.bincount(task, weight * (1 - target.values)))[task]


def _at_most(most: int, rows: Array, level: Array, x: Array) -> Array:
    """A sample that does not depend on the rows' order. Levels that are small are taken whole."""
    if len(rows) <= most:
        return rows
    key = (x @ np.sqrt(np.arange(2, x.shape[1] + 2)) * 1e4 * np.pi)[rows] % 1
    level = renumber(level[rows])
    if level.max() > most / 10:
        return np.sort(rows[np.lexsort((level, np.bincount(level, key)[level] % 1))[:most]])
    # Even steps, since rows with equal covariates lie together, and a table of a few categories must lose none.
    return np.sort(rows[np.argsort(key, kind="stable")[np.linspace(0, len(rows) - 1, most).astype(int)]])


def _predicts(prediction: Array, target: Array, task: Array, block: Array) -> bool:
    """Whether the two go together within tasks, by over two standard errors."""
    rows = ~np.isnan(target)
    task, both = renumber(task[rows]), np.column_stack([prediction, target])[rows]
    both -= label_means(task, both)
    parts = np.bincount(block[rows], both[:, 0] * both[:, 1])
    return bool(parts.sum() > 2 * np.sqrt(len(parts) * parts.var()))
