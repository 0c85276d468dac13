"""Tasks with the same covariates learn together: a shared model, who adds one of their own, and their balancing."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import expit, ndtri

from orthofuse.arrays import (
    CHANCE,
    ROUNDING,
    SINGULAR,
    Array,
    ByTask,
    one_thread,
    outer,
    ratio,
    renumber,
    scaled,
    times,
)
from orthofuse.nuisance.absorbing import Within, raked
from orthofuse.nuisance.balancing import Balance
from orthofuse.nuisance.bases import QUICK, USUAL, learn_basis
from orthofuse.nuisance.departures import all_depart, departure, shows_curves
from orthofuse.nuisance.learners import is_default
from orthofuse.nuisance.ridge import PENALTIES
from orthofuse.nuisance.scores import Rows, Scores
from orthofuse.nuisance.scoring import Plan, too_small
from orthofuse.nuisance.shared_folds import FoldFitter, Folds, FoldTarget
from orthofuse.nuisance.task import (
    FEWEST_TASKS,
    MANY_ROWS,
    MANY_UNITS,
    MOST_ROWS,
    Borrowed,
    Shape,
    Target,
    Task,
    TaskData,
    families,
    stack,
    stacked_predictions,
)

LESS_EFFECT = "outcome less effect"  # the name of that prediction


@dataclass
class Shared:
    """The tasks, ready to be scored, and what was found out about each family on the way."""

    tasks: list[Task]
    curved: dict[object, Shape] = field(default_factory=dict)  # for each family that learnt together: its treatment
    notes: list[str] = field(default_factory=list)


def share(plan: Plan, tasks: list[Task], fit_folds: FoldFitter) -> Shared:
    """From tasks that each hold a comparison."""
    shared = Shared(list(tasks))
    for family, members in families(tasks).items():
        if not (members := [j for j in members if tasks[j].family.shares]):
            continue
        own = [tasks[j] for j in members]
        rows = stack(own)
        targets = plan.model.targets(rows)
        stacks = plan.stacks and (rows.arm is None or all(is_default(task.learners.classifier) for task in own))
        counts, predictions = rows.by.counts, dict[str, Array]()
        alone = np.full(len(own), not stacks or bool(rows.covariates.shape[1]))
        settled = np.zeros(len(own), dtype=bool)
        if targets and rows.covariates.shape[1] and len(own) >= FEWEST_TASKS:
            folds = Folds(rows, np.array([task.family.rank for task in own]), plan.count, plan.seed, plan.repeats)
            targets = [
                each for each in targets if not each.binary or all(is_default(t.learners.classifier) for t in own)
            ]
            predictions, left, shared.curved[family] = _learn(rows, targets, folds, fit_folds)
            if stacks:
                particular = np.array([task.family.particular for task in own])
                alone = _need_their_own(rows, targets, left) | particular
                settled = _settled(rows, left, ~particular) if counts.sum() > MANY_ROWS else settled
                small = alone & (too_small(rows, plan) != "")
                alone &= ~small
                if small.any():
                    shared.notes.append(
                        f"Tasks differ in their confounding, but {small.sum():,} of them are too small to learn their "
                        "own. Their estimates adjust only for what all tasks share, and may keep some bias."
                    )
        for j, part, *how in zip(members, rows.by.slices, alone.tolist(), settled.tolist(), strict=True):
            own_part = {name: values[part] for name, values in predictions.items()}
            shared.tasks[j] = replace(tasks[j], borrowed=Borrowed(own_part, *how))
    return shared


def _learn(
    rows: TaskData, targets: list[Target], folds: Folds, fit_folds: FoldFitter
) -> tuple[dict[str, Array], dict[str, Array], Shape]:
    """The predictions (N, repeats) that hold up, what they leave (N,) of each target, and the treatment's shape."""
    weight = rows.even_weight
    within, found, left, curved = Within(rows.cells, weight), {}, {}, Shape.LINE
    if treatments := [target for target in targets if not target.outcome]:
        learnt, curved = folds.predict([FoldTarget(target.values, target.binary) for target in treatments], fit_folds)
        for target, values in zip(treatments, learnt, strict=True):
            if _go_together(rows, within(values[:, 0]), within(target.values)):
                found[target.name] = values
            fitted = values[:, 0] * (target.name in found)
            if target.binary:
                flags = np.column_stack([1 - target.values, target.values])
                fitted = raked(expit(np.column_stack([-fitted, fitted])), flags, within.levels[0], weight)[:, 1]
            left[target.name] = within(target.values - fitted)
    for target in (target for target in targets if target.outcome):
        if target.arms:
            predictions, left[target.name] = _in_each_arm(rows, target, folds, fit_folds)
        else:
            nothing = np.zeros((len(weight), folds.repeats))
            predicted = np.stack([found.get(each.name, nothing) for each in treatments], 2)
            predictions, left[target.name] = _in_all_rows(rows, target, predicted, within, folds, fit_folds)
        found |= predictions
    return found, left, curved


def _in_all_rows(
    rows: TaskData, target: Target, predicted: Array, within: Within, folds: Folds, fit_folds: FoldFitter
) -> tuple[dict[str, Array], Array]:
    """The outcome is learnt without the effect, which is put back for the treatments as `predicted` (N, repeats, k)."""
    by, weight, y = rows.by, rows.even_weight, target.values
    t = within(rows.treatment)
    with one_thread():
        lines = within(np.hstack([rows.covariates, predicted.mean(1)]))
        slopes = rough_slopes(by, within(y), t, lines, weight)[0] * target.less_effect
    rest = y - (rows.treatment * slopes[by.task]).sum(1)
    learnt = folds.predict([FoldTarget(rest)], fit_folds)[0][0]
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


def _in_each_arm(rows: TaskData, target: Target, folds: Folds, fit_folds: FoldFitter) -> tuple[dict[str, Array], Array]:
    """One model serves all arms, with a level for each in each task. An arm departs from it as far as that pays."""
    assert rows.arm is not None
    arm, y, found = rows.arm, target.values, {}
    within = Within([*rows.levels, rows.arm_cells], rows.even_weight)
    learnt = folds.predict([FoldTarget(y, by_arm=True)], fit_folds)[0][0]
    learnt *= _go_together(rows, within(learnt[:, 0]), within(y))
    left = within(y - learnt[:, 0])
    apart = folds.predict([FoldTarget(np.where(arm == k, y, np.nan)) for k in range(len(target.arms))], fit_folds)[0]
    for k, (name, values) in enumerate(zip(target.arms, apart, strict=True)):
        change, part = within(values[:, 0] - learnt[:, 0]) * (arm == k), 0.0
        if _go_together(rows, change, left):
            part = min(np.average(change * left, weights=rows.even_weight) / np.mean(rows.even_weight * change**2), 1)
        left = left - part * change
        if (values := learnt + part * (values - learnt)).any():
            found[name] = values
    return found, left * (arm < len(target.arms))


def _go_together(rows: TaskData, prediction: Array, target: Array) -> bool:
    parts = np.bincount(renumber(rows.blocks), rows.even_weight * prediction * target)
    return bool(parts.sum() > ndtri(1 - CHANCE / 2) * np.sqrt(len(parts) * parts.var()))


def _settled(rows: TaskData, left: dict[str, Array], among: Array) -> Array:
    """The large tasks that show no curves. One test of all their rows takes the place of a search in every fold."""
    found, slices = among & (rows.by.cells(rows.unit)[1].counts >= MANY_UNITS), rows.by.slices
    with one_thread():
        for j in np.flatnonzero(found):
            at = slices[j]
            found[j] = not shows_curves(rows.covariates[at], rows.blocks[at], [each[at] for each in left.values()])
    return found


def _need_their_own(rows: TaskData, targets: list[Target], left: dict[str, Array]) -> Array:
    counts = rows.by.cells(rows.unit)[1].counts
    if (large := counts >= min(MANY_UNITS, counts.sum() / 2)).all():
        return large
    with one_thread():
        found = [departure(rows, left[each.name], rows.arm_cells if each.arms else rows.cells[0]) for each in targets]
    sides = ([each for each, t in zip(found, targets, strict=True) if t.outcome == side] for side in (False, True))
    return np.any([each.tasks for each in found], 0) | large | all_depart(*sides)


def rough_slopes(by: ByTask, y: Array, t: Array, x: Array, weight: Array) -> tuple[Array, Array]:
    """A linear mixed model's slopes of y: each task's (m, k) on t (N, k), and the (p,) on x (N, p) that all share.

    The columns have had their levels taken out. The ratio of variances is the likeliest.
    """
    k, columns = t.shape[1], np.column_stack([t, x, y]) * np.sqrt(weight)[:, None]
    size = np.sqrt((columns**2).mean(0))
    columns = ratio(columns, size)
    own = by.sum(outer(columns[:, :k], columns))
    power, axes = np.linalg.eigh(own[:, :, :k])
    power, own, gram = np.maximum(power, 0), axes.transpose(0, 2, 1) @ own, columns.T @ columns
    # A light ridge: a standard normal prior on the covariates' slopes together.
    penalty, flat = np.diag(np.repeat([ROUNDING, x.shape[1]], [k, x.shape[1]])), own.reshape(-1, len(gram))

    def fitted(between: float) -> tuple[float, Array, Array]:
        shrink = between / (1 + between * power)
        left = gram - flat.T * shrink.ravel() @ flat
        slopes = np.linalg.solve(left[:-1, :-1] + penalty, left[:-1, -1])
        error = max(left[-1, -1] - slopes @ left[:-1, -1], SINGULAR * len(y))
        return (len(y) - len(by)) * np.log(error) + np.log1p(between * power).sum(), slopes, shrink

    ratios = np.append(0, 1 / (PENALTIES[::-1] * by.counts.mean()))  # each is a ridge on the tasks' own slopes
    _, slopes, shrink = min(map(fitted, ratios), key=lambda fit: fit[0])
    departures = times(axes, shrink * (own @ np.append(-slopes, 1)))
    return ratio(size[-1] * (slopes[:k] + departures), size[:k]), ratio(size[-1] * slopes[k:], size[k:-1])


def balanced(plan: Plan, tasks: list[Task], scores: Scores, curved: dict[object, Shape]) -> tuple[Scores, Array | None]:
    """`tasks` are those of the scores. `curved` holds the shape of each such family's treatment.

    Also returns how far (m, d) curves moved each estimate, if at all.
    """
    rows, moves = dict(scores.rows), np.zeros((len(tasks), tasks[0].rows.treatment.shape[1]))
    for family, members in families(tasks).items():
        members = [j for j in members if tasks[j].family.shares]
        if family not in curved or not members or not plan.stacks:
            continue
        size, learnt = sum(len(tasks[j].rows.outcome) for j in members), dict[int, Any]()
        # Only where the treatment took trees does the network go on gaining from more rows.
        rough = curved[family] == Shape.TREES
        effort, most = USUAL if rough or size <= MANY_ROWS else QUICK, MANY_ROWS if rough else MOST_ROWS
        # Many rows are dealt by tasks into blocks that are balanced apart, which bounds the memory.
        order, count = sorted(members, key=lambda j: tasks[j].family.rank), min(-(-size // effort.block), len(members))
        for block in (sorted(order[k::count]) for k in range(count)):
            own, shared = stack(chosen := [tasks[j] for j in block]), stacked_predictions(chosen)
            treatments = [each.name for each in plan.model.targets(own) if not each.outcome and each.name in shared]
            for repeat in range(plan.repeats):
                predicted = np.reshape([shared[name][:, repeat] for name in treatments], (-1, len(own.outcome))).T
                if curved[family] and not learnt.get(repeat):  # each has its own, so that their noise averages out
                    learnt[repeat] = learn_basis(own, predicted, plan.seed * plan.repeats + repeat, effort, most)
                basis = learnt[repeat](own.covariates, predicted) if learnt.get(repeat) else None
                # The prediction of the whole outcome holds each task's own rough slope, and so its noise.
                predictions = [values[:, repeat] for name, values in shared.items() if name != "outcome"]
                balance = Balance(own, np.column_stack([own.covariates, *predictions]), basis)
                at = np.isin(scores.by.task, block) & (scores.repeat == repeat)
                before = {key: values[at] for key, values in scores.rows.items()}
                if not (curved[family] or balance.is_needed(own.treatment)):
                    break
                if (after := plan.model.balanced(before, own, balance)) is None:
                    break
                for key in (key for key in after if after[key] is not before[key]):
                    rows[key] = rows[key].copy() if rows[key] is scores.rows[key] else rows[key]
                    rows[key][at] = after[key]
                if curved[family]:
                    moves[block] += (_roots(after, own) - _roots(before, own)) / plan.repeats
    return replace(scores, rows=rows), moves if moves.any() else None


def _roots(rows: Rows, tasks: TaskData) -> Array:
    curvature, moment = (tasks.by.sum(scaled(tasks.weight, rows[key])) for key in ("curvature", "moment"))
    return times(np.linalg.pinv(curvature), moment)
