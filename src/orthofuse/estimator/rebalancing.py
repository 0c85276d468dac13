"""Balances the scores of each family of tasks that learnt together, and notes how far curves moved each estimate."""

from dataclasses import replace
from typing import Any

import numpy as np

from orthofuse.arrays import Array, scaled, times
from orthofuse.nuisance.balancing import Balance
from orthofuse.nuisance.bases import basis_of
from orthofuse.nuisance.scores import PROBE, Rows, Scores
from orthofuse.nuisance.scoring import Plan
from orthofuse.nuisance.sharing import families
from orthofuse.nuisance.task import TaskData, stack


def balanced(plan: Plan, tasks: list[TaskData], scores: Scores, curved: dict[object, bool]) -> Scores:
    """`tasks` are those of the scores. `curved` says, for each such family, whether its treatment needs trees."""
    model: Any = plan.model
    rows, moves = dict(scores.rows), np.zeros((len(tasks), tasks[0].treatment.shape[1]))
    for family, members in families(tasks).items():
        members = [j for j in members if tasks[j].borrows]
        if family not in curved or not members or not plan.stacks(own := stack([tasks[j] for j in members])):
            continue
        basis = basis_of(own, plan.seed) if curved[family] else None
        for repeat in range(plan.repeats):
            # The prediction of the whole outcome holds each task's own rough slope, and so its noise.
            predictions = [values[:, repeat] for name, values in own.shared.items() if name != "outcome"]
            balance = Balance(own, np.column_stack([own.covariates, *predictions]), basis)
            at = np.isin(scores.by.task, members) & (scores.repeat == repeat)
            before = {key: values[at] for key, values in scores.rows.items()}
            if not (curved[family] or balance.is_needed(own.treatment)):
                break
            if (after := model.balanced(before, own, balance)) is None:
                break
            for key in (key for key in after if after[key] is not before[key]):
                rows[key] = rows[key].copy()
                rows[key][at] = after[key]
            if curved[family]:
                moves[members] += (_roots(after, own) - _roots(before, own)) / plan.repeats
    if all(rows[key] is scores.rows[key] for key in rows):
        return scores
    probes = {f"{PROBE}{k}": column for k, column in enumerate(moves.T) if moves.any()}
    return replace(scores, rows=rows, diagnostics=scores.diagnostics | probes)


def _roots(rows: Rows, tasks: TaskData) -> Array:
    curvature, moment = (tasks.by.sum(scaled(tasks.weight, rows[key])) for key in ("curvature", "moment"))
    return times(np.linalg.pinv(curvature), moment)
