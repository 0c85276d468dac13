"""Learns from all the tasks that have the same covariates, and decides which of them add a model of their own."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

from orthofuse.arrays import Array, one_thread, renumber
from orthofuse.nuisance.absorbing import Within, raked
from orthofuse.nuisance.departures import all_depart, departure
from orthofuse.nuisance.learners import is_default
from orthofuse.nuisance.lessons import MOST_ROWS, Column, Folds, Teacher
from orthofuse.nuisance.scoring import Plan, too_small
from orthofuse.nuisance.slopes import rough_slopes
from orthofuse.nuisance.task import Target, TaskData, stack

FEWEST_TASKS = 3  # with fewer, the others add little to a task's own rows
STANDS_ALONE = 600  # rows or groups, from which a task's own model costs little, and may find what no test looks for
LESS_EFFECT = "outcome less effect"  # the name of that prediction
USEFUL = 2.0  # standard errors by which a prediction must go with its target on held-out tasks


@dataclass
class Shared:
    """The tasks, ready to be scored, and what was found out about each family on the way."""

    tasks: list[TaskData]
    curved: dict[object, bool] = field(default_factory=dict)  # for each family that learnt together: its treatment
    notes: list[str] = field(default_factory=list)


def families(tasks: list[TaskData]) -> dict[object, list[int]]:
    found = defaultdict(list)
    for position, task in enumerate(tasks):
        found[task.family].append(position)
    return found


def share(plan: Plan, tasks: list[TaskData], teach: Teacher) -> Shared:
    """From tasks that each hold a comparison."""
    shared = Shared(list(tasks))
    for family, members in families(tasks).items() if hasattr(plan.model, "targets") else ():
        if not (members := [j for j in members if tasks[j].borrows]):
            continue
        own = [tasks[j] for j in members]
        rows = stack(own)
        targets = plan.model.targets(rows)  # type: ignore[attr-defined]
        stacks = plan.stacks(rows) and (rows.arm is None or all(is_default(task.classifier) for task in own))
        counts, predictions = rows.by.counts, dict[str, Array]()
        alone = np.full(len(own), not stacks or bool(rows.covariates.shape[1]))
        if targets and rows.covariates.shape[1] and len(own) >= FEWEST_TASKS:
            folds = Folds(rows, np.array([task.lot for task in own]), plan.count, plan.seed, plan.repeats)
            targets = [each for each in targets if not each.binary or all(is_default(t.classifier) for t in own)]
            predictions, left, shared.curved[family] = _learn(rows, targets, folds, teach)
            if stacks:
                alone = _need_their_own(rows, targets, left) | [task.particular for task in own]
                small = alone & (too_small(rows, plan) != "")
                alone &= ~small
                if small.any():
                    shared.notes.append(
                        f"Tasks differ in their confounding, but {small.sum():,} of them are too small to learn their "
                        "own. Their estimates adjust only for what all tasks share, and may keep some bias."
                    )
        others = np.minimum(MOST_ROWS, counts.sum() - counts) / counts
        for j, part, by_itself, times in zip(members, rows.by.slices, alone.tolist(), others.tolist(), strict=True):
            offers = {name: values[part] for name, values in predictions.items()}
            shared.tasks[j] = replace(tasks[j], shared=offers, alone=by_itself, outnumbered=times)
    return shared


def _learn(
    rows: TaskData, targets: list[Target], folds: Folds, teach: Teacher
) -> tuple[dict[str, Array], dict[str, Array], bool]:
    """The predictions (N, repeats) that hold up, what they leave (N,) of each target, and if a treatment is curved."""
    weight, task = rows.even_weight, rows.by.task
    within, found, left, curved = Within(rows.cells, weight), {}, {}, False
    if treatments := [target for target in targets if not target.outcome]:
        learnt, curved = folds.predict([Column(target.values, target.binary) for target in treatments], teach)
        for target, values in zip(treatments, learnt, strict=True):
            if _go_together(rows, within(values[:, 0]), within(target.values)):
                found[target.name] = values
            fitted = values[:, 0] * (target.name in found)
            if target.binary:
                flags = np.column_stack([1 - target.values, target.values])
                fitted = raked(expit(np.column_stack([-fitted, fitted])), flags, task, weight)[:, 1]
            left[target.name] = within(target.values - fitted)
    for target in (target for target in targets if target.outcome):
        if target.arms:
            predictions, left[target.name] = _in_each_arm(rows, target, folds, teach)
        else:
            nothing = np.zeros((len(task), folds.repeats))
            predicted = np.stack([found.get(each.name, nothing) for each in treatments], 2)
            predictions, left[target.name] = _in_all_rows(rows, target, predicted, within, folds, teach)
        found |= predictions
    return found, left, curved


def _in_all_rows(
    rows: TaskData, target: Target, predicted: Array, within: Within, folds: Folds, teach: Teacher
) -> tuple[dict[str, Array], Array]:
    """The outcome is learnt without the effect, which is put back for the treatments as `predicted` (N, repeats, k)."""
    by, weight, y = rows.by, rows.even_weight, target.values
    t = within(rows.treatment)
    with one_thread():
        lines = within(np.hstack([rows.covariates, predicted.mean(1)]))
        slopes = rough_slopes(by, within(y), t, lines, weight)[0] * target.less_effect
    rest = y - (rows.treatment * slopes[by.task]).sum(1)
    learnt = folds.predict([Column(rest)], teach)[0][0]
    useful = _go_together(rows, within(learnt[:, 0]), within(rest))
    learnt *= useful
    if not target.less_effect:
        return {target.name: learnt} if useful else {}, within(y - learnt[:, 0])
    with one_thread():
        slopes, common = rough_slopes(by, within(y - learnt.mean(1)), t, within(predicted.mean(1)), weight)
    learnt = learnt + predicted @ common
    left = within(y - learnt[:, 0] - (rows.treatment * slopes[by.task]).sum(1))
    whole = learnt + (predicted * slopes[by.task, None]).sum(2)
    return {target.name: whole, LESS_EFFECT: learnt} if whole.any() else {}, left


def _in_each_arm(rows: TaskData, target: Target, folds: Folds, teach: Teacher) -> tuple[dict[str, Array], Array]:
    """One model serves all arms, with a level for each in each task. An arm departs from it as far as that pays."""
    assert rows.arm is not None
    arm, y, found = rows.arm, target.values, {}
    within = Within([_cells(rows)], rows.even_weight)
    learnt = folds.predict([Column(y, by_arm=True)], teach)[0][0]
    learnt *= _go_together(rows, within(learnt[:, 0]), within(y))
    left = within(y - learnt[:, 0])
    apart = folds.predict([Column(np.where(arm == k, y, np.nan)) for k in range(len(target.arms))], teach)[0]
    for k, (name, values) in enumerate(zip(target.arms, apart, strict=True)):
        change, part = within(values[:, 0] - learnt[:, 0]) * (arm == k), 0.0
        if _go_together(rows, change, left):
            part = min(np.average(change * left, weights=rows.even_weight) / np.mean(rows.even_weight * change**2), 1)
        left = left - part * change
        if (values := learnt + part * (values - learnt)).any():
            found[name] = values
    return found, left * (arm < len(target.arms))


def _cells(rows: TaskData) -> Array:
    assert rows.arm is not None
    return rows.by.cells(rows.arm)[0]


def _go_together(rows: TaskData, prediction: Array, target: Array) -> bool:
    parts = np.bincount(renumber(rows.blocks), rows.even_weight * prediction * target)
    return bool(parts.sum() > USEFUL * np.sqrt(len(parts) * parts.var()))


def _need_their_own(rows: TaskData, targets: list[Target], left: dict[str, Array]) -> Array:
    with one_thread():
        found = [departure(rows, left[each.name], _cells(rows) if each.arms else rows.cells[0]) for each in targets]
    sides = ([each for each, t in zip(found, targets, strict=True) if t.outcome == side] for side in (False, True))
    counts = rows.by.cells(rows.unit)[1].counts
    large = counts >= min(STANDS_ALONE, counts.sum() / 2)
    return np.any([each.tasks for each in found], 0) | large | all_depart(*sides)
