"""Cross-fits tasks, in batches that any worker can take."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orthofuse.arrays import Array, members, one_thread
from orthofuse.errors import DataError, Inestimable, SettingsError, some
from orthofuse.inference.own import own_estimate
from orthofuse.inference.scores import ABSORBED, REPLICATE_SCALE, REPLICATES, SECOND, TIME, Scores
from orthofuse.models.loss import Loss, Quadratic
from orthofuse.nuisance.crossfit import CrossFit, TaskData
from orthofuse.nuisance.folds import draw_folds
from orthofuse.nuisance.learners import LearnerError

FEWEST_ROWS, FEWEST_GROUPS, FEWEST_IN_AN_ARM = 10, 5, 3
BATCHES, MOST_ROWS_A_BATCH = 64, 100_000
LeftOut = tuple[Any, int, str]  # name, rows, reason


@dataclass(frozen=True)
class Plan:
    """`folds` is a count or "single". It is not used where the tasks carry their own folds."""

    model: Loss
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


@dataclass(frozen=True)
class Batch:
    plan: Plan
    tasks: list[TaskData]
    usual_outcome: float | None = None


def batches(plan: Plan, tasks: list[TaskData], about: int = BATCHES) -> list[Batch]:
    """Consecutive tasks, in batches of similar size that do not depend on the number of workers."""
    ends = np.cumsum([len(task.outcome) for task in tasks])
    number = (ends - 1) // min(ends[-1] / about, MOST_ROWS_A_BATCH)
    cuts = [0, *(np.flatnonzero(np.diff(number)) + 1), len(tasks)]
    usual = _usual_outcome(tasks)
    return [Batch(plan, tasks[start:end], usual) for start, end in zip(cuts, cuts[1:], strict=False)]


def _response(task: TaskData) -> Array:
    return task.outcome if task.pre_outcome is None else task.outcome - task.pre_outcome


def _usual_outcome(tasks: list[TaskData]) -> float | None:
    """The value that most rows take where the outcome varies, as 0 is for a rare event.

    A task may show nothing else by chance. Leaving it out would select tasks by their outcomes, and bias the pool.
    """
    varying = [values for values in map(_response, tasks) if np.ptp(values)]
    if not varying:
        return None
    values = np.concatenate(varying)
    middle = np.median(values)
    return float(middle) if np.mean(values == middle) > 0.5 else None


def score_batch(batch: Batch) -> list[Scores | LeftOut]:
    answers: list[Scores | LeftOut] = []
    with one_thread():
        for task in batch.tasks:
            try:
                answers.append(score_task(task, batch.plan, batch.usual_outcome))
            except Inestimable as reason:
                answers.append((task.name, len(task.outcome), str(reason)))
            except LearnerError as error:
                raise LearnerError(f"In task {task.name}, with {len(task.outcome)} rows, {error}") from error
    return answers


def score_task(task: TaskData, plan: Plan, usual_outcome: float | None = None) -> Scores:
    n, single, response = len(task.outcome), plan.folds == "single", _response(task)
    check_task(task, plan)
    eventless = bool(np.ptp(response) == 0)
    if eventless and not (response[0] == usual_outcome and isinstance(plan.model, Quadratic)):
        raise Inestimable("the outcome is constant")
    if eventless:  # the built-in models ignore the outcome's level, and zeros leave no rounding error behind
        task = replace(task, outcome=np.zeros(n), pre_outcome=None if task.pre_outcome is None else np.zeros(n))
    parts, diagnostics = [], []
    for repeat in range(plan.repeats):
        fold, seed = folds_of(task, plan, repeat)
        crossfit = CrossFit(task, fold, single, seed, repeat)
        rows, keep = plan.model.rows(task, crossfit), crossfit.evaluated
        if any(len(values) != n for values in rows.values()):
            raise SettingsError("A model's rows() must return arrays with one entry for each of the task's rows.")
        if task.replicates is not None:
            rows, crossfit.diagnostics[REPLICATE_SCALE] = rows | {REPLICATES: task.replicates}, task.replicate_scale
        parts.append(({key: np.asarray(values)[keep] for key, values in rows.items()}, np.flatnonzero(keep)))
        diagnostics.append(crossfit.diagnostics)
    if task.levels:
        ways = [task.unit, *([task.links[SECOND]] if SECOND in task.links else [])]
        diagnostics = [each | {ABSORBED: crossfit.within.variance_factor(ways)} for each in diagnostics]
    used = np.concatenate([keep for _, keep in parts])
    scores = Scores(
        name=task.name,
        n=n,
        folds=1 if single else len(np.unique(fold)),
        rows={key: np.concatenate([rows[key] for rows, _ in parts]) for key in parts[0][0]},
        weight=task.weight[used] / plan.repeats,
        unit=task.unit[used],
        repeat=np.repeat(np.arange(plan.repeats), [len(keep) for _, keep in parts]),
        diagnostics={key: float(np.mean([each[key] for each in diagnostics if key in each])) for key in diagnostics[0]},
        links={name: codes[used] for name, codes in task.links.items()},
    )
    terms = len(getattr(plan.model, "own_terms", ())) or task.treatment.shape[1]
    own_estimate(plan.model, scores, terms)  # raises here what would otherwise stop the whole study
    return scores


def folds_of(task: TaskData, plan: Plan, repeat: int) -> tuple[Array, int]:
    """Each row's fold, and a seed for the learners."""
    # No task's name enters the seed, so renaming or reordering tasks changes nothing.
    rng = np.random.default_rng([plan.seed, repeat])
    fold = draw_folds(plan.count, task.blocks, task.arm, rng) if task.fold is None else task.fold
    if task.dealt is not None and _serves(task.dealt[repeat], task.arm):
        fold = task.dealt[repeat]
    return fold, int(rng.integers(2**31))


def _serves(fold: Array, arm: Array | None) -> bool:
    """Folds dealt for all tasks at once may by chance leave one task's arm in a single fold."""
    return all(np.ptp(fold[rows]) for rows in ([slice(None)] if arm is None else members(arm)))


def check_task(task: TaskData, plan: Plan) -> None:
    if fault := (plan.model.fault(task) if isinstance(plan.model, Quadratic) else None) or task.fault:
        raise Inestimable(fault)
    n, groups = len(task.outcome), len(np.unique(task.unit))
    if n < FEWEST_ROWS:
        raise Inestimable(f"too few rows: {n}, where {FEWEST_ROWS} are needed")
    if TIME in task.links and (periods := len(np.unique(task.links[TIME]))) < FEWEST_GROUPS:
        raise Inestimable(
            f"too few periods for a series: {periods}, where {FEWEST_GROUPS} are needed; in a short panel, give the "
            "unit as groups and the period as a covariate"
        )
    if (fewest := min(groups, len(np.unique(task.links.get(SECOND, task.unit))))) < FEWEST_GROUPS:
        raise Inestimable(f"too few groups: {fewest}, where {FEWEST_GROUPS} are needed")
    if task.arm is not None:
        for k, name in enumerate(plan.arms):
            if (count := len(np.unique(task.unit[task.arm == k]))) < FEWEST_IN_AN_ARM:
                kind = "rows" if groups == n else "groups"
                raise Inestimable(f"arm '{name}' has {count} {kind}, where {FEWEST_IN_AN_ARM} are needed")
    if task.fold is not None:
        _check_folds(task.fold, task.unit, groups, task.name)


def _check_folds(fold: Array, unit: Array, groups: int, name: Any) -> None:
    if np.ptp(fold) == 0:
        raise Inestimable("all its rows are in one fold")
    if len(np.unique(unit * (fold.max() + 1) + fold)) > groups:
        raise DataError(f"In task {name}, the given folds split a group. Put each group's rows in one fold.")


def sort_out(answers: list[Scores | LeftOut], strict: bool) -> tuple[list[Scores], list[LeftOut]]:
    scores = [answer for answer in answers if isinstance(answer, Scores)]
    left_out = [answer for answer in answers if not isinstance(answer, Scores)]
    if left_out and (strict or not scores):
        reasons = some((f"{name} ({reason})" for name, _, reason in left_out), 4)
        remedy = "Mend or remove them, or turn strict off." if scores else "Check the columns' roles and the model."
        raise DataError(f"{'These tasks cannot' if scores else 'No task can'} be estimated: {reasons}. {remedy}")
    return scores, left_out
