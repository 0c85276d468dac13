"""Scores tasks, in batches that any worker can take: in one stack, or one by one where each has its own model."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from orthofuse.arrays import Array, one_thread
from orthofuse.errors import DataError, Inestimable, SettingsError
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.crossfit import CrossFit
from orthofuse.nuisance.folds import draw_folds
from orthofuse.nuisance.learners import LearnerError
from orthofuse.nuisance.scores import (
    ABSORBED,
    ALONE,
    EVENTS,
    REPLICATE_SCALE,
    REPLICATES,
    SECOND,
    SMALL,
    TIME,
    Scores,
    joined,
)
from orthofuse.nuisance.task import FEWEST_GROUPS, FEWEST_IN_AN_ARM, FEWEST_ROWS, TaskData, stack
from orthofuse.nuisance.together import Together

if TYPE_CHECKING:
    from orthofuse.models.loss import Loss

BATCHES, MOST_ROWS_A_BATCH = 64, 100_000
SHORT_PANEL = "; in a short panel, give the unit as groups and the period as a covariate"
LeftOut = tuple[Any, int, str]  # name, rows, reason
Scored = tuple[Scores | None, list[LeftOut]]


@dataclass(frozen=True)
class Plan:
    """`folds` is a count or "single". It is not used where the tasks carry their own folds."""

    model: "Loss"
    arms: list[str]
    folds: int | str = 5
    repeats: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in (("folds", 2), ("repeats", 1), ("seed", 0)):
            value = getattr(self, name)
            if (name, value) != ("folds", "single") and not (isinstance(value, int | np.integer) and value >= least):
                raise SettingsError(f"{name} must be a whole number, {least} or more, not {value!r}.")

    @property
    def count(self) -> int:
        return 2 if self.folds == "single" else int(self.folds)

    def stacks(self, task: TaskData) -> bool:
        """Whether the model can score such tasks in one stack. A subclass's `rows` may not, so each must say so."""
        return self.folds != "single" and "stacks" in vars(type(self.model)) and self.model.stacks(task)  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Batch:
    plan: Plan
    tasks: list[TaskData]


def batches(plan: Plan, tasks: list[TaskData], about: int = BATCHES) -> list[Batch]:
    """They do not depend on the number of workers. Tasks that have their own models are cut finer."""
    found = []
    for alone in (True, False):
        if chosen := [task for task in tasks if task.alone == alone]:
            ends = np.cumsum([len(task.outcome) for task in chosen])
            number = (ends - 1) // min(ends[-1] / about if alone else np.inf, MOST_ROWS_A_BATCH)
            cuts = [0, *(np.flatnonzero(np.diff(number)) + 1), len(chosen)]
            found += [Batch(plan, chosen[start:end]) for start, end in zip(cuts, cuts[1:], strict=False)]
    return found


def score_batch(batch: Batch) -> Scored:
    parts, left_out, plan = [], [], batch.plan
    with one_thread():
        for _, family in groupby((task for task in batch.tasks if not task.alone), lambda task: task.family):
            rows = stack(list(family))
            fits = [Together(rows, repeat) for repeat in range(plan.repeats)]
            scores = _scores(rows, plan, fits, rows.name, plan.count)
            faults = {j: reason for fit in fits for j, reason in fit.faults.items()}
            left_out += [(rows.name[j], int(scores.n[j]), reason) for j, reason in faults.items()]
            if len(faults) < len(rows.name):
                parts.append(scores.select(np.delete(np.arange(len(rows.name)), list(faults))) if faults else scores)
        for task in (task for task in batch.tasks if task.alone):
            try:
                parts.append(score_task(task, plan))
            except Inestimable as reason:
                left_out.append((task.name, len(task.outcome), str(reason)))
            except LearnerError as error:
                raise LearnerError(f"In task {task.name}, with {len(task.outcome)} rows, {error}") from error
    return joined(parts) if parts else None, left_out


def score_task(task: TaskData, plan: Plan) -> Scores:
    """One task, by learners of its own."""
    if reason := too_small(task, plan)[0]:
        raise Inestimable(reason)
    n, single, fits = len(task.outcome), plan.folds == "single", []
    if task.fold is not None and len(np.unique(task.unit * (task.fold.max() + 1) + task.fold)) > len(set(task.unit)):
        raise DataError(f"In task {task.name}, the given folds split a group. Put each group's rows in one fold.")
    # Only a ratio depends on the level, and zeros leave no rounding error behind.
    if not np.ptp(task.response) and not getattr(getattr(plan.model, "words", None), "ratio", False):
        task = replace(task, outcome=np.zeros(n), pre_outcome=None if task.pre_outcome is None else np.zeros(n))
    for repeat in range(plan.repeats):
        fold = task.fold
        if fold is None:
            fold = draw_folds(plan.count, task.blocks, task.arm, task.draw, plan.seed, repeat)
        seed = int(np.random.default_rng([plan.seed, repeat]).integers(2**31))
        fits.append(CrossFit(task, fold, single, seed, repeat))
    return _scores(task, plan, fits, [task.name], 1 if single else len(np.unique(fits[0].fold)))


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
    if task.replicates is not None:
        rows[REPLICATES], noted[REPLICATE_SCALE] = task.replicates[used], task.replicate_scale
    if task.levels:
        ways = [task.unit, *([task.links[SECOND]] if SECOND in task.links else [])]
        noted[ABSORBED] = [
            Within([c[part] for c in task.levels], task.weight[part]).variance_factor([way[part] for way in ways])
            for part in by.slices
        ]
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
        links={name: codes[used] for name, codes in task.links.items()},
    )


def too_small(task: TaskData, plan: Plan) -> Array:
    """For each task of a stack, why it cannot have a model of its own; or an empty text."""
    by, reasons = task.by, np.full(len(task.by), "", dtype=object)

    def need(counts: Array, fewest: int, text: str) -> None:
        for j in np.flatnonzero((counts < fewest) & (reasons == "")):
            reasons[j] = text.replace("{count}", f"{counts[j]}").replace("{fewest}", f"{fewest}")

    unit, units = by.cells(task.unit)
    need(by.counts, FEWEST_ROWS, "too few rows: {count}, where {fewest} are needed")
    if TIME in task.links:
        periods = by.cells(task.links[TIME])[1].counts
        need(periods, FEWEST_GROUPS, "too few periods for a series: {count}, where {fewest} are needed" + SHORT_PANEL)
    groups = np.minimum(units.counts, by.cells(task.links[SECOND])[1].counts) if SECOND in task.links else units.counts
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
