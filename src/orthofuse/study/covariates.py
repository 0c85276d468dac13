"""What each task's learners are given, and an account of the covariates that can adjust for little or nothing."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import SLIGHT, Array
from orthofuse.errors import some
from orthofuse.nuisance.encoding import MOST_LEVELS, Column, as_column, date_flags, encode
from orthofuse.nuisance.learners import is_default
from orthofuse.nuisance.picking import Picker, for_columns, may_pick
from orthofuse.nuisance.task import FEWEST_A_COLUMN, FEWEST_ROWS, Family, Learners, Task, TaskData
from orthofuse.study.fixed_effects import (
    comparable,
    determines,
    level_means,
    levels_of,
    through_other_tasks,
    to_absorb,
)
from orthofuse.table.roles import left_out_note
from orthofuse.table.rows import TypedRows

EMPTY, CONSTANT = "all its values are missing", "nearly constant"
FREE_TEXT, RARE = "text that is different in most rows", "nearly all its levels are rare"
ENOUGH_TO_BORROW = 20  # tasks to a level, whose mean then holds a twentieth of a row's noise


def covered(column: pd.Series, task: Array) -> float:
    """The share of a category's values that get a flag, since their level recurs in their task."""
    codes = column.cat.codes.to_numpy(int)
    cell = pd.factorize((task * len(column.cat.categories) + codes)[codes >= 0])[0]
    return float(np.mean(np.bincount(cell)[cell] >= FEWEST_A_COLUMN))


def why_unused(column: pd.Series, task: Array, listed: bool) -> str | None:
    """Why a covariate is given to no learner, if so. One that the user `listed` is given if it can be of any use."""
    if column.isna().all():
        return EMPTY
    if not listed and column.notna().all() and (column == column.iloc[0]).all():
        return CONSTANT
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if (
        not listed
        and column.nunique(dropna=False) > max(MOST_LEVELS, len(column)) / 2
        and covered(column, task) < 1 / 2
    ):
        return FREE_TEXT
    # Among few values, it may be their absence that tells.
    rare = column.notna().mean() > 0.5 and covered(column, task) < SLIGHT
    spread = levels_of(as_column(column).values, task, np.arange(len(task))) if rare else None
    return RARE if spread and not (spread.crosses or spread.learnable) else None


class Covariates:
    """`effects` (N, k) holds the outcome, the treatments, and any instruments or mediators. `lists` are by task.

    Where the model `stacks`, a task may have no learner but the one that all share.
    """

    def __init__(
        self, typed: TypedRows, lists: list[list[Any]], task: Array, rows: TaskData, effects: Array, stacks: bool
    ) -> None:
        self._typed, self._task, self._stacks = typed, task, stacks
        listed = not isinstance(typed.roles.covariates, str)
        self._weight, self._effects, self._arm, unit = rows.weight, effects, rows.arm, rows.unit
        self._arms = 0 if rows.arm is None else int(rows.arm.max()) + 1
        self._independent = typed.roles.groups is None and rows.blocks is rows.unit
        reasons = {name: why_unused(column, task, listed) for name, column in typed.covariates.items()}
        self._unused = {name: reason for name, reason in reasons.items() if reason}
        self._columns = {name: as_column(typed.covariates[name]) for name in reasons if name not in self._unused}
        categories = {name: column.values for name, column in self._columns.items() if column.categorical}
        self._levels = {name: levels_of(codes, task, unit, rows.treatment) for name, codes in categories.items()}
        self._tasks_with: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        for position, names in enumerate(lists):
            self._tasks_with[tuple(names)].append(position)
        self._adjustments: dict[tuple[Any, ...], _Adjustment] = {}
        self._encoded: set[Any] = set()  # the covariates that some learner meets only through the matrix
        self._crowded: set[Any] = set()
        self._shares = True  # whether every task's learners may build on the shared model
        self._absent: dict[Any, list[Any]] = defaultdict(list)

    def _adjustment(self, names: list[Any], learner: Any, classifier: Any) -> "_Adjustment":
        """A learner that picks columns must find every one that the user named."""
        picks = may_pick(learner) or may_pick(classifier)
        together = self._stacks and is_default(learner) and is_default(classifier)
        if (key := (picks, together, *names)) not in self._adjustments:
            spreads = {name: self._levels[name] for name in names if name in self._levels and not picks}
            spreads = spreads if together else {name: replace(each, unshared=False) for name, each in spreads.items()}
            absorbed, crossing = to_absorb(spreads), [name for name in spreads if spreads[name].crosses]
            plain = {name: self._columns[name] for name in names if name in self._columns}
            plain = {name: column for name, column in plain.items() if name not in (*absorbed, *crossing)}
            rows = np.flatnonzero(np.isin(self._task, self._tasks_with[tuple(names)]))
            self._adjustments[key] = plan = _Adjustment(absorbed, crossing, plain, rows)
            for name in crossing:
                known = plan.matrix if len(rows) == len(self._task) else np.empty((len(self._task), 0))
                means = through_other_tasks(spreads[name], self._task, self._effects, known, self._weight)
                plan.borrowed.append(means[:, rows])
        return self._adjustments[key]

    def keys(self) -> list[Array]:
        """Each covariate's (N,) values, by which rows can be told apart."""
        return [np.nan_to_num(column.values, nan=np.inf) for column in self._columns.values()]

    def comparable(self, rows: Array, names: list[Any], learner: Any, classifier: Any) -> Array:
        """The task's rows, less those of a fixed effect's levels that hold no comparison. All, if none do."""
        keep = np.ones(len(rows), dtype=bool)
        for k, name in enumerate(self._adjustment(names, learner, classifier).absorbed):
            arm = None if self._arm is None or k else self._arm[rows]  # arms are compared within the finest
            keep &= comparable(self._levels[name].cell[rows], arm, self._arms)
        return rows[keep] if keep.any() else rows

    def fault(self, task: Task, names: list[Any], rows: Array) -> str | None:
        """Why the task, which has these rows of the study, cannot be estimated beside its covariates."""
        own, absorbed = task.rows, task.family.key[0]
        for name in (name for name in names if name in self._levels):
            if len(rows) < FEWEST_ROWS and self._levels[name].learnable and str(name) not in absorbed:
                continue  # so few rows may match it by chance, and the other tasks adjust for it
            cell, treatment = self._levels[name].cell[rows], own.treatment if own.arm is None else own.arm[:, None]
            for role, values in (("treatment", treatment), ("instrument", own.instrument)):
                if values is not None and determines(cell, values):
                    return f"the covariate '{name}' determines the {role}"
            varies = np.ptp(own.treatment, axis=0).all()  # or the task's own checks have more to say
            if str(name) in absorbed and varies and not comparable(cell, own.arm, self._arms).any():
                return f"no level of '{name}' has {'two rows' if own.arm is None else 'every arm'}"
        return None

    def task(self, own: TaskData, rows: Array, rank: int, names: list[Any], learner: Any, classifier: Any) -> Task:
        """From the task's rows without covariates, which are these `rows` of the study."""
        plan, treatment = self._adjustment(names, learner, classifier), own.treatment
        used = np.array([k for k, name in enumerate(names) if name in plan.plain], dtype=int)
        columns = [self._columns[names[k]] for k in used]
        at = np.searchsorted(plan.rows, rows)
        matrix, source = (plan.matrix[at], np.arange(len(used))) if plan.complete else encode(columns, rows)
        source, numeric = used[source], [name in plan.plain for name in names]
        complete = list(numeric)
        for k, column in zip(used, columns, strict=True) if not plan.complete else ():
            missing = np.isnan(column.values[rows])
            numeric[k], complete[k] = not column.categorical, not missing.any()
            if missing.all():
                self._absent[names[k]].append(own.name)
        encoded = matrix.shape[1]
        crowded = {names[k] for k in np.flatnonzero(np.bincount(source) >= MOST_LEVELS)}
        for k, column in zip(used, columns, strict=True):
            if column.dated:
                flags = date_flags(column, rows, treatment)
                matrix, source = np.hstack([matrix, flags]), np.append(source, np.full(flags.shape[1], k))
        pair = [for_columns(each, source, numeric, complete) if names else each for each in (learner, classifier)]
        learners = Learners(*pair)
        if not isinstance(learners.regressor, Picker) or "matrix" in learners.regressor.forms:
            self._encoded.update(name for name in names if name not in (*plan.absorbed, *plan.crossing))
            self._crowded |= crowded
        if any(isinstance(each, Picker) for each in pair):
            given = self._typed.covariates if self._typed.given is None else self._typed.given
            learners = replace(learners, named=given.loc[self._typed.frame.index[rows], names].reset_index(drop=True))
        levels = [self._levels[name].cell[rows] for name in plan.absorbed]
        means = [each[0, at] for each in plan.borrowed]
        # A task's own model may still find that other covariates bear differently in a few large levels.
        means += [encode([self._columns[name]], rows)[0] for name in plan.absorbed if not self._levels[name].fine]
        if levels and self._arm is not None:
            means += [level_means(each, np.column_stack([self._effects[rows, 1:], matrix])) for each in levels]
        shares = is_default(learner) and not isinstance(learners.classifier, Picker)
        self._shares &= shares
        few = any(self._levels[name].tasks_a_level < ENOUGH_TO_BORROW for name in plan.crossing)
        same = not plan.borrowed and plan.complete
        common = matrix[:, : len(used)] if same else np.hstack([plan.matrix[at], *(m[1, at] for m in plan.borrowed)])
        # A row alone would say nothing within its level.
        by_level = bool(levels) and self._independent and len(np.unique(levels[0])) >= FEWEST_ROWS
        family = Family(plan.family, common, rank, shares, bool(crowded) or matrix.shape[1] > encoded or few, by_level)
        covariates, blocks = np.hstack([matrix, *means]) if means else matrix, levels[0] if by_level else own.blocks
        return Task(replace(own, covariates=covariates, levels=tuple(levels), blocks=blocks), learners, family)

    def shared(self) -> list[Any]:
        """Those that every task adjusts for, but for fine fixed effects and categories that lie within tasks."""
        coarse = {name for name, levels in self._levels.items() if not levels.fine}
        used = [{*each.plain, *coarse & {*each.absorbed, *each.crossing}} for each in self._adjustments.values()]
        everywhere = (name for name in self._columns if all(name in each for each in used))
        return [name for name in everywhere if name not in self._levels or self._levels[name].tasks_a_level > 1]

    def notes(self) -> list[str]:
        notes = [
            left_out_note(name, reason)
            for name, reason in self._unused.items()
            if reason == EMPTY or (reason != CONSTANT and name in self._encoded)
        ]
        for name, column in self._columns.items():
            if name in self._absent:
                notes.append(
                    f"Column '{name}' is all missing, and so not adjusted for, in task {some(self._absent[name])}."
                )
            if column.categorical and name in self._encoded and not (self._shares and self._levels[name].learnable):
                levels = self._typed.covariates[name]
                if (share := covered(levels, self._task)) < 1 / 2:
                    notes.append(
                        f"Column '{name}' is only partly adjusted for: {1 - share:.0%} of its values are rare levels, "
                        "which occur once in their task. Group them, or give it as numbers or dates."
                    )
        for name in dict.fromkeys(name for plan in self._adjustments.values() for name in plan.crossing):
            if (sharing := self._levels[name].tasks_a_level) < ENOUGH_TO_BORROW:
                notes.append(
                    f"Column '{name}' is only partly adjusted for: its levels have about one row a task, and only "
                    f"{sharing:.0f} tasks to learn them from. Give fewer, coarser levels if you can."
                )
        if self._crowded:
            names = some(sorted(map(str, self._crowded)))
            notes.append(f"Only the {MOST_LEVELS} commonest levels in a task are adjusted for in: {names}.")
        return notes

    def remarks(self) -> list[str]:
        constant = [name for name, reason in self._unused.items() if reason == CONSTANT]
        absorbed, crossing = (
            sorted({str(name) for plan in self._adjustments.values() for name in getattr(plan, kind)})
            for kind in ("absorbed", "crossing")
        )
        remarks = {
            "These columns are constant, and left out": constant,
            "Absorbed as fixed effects within each task": absorbed,
            "With about one row a task in each level, these are adjusted for through the other tasks": crossing,
        }
        return [f"{words}: {some(names)}." for words, names in remarks.items() if names]


@dataclass
class _Adjustment:
    """What becomes of one list of covariates, in every task that has it."""

    absorbed: list[Any]
    crossing: list[Any]
    plain: dict[Any, Column]
    rows: Array  # of those tasks
    borrowed: list[Array] = field(default_factory=list)  # (2, rows, k) for each crossing category

    @cached_property
    def family(self) -> tuple[tuple[str, ...], ...]:
        return tuple(tuple(map(str, names)) for names in (self.absorbed, self.crossing, self.plain))

    @cached_property
    def complete(self) -> bool:
        """Whether the plain ones are all numbers without gaps, so that every task encodes them alike."""
        return not any(column.categorical or np.isnan(column.values[self.rows]).any() for column in self.plain.values())

    @cached_property
    def matrix(self) -> Array:
        """The plain ones, encoded over all those tasks at once."""
        return encode(list(self.plain.values()), self.rows)[0]
