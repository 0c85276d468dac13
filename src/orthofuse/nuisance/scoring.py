"""Scores tasks, in batches that any worker can take: in one stack, or one by one where each has its own model."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, ClassVar, Protocol

import numpy as np

from orthofuse.arrays import Array, one_thread, orthonormal, taken
from orthofuse.errors import DataError, Inestimable, SettingsError
from orthofuse.nuisance.absorbing import variance_factor
from orthofuse.nuisance.balancing import Balance
from orthofuse.nuisance.crossfit import CrossFit
from orthofuse.nuisance.folds import draw_folds
from orthofuse.nuisance.learners import LearnerError
from orthofuse.nuisance.scores import ABSORBED, ALONE, EVENTS, NOISELESS, SMALL, Rows, Scores, joined
from orthofuse.nuisance.task import (
    FEWEST_GROUPS,
    FEWEST_IN_AN_ARM,
    FEWEST_ROWS,
    Target,
    Task,
    TaskData,
    stack,
    stacked_predictions,
)
from orthofuse.nuisance.together import Together

BATCHES, MOST_ROWS_A_BATCH = 64, 100_000  # enough pieces for many workers, each of a bounded size
SHORT_PANEL = "; in a short panel, give the unit as groups and the period as a covariate"
LeftOut = tuple[Any, int, str]  # name, rows, reason
Scored = tuple[Scores | None, list[LeftOut]]


class Scorable(Protocol):
    """What cross-fitting needs of a model. `models/model.py` describes each."""

    stacks: bool
    built_in: ClassVar[bool]

    def targets(self, task: TaskData) -> list[Target]: ...

    def rows(self, task: TaskData, crossfit: Any) -> Rows: ...

    def balanced(self, rows: Rows, task: TaskData, balance: Balance) -> Rows | None: ...


@dataclass(frozen=True)
class Plan:
    """`folds` is a count or "single". It is not used where the tasks carry their own folds."""

    model: Scorable
    arms: list[str]
    folds: int | str = 5
    repeats: int = 1
    seed: int = 0
    ratio: bool = False  # whether the effect depends on the outcome's level

    def __post_init__(self) -> None:
        for name, least in (("folds", 2), ("repeats", 1), ("seed", 0)):
            value = getattr(self, name)
            if (name, value) != ("folds", "single") and not (isinstance(value, int | np.integer) and value >= least):
                raise SettingsError(f"{name} must be a whole number, {least} or more, not {value!r}.")

    @property
    def count(self) -> int:
        return 2 if self.folds == "single" else int(self.folds)

    @property
    def stacks(self) -> bool:
        return self.folds != "single" and self.model.stacks


@dataclass(frozen=True)
class Batch:
    plan: Plan
    tasks: list[Task]


def batches(plan: Plan, tasks: list[Task], about: int = BATCHES) -> list[Batch]:
    """They do not depend on the number of workers. Tasks that have their own models are cut finer."""
    found = []
    for alone in (True, False):
        if chosen := [task for task in tasks if task.borrowed.alone == alone]:
            ends = np.cumsum([len(task.rows.outcome) for task in chosen])
            number = (ends - 1) // min(ends[-1] / about if alone else np.inf, MOST_ROWS_A_BATCH)
            cuts = [0, *(np.flatnonzero(np.diff(number)) + 1), len(chosen)]
            found += [Batch(plan, chosen[start:end]) for start, end in zip(cuts, cuts[1:], strict=False)]
    return found


def score_batch(batch: Batch) -> Scored:
    parts, left_out, plan = [], [], batch.plan
    with one_thread():
        for _, family in groupby(
            (task for task in batch.tasks if not task.borrowed.alone), lambda task: task.family.key
        ):
            rows = stack(tasks := list(family))
            fits = [Together(rows, stacked_predictions(tasks), repeat) for repeat in range(plan.repeats)]
            scores = _scores(rows, plan, fits, rows.name, plan.count)
            faults = {j: reason for fit in fits for j, reason in fit.faults.items()}
            left_out += [(rows.name[j], int(scores.n[j]), reason) for j, reason in faults.items()]
            if len(faults) < len(rows.name):
                parts.append(scores.select(np.delete(np.arange(len(rows.name)), list(faults))) if faults else scores)
        for task in (task for task in batch.tasks if task.borrowed.alone):
            try:
                parts.append(score_task(task, plan))
            except Inestimable as reason:
                left_out.append((task.rows.name, len(task.rows.outcome), str(reason)))
            except LearnerError as error:
                raise LearnerError(f"In task {task.rows.name}, with {len(task.rows.outcome)} rows, {error}") from error
    return joined(parts) if parts else None, left_out


def score_task(whole: Task, plan: Plan) -> Scores:
    """One task, by learners of its own."""
    if reason := too_small(task := whole.rows, plan)[0]:
        raise Inestimable(reason)
    n, single, fits = len(task.outcome), plan.folds == "single", []
    if task.fold is not None and len(np.unique(task.unit * (task.fold.max() + 1) + task.fold)) > len(set(task.unit)):
        raise DataError(f"In task {task.name}, the given folds split a group. Put each group's rows in one fold.")
    # Only a ratio depends on the level, and zeros leave no rounding error behind.
    if not np.ptp(task.response) and not plan.ratio:
        task = replace(task, outcome=np.zeros(n), pre_outcome=None if task.pre_outcome is None else np.zeros(n))
    for repeat in range(plan.repeats):
        fold = task.fold
        if fold is None:
            fold = draw_folds(plan.count, task.blocks, task.arm, task.draw, plan.seed, repeat)
        seed = int(np.random.default_rng([plan.seed, repeat]).integers(2**31))
        fits.append(CrossFit(replace(whole, rows=task), fold, single, seed, repeat))
    return _scores(task, plan, fits, [task.name], 1 if single else len(np.unique(fits[0].fold)))


def _noiseless(task: TaskData) -> Array:
    """Whether a level and the treatment leave nothing of a task's outcome."""
    by, columns = task.by, np.column_stack([task.treatment, task.response])
    left = orthonormal(by, columns - by.mean(columns)[by.task], np.ones(len(columns)))[:, -1]
    return ~by.varies(task.response) | (by.sum(left**2) == 0)


def _scores(task: TaskData, plan: Plan, fits: list[Any], names: list[Any], folds: int) -> Scores:
    by, parts, m = task.by, [], len(names)
    for fit in fits:
        rows = plan.model.rows(task, fit)
        if any(len(values) != len(task.outcome) for values in rows.values()):
            raise SettingsError("A model's rows() must return arrays with one entry for each of the task's rows.")
        parts.append({key: np.asarray(values)[fit.evaluated] for key, values in rows.items()})
    used = np.concatenate([np.flatnonzero(fit.evaluated) for fit in fits])
    order = np.argsort(by.task[used], kind="stable")
    rows, used = {key: np.concatenate([part[key] for part in parts])[order] for key in parts[0]}, used[order]
    noted = {key: np.mean([f.diagnostics[key] for f in fits if key in f.diagnostics], 0) for key in fits[0].diagnostics}
    noted |= {ALONE: fits[0].alone, SMALL: False if fits[0].alone else too_small(task, plan) != ""}
    if (binary := by.min((task.outcome == 0) | (task.outcome == 1))).any():
        noted[EVENTS] = np.where(binary, by.sum(task.outcome), np.nan)
    if plan.model.built_in:
        noted[NOISELESS] = _noiseless(task)
    if task.replicates is not None:
        noted["replicate scale"] = task.replicates.scale
    if task.levels:
        noted[ABSORBED] = variance_factor(task, fits[0].treatment_within, not fits[0].alone)
    return Scores(
        names=names,
        n=by.counts,
        folds=np.full(m, folds),
        counts=np.bincount(by.task[used]),
        rows=rows,
        weight=task.weight[used] / plan.repeats,
        unit=task.unit[used],
        repeat=np.repeat(np.arange(plan.repeats), [fit.evaluated.sum() for fit in fits])[order],
        diagnostics={key: np.full(m, values, dtype=float) for key, values in noted.items()},
        links=taken(task.links, used),
        replicates=taken(task.replicates, used),
    )


def too_small(task: TaskData, plan: Plan) -> Array:
    """For each task of a stack, why it cannot have a model of its own; or an empty text."""
    by, reasons = task.by, np.full(len(task.by), "", dtype=object)

    def need(counts: Array, fewest: int, text: str) -> None:
        for j in np.flatnonzero((counts < fewest) & (reasons == "")):
            reasons[j] = text.replace("{count}", f"{counts[j]}").replace("{fewest}", f"{fewest}")

    unit, units = by.cells(task.unit)
    need(by.counts, FEWEST_ROWS, "too few rows: {count}, where {fewest} are needed")
    if task.links.time is not None:
        periods = by.cells(task.links.time)[1].counts
        need(periods, FEWEST_GROUPS, "too few periods for a series: {count}, where {fewest} are needed" + SHORT_PANEL)
    groups = np.min([by.cells(way)[1].counts for way in (task.unit, task.links.second) if way is not None], 0)
    need(groups, FEWEST_GROUPS, "too few groups: {count}, where {fewest} are needed")
    for k, name in enumerate(plan.arms):
        kind = "rows" if units.counts.sum() == len(unit) else "groups"
        in_arm = units.sum(np.bincount(unit, task.arm == k) > 0)
        need(in_arm, FEWEST_IN_AN_ARM, f"arm '{name}' has {{count}} {kind}, where {{fewest}} are needed")
    if task.fold is not None:
        need(1 + by.varies(task.fold), 2, "all its rows are in one fold")
    else:
        blocks = by.cells(task.blocks)[1].counts
        need(blocks, plan.count, "{count} independent rows or groups are too few for {fewest} folds")
    return reasons
