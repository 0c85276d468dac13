"""What each task's learners are given, and an account of the covariates that can adjust for little or nothing."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.errors import some
from orthofuse.estimator.effects import (
    SMALL,
    comparable,
    determines,
    layout_of,
    level_means,
    through_other_tasks,
    to_absorb,
)
from orthofuse.estimator.reading import Typed
from orthofuse.nuisance.encoding import FEWEST_ROWS_A_LEVEL, MOST_LEVELS, Column, as_column, date_flags, encode
from orthofuse.nuisance.learners import is_default
from orthofuse.nuisance.picking import Picker, for_columns, may_pick
from orthofuse.nuisance.task import FEWEST_ROWS
from orthofuse.table.roles import left_out_note

EMPTY, CONSTANT = "all its values are missing", "nearly constant"
FREE_TEXT, RARE = "text that is different in most rows", "nearly all its levels are rare"
ENOUGH_TO_BORROW = 20  # tasks to a level, whose mean then holds a twentieth of a row's noise
LEAST_COVERED, WELL_COVERED = 0.1, 0.5  # shares of the rows whose level recurs in their task


def covered(column: pd.Series, task: Array) -> float:
    """The share of a category's values that get a flag, since their level recurs in their task."""
    codes = column.cat.codes.to_numpy(int)
    cell = pd.factorize((task * len(column.cat.categories) + codes)[codes >= 0])[0]
    return float(np.mean(np.bincount(cell)[cell] >= FEWEST_ROWS_A_LEVEL))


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
        and covered(column, task) < WELL_COVERED
    ):
        return FREE_TEXT
    # Among few values, it may be their absence that tells.
    rare = column.notna().mean() > 0.5 and covered(column, task) < LEAST_COVERED
    layout = layout_of(as_column(column).values, task, np.arange(len(task))) if rare else None
    return RARE if layout and not (layout.crosses or layout.learnable) else None


class Covariates:
    """`effects` (N, k) holds the outcome, the treatments, and any instruments or mediators.

    `lists` holds each task's covariates. `arm` is None for a slope.
    """

    def __init__(
        self,
        typed: Typed,
        lists: list[list[Any]],
        task: Array,
        unit: Array,
        weight: Array,
        effects: Array,
        arm: Array | None,
    ) -> None:
        self._typed, self._task, listed = typed, task, not isinstance(typed.roles.covariates, str)
        self._weight, self._effects, self._arm = weight, effects, arm
        self._arms = 0 if arm is None else int(arm.max()) + 1
        reasons = {name: why_unused(column, task, listed) for name, column in typed.covariates.items()}
        self._unused = {name: reason for name, reason in reasons.items() if reason}
        self._columns = {name: as_column(typed.covariates[name]) for name in reasons if name not in self._unused}
        categories = {name: column.values for name, column in self._columns.items() if column.categorical}
        self._layouts = {name: layout_of(codes, task, unit) for name, codes in categories.items()}
        self._tasks_with: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        for position, names in enumerate(lists):
            self._tasks_with[tuple(names)].append(position)
        self._plans: dict[tuple[Any, ...], _Plan] = {}
        self._encoded: set[Any] = set()  # the covariates that some learner meets only through the matrix
        self._crowded: set[Any] = set()
        self._shares = True  # whether every task's learners may build on the shared model
        self._absent: dict[Any, list[Any]] = defaultdict(list)

    def _plan(self, names: list[Any], learner: Any, classifier: Any) -> "_Plan":
        """A learner that picks columns must find every one that the user named."""
        picks = may_pick(learner) or may_pick(classifier)
        if (key := (picks, *names)) not in self._plans:
            layouts = {name: self._layouts[name] for name in names if name in self._layouts and not picks}
            absorbed, crossing = to_absorb(layouts), [name for name in layouts if layouts[name].crosses]
            plain = {name: self._columns[name] for name in names if name in self._columns}
            plain = {name: column for name, column in plain.items() if name not in (*absorbed, *crossing)}
            rows = np.flatnonzero(np.isin(self._task, self._tasks_with[tuple(names)]))
            self._plans[key] = plan = _Plan(absorbed, crossing, plain, rows)
            for name in crossing:
                known = plan.matrix if len(rows) == len(self._task) else np.empty((len(self._task), 0))
                means = through_other_tasks(layouts[name], self._task, self._effects, known, self._weight)
                plan.borrowed.append(means[:, rows])
        return self._plans[key]

    def keys(self) -> list[Array]:
        """Each covariate's (N,) values, by which rows can be told apart."""
        return [np.nan_to_num(column.values, nan=np.inf) for column in self._columns.values()]

    def comparable(self, rows: Array, names: list[Any], learner: Any, classifier: Any) -> Array:
        """The task's rows, less those of a fixed effect's levels that hold no comparison. All, if none do."""
        keep = np.ones(len(rows), dtype=bool)
        for k, name in enumerate(self._plan(names, learner, classifier).absorbed):
            arm = None if self._arm is None or k else self._arm[rows]  # arms are compared within the finest
            keep &= comparable(self._layouts[name].cell[rows], arm, self._arms)
        return rows[keep] if keep.any() else rows

    def _fault(self, names: list[Any], absorbed: list[Any], rows: Array, own: dict[str, Any]) -> str | None:
        for name in (name for name in names if name in self._layouts):
            if len(rows) < FEWEST_ROWS and self._layouts[name].learnable and name not in absorbed:
                continue  # so few rows may match it by chance, and the other tasks adjust for it
            cell = self._layouts[name].cell[rows]
            for role, values in (
                ("treatment", own["arm"][:, None] if "arm" in own else own["treatment"]),
                ("instrument", own.get("instrument")),
            ):
                if values is not None and determines(cell, values):
                    return f"the covariate '{name}' determines the {role}"
            varies = np.ptp(own["treatment"], axis=0).all()  # or the task's own checks have more to say
            if name in absorbed and varies and not comparable(cell, own.get("arm"), self._arms).any():
                return f"no level of '{name}' has {'every arm' if 'arm' in own else 'two rows'}"
        return None

    def of_task(
        self, task: Any, rows: Array, own: dict[str, Any], names: list[Any], learner: Any, classifier: Any
    ) -> dict[str, Any]:
        """The fields of `TaskData` that the covariates decide, given the others."""
        plan, treatment = self._plan(names, learner, classifier), own["treatment"]
        used = np.array([k for k, name in enumerate(names) if name in plan.plain], dtype=int)
        columns = [self._columns[names[k]] for k in used]
        matrix, source = encode(columns, rows)
        source, numeric, complete = used[source], [False] * len(names), [False] * len(names)
        for k, column in zip(used, columns, strict=True):
            missing = np.isnan(column.values[rows])
            numeric[k], complete[k] = not column.categorical, not missing.any()
            if missing.all():
                self._absent[names[k]].append(task)
        encoded = matrix.shape[1]
        crowded = {names[k] for k in np.flatnonzero(np.bincount(source) >= MOST_LEVELS)}
        for k, column in zip(used, columns, strict=True):
            if column.dated:
                flags = date_flags(column, rows, treatment)
                matrix, source = np.hstack([matrix, flags]), np.append(source, np.full(flags.shape[1], k))
        fields: dict[str, Any] = {"learner": learner, "classifier": classifier}
        fields = {
            role: for_columns(each, source, numeric, complete) if names else each for role, each in fields.items()
        }
        if not isinstance(fields["learner"], Picker) or "matrix" in fields["learner"].forms:
            self._encoded.update(name for name in names if name not in (*plan.absorbed, *plan.crossing))
            self._crowded |= crowded
        if any(isinstance(each, Picker) for each in fields.values()):
            given = self._typed.covariates if self._typed.given is None else self._typed.given
            fields["named"] = given.loc[self._typed.frame.index[rows], names].reset_index(drop=True)
        levels, at = [self._layouts[name].cell[rows] for name in plan.absorbed], np.searchsorted(plan.rows, rows)
        borrowed = [means[0, at] for means in plan.borrowed]
        if levels and self._arm is not None:
            borrowed += [level_means(each, np.column_stack([self._effects[rows, 1:], matrix])) for each in levels]
        else:
            fields["borrows"] = is_default(learner) and not isinstance(fields["classifier"], Picker)
        self._shares &= fields.get("borrows", False)
        few = any(self._layouts[name].tasks_a_level < ENOUGH_TO_BORROW for name in plan.crossing)
        same = not plan.borrowed and plan.complete
        fields |= {
            "family": plan.family,
            "common": matrix[:, : len(used)]
            if same
            else np.hstack([plan.matrix[at], *(means[1, at] for means in plan.borrowed)]),
            "particular": bool(crowded) or matrix.shape[1] > encoded or few,
        }
        if levels and "block" not in own and self._typed.roles.groups is None and len(np.unique(levels[0])) >= SMALL:
            fields["block"] = levels[0]  # a row alone would say nothing within its level
        fields |= {"levels": tuple(levels), "fault": self._fault(names, plan.absorbed, rows, own)}
        return {"covariates": np.hstack([matrix, *borrowed]) if borrowed else matrix, **fields}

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
            if column.categorical and name in self._encoded and not (self._shares and self._layouts[name].learnable):
                levels = self._typed.covariates[name]
                if (share := covered(levels, self._task)) < WELL_COVERED:
                    notes.append(
                        f"Column '{name}' is only partly adjusted for: {1 - share:.0%} of its values are rare levels, "
                        "which occur once in their task. Group them, or give it as numbers or dates."
                    )
        for name in dict.fromkeys(name for plan in self._plans.values() for name in plan.crossing):
            if (sharing := self._layouts[name].tasks_a_level) < ENOUGH_TO_BORROW:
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
            sorted({str(name) for plan in self._plans.values() for name in getattr(plan, kind)})
            for kind in ("absorbed", "crossing")
        )
        remarks = {
            "These columns are constant, and left out": constant,
            "Absorbed as fixed effects within each task": absorbed,
            "With about one row a task in each level, these are adjusted for through the other tasks": crossing,
        }
        return [f"{words}: {some(names)}." for words, names in remarks.items() if names]


@dataclass
class _Plan:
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
