"""The partially linear model: outcome = theta' treatment + g(covariates) + noise."""

from dataclasses import dataclass

import numpy as np

from orthofuse.arrays import DIGITS, Array, ByTask, diagonal, inverse, outer, ratio, scaled, sum_by, times
from orthofuse.models.diagnostics import note_plugin, note_shared_noise, roots
from orthofuse.models.model import Model, Words, residuals
from orthofuse.nuisance.balancing import Balance
from orthofuse.nuisance.crossfit import Predictions
from orthofuse.nuisance.scores import Rows
from orthofuse.nuisance.task import FEWEST_ROWS, Target, TaskData, column_targets


def plm_score(outcome_left: Array, treatment_left: Array) -> Rows:
    """The loss (Y - m(X) - theta' (T - h(X)))^2, from residuals (n,) and (n, d)."""
    return {
        "curvature": outer(treatment_left, treatment_left),
        "moment": treatment_left * outcome_left[:, None],
        "riesz": treatment_left,
        "residual": outcome_left,
        "treatment": treatment_left,
    }


def targeting_statistic(rows: Rows, chance: Array, task: TaskData, crossfit: Predictions) -> Array:
    """A score test, as a z-value, of whether a binary treatment's effect varies with its variance given covariates.

    The slope weights each row's effect by that variance. Where the two go together, it is not the average effect, and
    it differs between tasks that have the same effects but treat different people.
    """
    by, weight, (unit, units) = task.by, task.weight * crossfit.evaluated, task.by.cells(task.unit)
    theta = roots(crossfit, weight, rows["curvature"], rows["moment"])[by.task]
    score, share = (
        scaled(weight, each) for each in (rows["moment"] - times(rows["curvature"], theta), diagonal(rows["curvature"]))
    )
    variance = np.clip(chance * (1 - chance), 0, None)
    parts = sum_by(unit, score * (variance - ratio(by.sum(share * variance), by.sum(share))[by.task]).round(2 * DIGITS))
    each = ratio(units.sum(parts), np.sqrt(units.sum(parts**2)))
    return each[np.arange(len(by)), np.abs(each).argmax(1)]


@dataclass(frozen=True)
class PLM(Model):
    words = Words("Within a task, rows count by how much their treatment varies beyond what the covariates predict.")

    has_bounds, stacks, transports, textbook = True, True, True, "least squares"

    def targets(self, task: TaskData) -> list[Target]:
        outcome = Target("outcome", task.outcome, outcome=True, less_effect=True)
        return [*column_targets("treatment", task.treatment), outcome]

    def confounding(self, theta: Array, rows: Rows, share: Array, by: ByTask) -> tuple[Array, Array]:
        left = rows.get("treatment", rows["riesz"])
        spread = inverse(by.sum(scaled(share, outer(left, left))))[by.task]
        return rows["residual"] - (left * theta[by.task]).sum(1), 2 * diagonal(spread) - times(spread, left) ** 2

    def rows(self, task: TaskData, crossfit: Predictions) -> Rows:
        by, treatment_left = task.by, residuals("treatment", task.treatment, crossfit)
        outcome_left = task.outcome - crossfit.outcome_given(task.treatment - treatment_left)
        raw = task.treatment - by.mean(task.treatment)[by.task]
        note_plugin(crossfit, task.weight, outer(raw, treatment_left), raw * outcome_left[:, None])
        note_shared_noise(crossfit, task)
        rows = plm_score(outcome_left, treatment_left)
        low, high = by.min(task.treatment)[by.task], by.max(task.treatment)[by.task]
        binary = by.min((task.treatment == low) | (task.treatment == high))
        # Any two rows have two doses, so a small task's is binary only if everyone's is.
        binary &= (by.counts >= FEWEST_ROWS)[:, None] | binary.all(0)
        if binary.any():
            chance = binary[by.task] * ratio(task.treatment - treatment_left - low, high - low)
            statistic = targeting_statistic(rows, chance, task, crossfit)
            crossfit.diagnostics["targeting z"] = np.where(binary.any(1), statistic, np.nan)
        return rows

    def less_effects(self, rows: Rows, effects: Array) -> Rows:
        residual = rows["residual"] - (rows["treatment"] * effects).sum(1)
        return super().less_effects(rows, effects) | {"residual": residual}

    def balanced(self, rows: Rows, task: TaskData, balance: Balance) -> Rows:
        """The balanced residual is an instrument. Projecting on it, in each task, keeps the loss convex."""
        by, treatment = task.by, rows["treatment"]
        riesz = treatment + np.column_stack([balance(column) for column in treatment.T])
        gram, cross = (by.sum(scaled(task.weight, outer(riesz, each))) for each in (riesz, treatment))
        riesz = times((np.linalg.pinv(gram) @ cross).transpose(0, 2, 1)[by.task], riesz)
        return rows | {"curvature": outer(riesz, treatment), "moment": scaled(rows["residual"], riesz), "riesz": riesz}
