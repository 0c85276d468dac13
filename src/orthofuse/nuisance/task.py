"""A task's rows, or those of several tasks in one stack; and what tasks may learn together."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from orthofuse.arrays import Array, ByTask, renumber

# What a task needs to learn from its own rows, or to show its own standard error.
FEWEST_ROWS, FEWEST_GROUPS, FEWEST_IN_AN_ARM = 10, 5, 3
BY_ROW = ("outcome", "treatment", "weight", "unit", "draw", "arm", "pre_outcome", "instrument", "fold", "replicates")


@dataclass(frozen=True)
class TaskData:
    name: Any
    outcome: Array  # (n,)
    treatment: Array  # (n, k)
    covariates: Array  # (n, p)
    weight: Array  # (n,)
    unit: Array  # (n,) rows with the same number are dependent; numbered over all tasks
    draw: Array  # (n,) random bits that follow a row, wherever it stands in the table
    lot: int  # the same for the task, whatever it is called
    arm: Array | None = None  # (n,) 0 for control, then 1, 2, ...
    pre_outcome: Array | None = None  # (n,)
    instrument: Array | None = None  # (n, q)
    fold: Array | None = None  # (n,) where the user gave folds
    replicates: Array | None = None  # (n, R) a survey's replicate weights, over `weight`'s
    replicate_scale: float = 1.0
    extra: dict[str, Array] = field(default_factory=dict)  # (n, k) for each role that the model declares for itself
    periods: tuple[str, ...] = ()  # their names, under staggered adoption
    steps: tuple[int, ...] = ()  # and their places on a regular grid
    learner: Any = None
    classifier: Any = None
    named: Any = None  # the user's own columns as a data frame, where a learner picks among them
    levels: tuple[Array, ...] = ()  # (n,) codes of each category that is absorbed, numbered over all tasks
    block: Array | None = None  # (n,) rows that stay in one fold, where these are not the units
    links: dict[str, Array] = field(default_factory=dict)  # (n,) codes of other ways in which rows may be dependent
    fault: str | None = None  # why the task cannot be estimated, where its covariates already show it
    family: Any = None  # the same for tasks that have the same covariates
    common: Array | None = None  # (n, p') those covariates, in columns that mean the same in all of these tasks
    borrows: bool = False  # whether its learners may build on the model that the family shares
    particular: bool = False  # whether it has covariates that `common` does not do justice to
    shared: dict[str, Array] = field(default_factory=dict)  # (n, repeats) that model's predictions, by target
    alone: bool = True  # whether it adds a model of its own
    outnumbered: float = 0.0  # the other tasks' rows, for each of its own
    counts: Array | None = None  # (m,) in a stack, each task's rows

    @cached_property
    def by(self) -> ByTask:
        return ByTask(np.array([len(self.outcome)]) if self.counts is None else self.counts)

    @property
    def blocks(self) -> Array:
        return self.unit if self.block is None else self.block

    @property
    def response(self) -> Array:
        return self.outcome if self.pre_outcome is None else self.outcome - self.pre_outcome

    @property
    def cells(self) -> list[Array]:
        """The codes of what has an intercept: any absorbed categories, or else the tasks."""
        return [renumber(codes) for codes in self.levels] or [self.by.task]

    @property
    def even_weight(self) -> Array:
        """Surveys weight whole tasks unequally too, which says nothing of what their rows can teach."""
        return self.weight / self.by.mean(self.weight)[self.by.task]

    def name_at(self, rows: Array) -> Any:
        """Of the task that holds the first of the rows in a mask."""
        return self.name if self.counts is None else self.name[self.by.task[rows.argmax()]]

    def named_rows(self, rows: Array) -> Any:
        return None if self.named is None else self.named[rows]


def stack(tasks: Sequence[TaskData]) -> TaskData:
    """Tasks of one family as one record, whose covariates are the common ones and whose name is a list."""
    first = tasks[0]

    def joined(key: str) -> Array:
        return np.concatenate([getattr(task, key) for task in tasks])

    fields: dict[str, Any] = {key: joined(key) for key in BY_ROW if getattr(first, key) is not None}
    for key in ("extra", "links", "shared"):
        fields[key] = {name: np.concatenate([getattr(t, key)[name] for t in tasks]) for name in getattr(first, key)}
    return replace(
        first,
        name=[task.name for task in tasks],
        covariates=joined("common"),
        levels=tuple(map(np.concatenate, zip(*(task.levels for task in tasks), strict=True))),
        block=joined("block") if all(task.block is not None for task in tasks) else None,
        counts=np.array([len(task.outcome) for task in tasks]),
        **fields,
    )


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
