"""A task's rows, or those of several tasks in one stack; how it learns; and what tasks may learn together."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, ByTask, concatenated, renumber

# What a task needs to learn from its own rows, or to show its own standard error.
FEWEST_ROWS, FEWEST_GROUPS, FEWEST_IN_AN_ARM = 10, 5, 3
FEWEST_A_COLUMN = 2  # rows or groups for each unpenalised column: a lone row's flag could predict no other row
LEAST_GAIN = 2e-3  # of the loss on held-back rows, for which more trees are grown
FARTHEST = 4  # deviations, at which a value is capped before it enters a product, a test or a network
FEW_COLUMNS = 12  # up to this many, a fit is nearly least squares, and a test takes in all their products
MANY_UNITS = 600  # independent rows or groups, from which a flexible model costs little, and finds what no test does
MOST_ROWS, MOST_CELLS = 40_000, 8_000_000  # to learn from, which bounds the time and memory of a fold
MANY_ROWS = 300_000  # from here half of a stack is more than any fold learns from, and time and memory come first
MOST_COLUMNS = 60  # of a line that is fitted many times, in each task or each draw: a limit on the work
FEWEST_TASKS = 3  # with fewer, the others add little to a task's own rows


@dataclass(frozen=True)
class Links:
    """Where each row stands, beyond its unit. All are (n,) codes that are numbered over all tasks."""

    row: Array  # its number in the table
    person: Array | None = None  # its own number, where a row of the table counts many people
    second: Array | None = None  # a second way of grouping
    time: Array | None = None  # the rank of its period in a series
    stratum: Array | None = None
    place: Array | None = None  # in its series, where an earlier outcome is a predictor
    unused_periods: dict[str, Array] = field(default_factory=dict)  # by column

    @property
    def id(self) -> Array:
        return self.row if self.person is None else self.person

    def places_in(self, ids: Array) -> Array:
        """Where each row's `id` stands among these."""
        return pd.Index(ids).get_indexer(self.id)


@dataclass(frozen=True)
class Replicates:
    ratios: Array  # (n, R), a survey's replicate weights over its full ones
    scale: float  # the factor on their sum of squares


@dataclass(frozen=True)
class TaskData:
    """A task's rows, and nothing else. It is what a model's `rows` is given."""

    name: Any
    outcome: Array  # (n,)
    treatment: Array  # (n, k)
    covariates: Array  # (n, p)
    weight: Array  # (n,)
    unit: Array  # (n,) rows with the same number are dependent; numbered over all tasks
    blocks: Array  # (n,) rows with the same number stay in one fold
    links: Links
    draw: Array  # (n,) random bits that follow a row, wherever it stands in the table
    arm: Array | None = None  # (n,) 0 for control, then 1, 2, ...
    pre_outcome: Array | None = None  # (n,)
    instrument: Array | None = None  # (n, q)
    fold: Array | None = None  # (n,) where the user gave folds
    replicates: Replicates | None = None
    extra: dict[str, Array] = field(default_factory=dict)  # (n, k) for each role that the model declares for itself
    levels: tuple[Array, ...] = ()  # (n,) codes of each category that is absorbed, numbered over all tasks
    counts: Array | None = None  # (m,) in a stack, each task's rows

    @cached_property
    def by(self) -> ByTask:
        return ByTask(np.array([len(self.outcome)]) if self.counts is None else self.counts)

    @property
    def response(self) -> Array:
        return self.outcome if self.pre_outcome is None else self.outcome - self.pre_outcome

    @property
    def cells(self) -> list[Array]:
        """The codes of what has an intercept: any absorbed categories, or else the tasks."""
        return [renumber(codes) for codes in self.levels] or [self.by.task]

    @property
    def arm_cells(self) -> Array:
        """The codes of each task's arms."""
        return self.by.task if self.arm is None else self.by.cells(self.arm)[0]

    @property
    def even_weight(self) -> Array:
        """Surveys weight whole tasks unequally too, which says nothing of what their rows can teach."""
        return self.weight / self.by.mean(self.weight)[self.by.task]

    def name_at(self, rows: Array) -> Any:
        """Of the task that holds the first of the rows in a mask."""
        return self.name if self.counts is None else self.name[self.by.task[rows.argmax()]]


@dataclass(frozen=True)
class Learners:
    regressor: Any = None
    classifier: Any = None
    named: Any = None  # the user's own columns as a data frame, where a learner picks among them

    def named_rows(self, rows: Array) -> Any:
        return None if self.named is None else self.named[rows]


@dataclass(frozen=True)
class Family:
    """A task's place among those that have the same covariates, with which it may share a model."""

    key: Any
    covariates: Array  # (n, p'), in columns that mean the same in all of these tasks
    rank: int  # random, and the same whatever the task is called
    shares: bool  # whether its learners may build on the shared model
    particular: bool  # whether it has covariates that these columns do not do justice to
    by_level: bool  # whether its folds keep the levels of a fixed effect whole


@dataclass(frozen=True)
class Borrowed:
    """What a task gets from the shared model."""

    predictions: dict[str, Array] = field(default_factory=dict)  # (n, repeats), by target
    alone: bool = True  # whether it adds a model of its own
    settled: bool = False  # whether it was tested for curves of its own and showed none, so that a line will do


class Shape(IntEnum):
    """What it took to learn a target."""

    LINE = 0
    CURVES = 1  # splines and products
    TREES = 2


class SharedPrediction(NamedTuple):
    """The predictions of the model that all tasks share, up to a level."""

    known: Array  # at the training rows
    new: Array
    settled: bool = False  # as in `Borrowed`


@dataclass(frozen=True)
class Task:
    rows: TaskData
    learners: Learners
    family: Family
    borrowed: Borrowed = Borrowed()


def families(tasks: Sequence[Task]) -> dict[object, list[int]]:
    found = defaultdict(list)
    for position, task in enumerate(tasks):
        found[task.family.key].append(position)
    return found


def stack(tasks: Sequence[Task]) -> TaskData:
    """The rows of tasks of one family, whose covariates are the common ones and whose name is a list."""
    own, alike = [task.rows for task in tasks], len({task.family.by_level for task in tasks}) == 1
    same = TaskData.__dataclass_fields__.keys() - {"name", "covariates", "counts"}
    joined = {name: concatenated([getattr(rows, name) for rows in own]) for name in same}
    return TaskData(
        name=[rows.name for rows in own],
        covariates=np.concatenate([task.family.covariates for task in tasks]),
        counts=np.array([len(rows.outcome) for rows in own]),
        **joined | ({} if alike else {"blocks": joined["unit"]}),
    )


def stacked_predictions(tasks: Sequence[Task]) -> dict[str, Array]:
    return concatenated([task.borrowed.predictions for task in tasks])


@dataclass(frozen=True)
class Target:
    """Something that tasks may learn together. `name` is the one under which the model will ask for it."""

    name: str
    values: Array  # (n,)
    binary: bool = False
    outcome: bool = False  # or else it bears on who is treated
    less_effect: bool = False  # whether it is learnt without each task's slope on the treatment
    arms: tuple[str, ...] = ()  # for an outcome that is asked for arm by arm: the names, from the control's on


def column_names(name: str, columns: Array) -> list[str]:
    return [name] if columns.shape[1] == 1 else [f"{name} {k + 1}" for k in range(columns.shape[1])]


def column_targets(name: str, columns: Array) -> list[Target]:
    return [Target(*pair) for pair in zip(column_names(name, columns), columns.T, strict=True)]


def arm_targets(task: TaskData) -> list[Target]:
    arms = task.treatment.shape[1] + 1
    return [Target(f"arm {k}", np.where(task.arm == k, 1.0, 0.0), binary=True) for k in range(arms == 2, arms)]
