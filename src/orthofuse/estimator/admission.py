"""Which tasks hold a comparison. The others are left out, each by name and with its reason."""

import numpy as np

from orthofuse.arrays import Array, ByTask
from orthofuse.errors import DataError, some
from orthofuse.models.loss import Quadratic
from orthofuse.nuisance.scores import SECOND, TIME
from orthofuse.nuisance.scoring import SHORT_PANEL, LeftOut, Plan
from orthofuse.nuisance.task import FEWEST_GROUPS, FEWEST_ROWS, TaskData

COMMON_VALUE = 0.05  # share of the rows, from which a value marks a discrete outcome


def admit(plan: Plan, tasks: list[TaskData]) -> tuple[list[TaskData], list[LeftOut]]:
    by, built_in = ByTask(np.array([len(task.outcome) for task in tasks])), isinstance(plan.model, Quadratic)
    reasons = [(plan.model.fault(task) if built_in else None) or task.fault for task in tasks]  # type: ignore[attr-defined]

    def refuse(marked: Array, reason: str) -> None:
        for j in np.flatnonzero(marked):
            reasons[j] = reasons[j] or reason

    refuse(by.counts < 2, "it has one row")
    second = [[task.links[SECOND] for task in tasks]] if SECOND in tasks[0].links else []
    for codes in map(np.concatenate, [[task.unit for task in tasks], *second]):
        if (count := len(np.unique(codes))) < min(FEWEST_GROUPS, len(codes)):
            kind, advice = ("periods for a series", SHORT_PANEL) if TIME in tasks[0].links else ("groups", "")
            refuse(by.counts > 0, f"too few {kind}: {count}, where {FEWEST_GROUPS} are needed{advice}")
        refuse(~by.varies(codes), "all its rows are in one group or period")
    for k, name in enumerate(plan.arms):
        refuse(by.sum(np.concatenate([task.arm for task in tasks]) == k) == 0, f"arm '{name}' has 0 rows")
    if built_in:
        refuse((~by.varies(np.concatenate([task.treatment for task in tasks]))).sum(1) > 0, "the treatment is constant")
    response = np.concatenate([task.response for task in tasks])
    refuse(~by.varies(response) & ~(built_in & _alike_by_chance(response, by)), "the outcome is constant")
    left_out = [(task.name, len(task.outcome), reason) for task, reason in zip(tasks, reasons, strict=True) if reason]
    return [task for task, reason in zip(tasks, reasons, strict=True) if not reason], left_out


def _alike_by_chance(response: Array, by: ByTask) -> Array:
    """Whether a task could show one value by chance, as it may show no rare event.

    Leaving it out would then select tasks by their outcomes, and bias the pool.
    """
    others, value = np.sort(response[by.varies(response)[by.task]]), response[by.starts]
    count = np.searchsorted(others, value, "right") - np.searchsorted(others, value)
    return (count > COMMON_VALUE * len(others)) | ((by.counts < FEWEST_ROWS) & bool(len(others)))


def refuse_if(left_out: list[LeftOut], strict: bool, any_left: bool) -> None:
    if left_out and (strict or not any_left):
        reasons = some((f"{name} ({reason})" for name, _, reason in left_out))
        remedy = "Mend or remove them, or turn strict off." if any_left else "Check the columns' roles and the model."
        raise DataError(f"{'These tasks cannot' if any_left else 'No task can'} be estimated: {reasons}. {remedy}")
