"""Categories that flags cannot adjust for: absorbed within a task, or learnt from the other tasks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import fdtrc

from orthofuse.arrays import (
    MOST_STEPS,
    NOTE_BY_CHANCE,
    ROUNDING,
    SLIGHT,
    Array,
    in_ranges,
    label_means,
    ratio,
    renumber,
    sum_by,
)
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.encoding import MOST_LEVELS
from orthofuse.nuisance.ridge import FEW_COLUMNS
from orthofuse.nuisance.task import FEWEST_ROWS, FEWEST_TASKS

# A learner shrinks more flags than FEW_COLUMNS, and learns a level of under FEWEST_ROWS rows or groups poorly. Under
# FEWEST_LEVELS, flags do no harm.
FEWEST_LEVELS = 6
MOST_ABSORBED = 0.6  # of the rows, in levels, beyond which a further category is left to the learners
LEARNABLE = 50  # rows a level over all tasks, without which they cannot learn it


@dataclass(frozen=True)
class Levels:
    """How a category's levels lie over the tasks."""

    level: Array  # (N,), with missing as a level
    cell: Array  # (N,), for each level in each task
    levels_a_task: float
    rows_a_cell: float
    units_a_cell: float
    tasks_a_level: float
    unshared: bool  # whether a model of all tasks cannot adjust for it

    @property
    def crosses(self) -> bool:
        """Like the year in a panel of states: too few rows within a task, but shared by many."""
        many = self.levels_a_task >= FEWEST_LEVELS or self.unshared
        return self.rows_a_cell < 2 and self.tasks_a_level >= FEWEST_TASKS and many

    @property
    def learnable(self) -> bool:
        """By all tasks together, however few rows each has."""
        return self.tasks_a_level >= FEWEST_TASKS and self.rows_a_cell * self.tasks_a_level >= LEARNABLE

    @property
    def fine(self) -> bool:
        """Too fine for flags in a task's own model."""
        within_units = self.units_a_cell < 2 and (self.rows_a_cell > self.units_a_cell or not self.learnable)
        small = within_units or (self.units_a_cell < FEWEST_ROWS and self.levels_a_task >= FEWEST_LEVELS)
        return small or self.levels_a_task > FEW_COLUMNS

    @property
    def absorbable(self) -> bool:
        return not self.crosses and (self.fine or self.unshared)


def levels_of(codes: Array, task: Array, unit: Array, treatment: Array | None = None) -> Levels:
    """`codes` are floats, with NaN for missing.

    A model of all tasks needs a flag for a level, and other tasks in which the level means the same. Without these, a
    task's own model could stand in, but not for small levels.
    """
    level = np.nan_to_num(codes + 1).astype(int)
    cell = renumber(task * (level.max() + 1) + level)
    cells = int(cell.max()) + 1
    pairs = len(task) if unit.max() + 1 == len(unit) else int(renumber(unit * cells + cell).max()) + 1
    m, rows, size = task.max() + 1, np.bincount(level), np.bincount(cell)[cell]
    taught = np.bincount(level, 1 / size).round() >= min(FEWEST_TASKS, m / 2)
    taught[np.argsort(-rows, kind="stable")[MOST_LEVELS:]] = False
    unshared = bool(np.mean(~taught[level] & (size < np.bincount(task)[task])) > SLIGHT)
    found = Levels(level, cell, cells / m, len(task) / cells, pairs / cells, cells / np.count_nonzero(rows), unshared)
    if treatment is None or unshared or found.fine or m < FEWEST_TASKS or found.units_a_cell >= FEWEST_ROWS:
        return found
    return replace(found, unshared=_differs_by_task(treatment, task, level, cell, pairs - cells))


def _differs_by_task(treatment: Array, task: Array, level: Array, cell: Array, within: int) -> bool:
    """The F test of an interaction in (N, k) treatments, as where every school has its own classes A, B and C.

    `within` counts the degrees of freedom that independent rows or groups leave in the cells.
    """
    between = cell.max() + 1 - task.max() - len(np.unique(level))
    if between < 1 or within < cell.max():  # most levels hold no comparison
        return False
    additive, whole = ((Within(ways, np.ones(len(cell)))(treatment) ** 2).sum(0) for ways in ([task, level], [cell]))
    statistic = ratio((additive - whole) / between, whole / within).max()
    return bool(fdtrc(between, within, statistic) * len(whole) < NOTE_BY_CHANCE)


def to_absorb(categories: dict[Any, Levels]) -> list[Any]:
    """The finest first."""
    chosen: list[Any] = []
    used = 0.0
    for name in sorted((n for n in categories if categories[n].absorbable), key=lambda n: categories[n].rows_a_cell):
        learnable = categories[name].rows_a_cell * categories[name].tasks_a_level >= LEARNABLE
        if not chosen or used + 1 / categories[name].rows_a_cell < (MOST_ABSORBED if learnable else 1):
            chosen.append(name)
            used += 1 / categories[name].rows_a_cell
    return chosen


def through_other_tasks(levels: Levels, task: Array, values: Array, covariates: Array, weight: Array) -> Array:
    """Means (2, N, k) of the (N, k) values at each row's level: Pesaran's common correlated effects.

    The first are the other tasks', for a task's own model. The second are all tasks', for the shared model, which
    would read a row's own value from how the first differ within a level.

    What the covariates explain, net of levels and tasks, is taken out first, so that their own means are not needed.
    """
    within = Within([task, levels.level], weight)
    if covariates.shape[1]:
        root = np.sqrt(weight)[:, None]
        x = in_ranges(covariates)
        values = values - x @ np.linalg.lstsq(within(x) * root, within(values) * root, rcond=ROUNDING)[0]
    # The tasks' own levels come from the two-way fit, since tasks need not have the same periods.
    fitted, effect = values - within(values), np.zeros((levels.level.max() + 1, values.shape[1]))
    count = np.maximum(np.bincount(levels.level), 1)[:, None]
    for _ in range(MOST_STEPS):
        own = sum_by(task, fitted - effect[levels.level]) / np.bincount(task)[:, None]
        effect, last = sum_by(levels.level, fitted - own[task]) / count, effect
        if (np.abs(effect - last) <= ROUNDING * np.ptp(effect, axis=0)).all():
            break
    values = np.column_stack([values - own[task], np.ones(len(task))])
    everyone = sum_by(levels.level, values)[levels.level]
    sums = np.array([everyone - sum_by(levels.cell, values)[levels.cell], everyone])
    return sums[..., :-1] / np.maximum(sums[..., -1:], 1)


def determines(level: Array, values: Array) -> bool:
    """Whether one of the (n, k) columns varies, but never within a level, although most levels have several rows."""
    level = renumber(level)
    if np.median(np.bincount(level)) == 1:
        return False
    one = np.empty((level.max() + 1, values.shape[1]))
    one[level] = values
    spread = np.ptp(values, axis=0)
    return bool(((np.abs(values - one[level]).max(0) <= ROUNDING * spread) & (spread > 0)).any())


def comparable(level: Array, arm: Array | None, arms: int) -> Array:
    """Marks the rows of the levels that hold every arm; or for a slope, two rows."""
    level = renumber(level)
    return np.bincount(level)[level] > 1 if arm is None else sum_by(level, np.eye(arms)[arm]).min(1)[level] > 0


def level_means(level: Array, values: Array) -> Array:
    """Mundlak's device: given these, a level's own effect says no more about its covariates and arms."""
    level = renumber(level)
    means = label_means(level, values)
    return means[:, (np.ptp(means, axis=0) > ROUNDING * np.ptp(values, axis=0)) & ~np.isclose(means, values).all(0)]
