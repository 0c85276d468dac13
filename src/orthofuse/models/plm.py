"""The partially linear model: outcome = theta' treatment + g(covariates) + noise."""

import numpy as np

from orthofuse.arrays import Array, diagonal, renumber, sum_by
from orthofuse.models.catalogue import About, Words
from orthofuse.models.diagnostics import note_plugin, note_shared_noise
from orthofuse.models.loss import Quadratic, Rows, outer, residuals
from orthofuse.nuisance.crossfit import CrossFit, Target, TaskData, column_targets


def plm_score(outcome_left: Array, treatment_left: Array) -> Rows:
    """The loss (Y - m(X) - theta' (T - h(X)))^2, from residuals (n,) and (n, d)."""
    return {
        "curvature": outer(treatment_left, treatment_left),
        "moment": treatment_left * outcome_left[:, None],
        "lever": treatment_left,
        "residual": outcome_left,
    }


def targeting_statistic(rows: Rows, chance: Array, weight: Array, unit: Array) -> float:
    """A score test, as a z-value, of whether a binary treatment's effect varies with its variance given covariates.

    The slope weights each row's effect by that variance. Where the two go together, it is not the average effect, and
    it differs between tasks that have the same effects but treat different people.
    """
    curvature, moment = weight[:, None, None] * rows["curvature"], weight[:, None] * rows["moment"]
    score = moment - curvature @ np.linalg.lstsq(curvature.sum(0), moment.sum(0))[0]
    variance = np.clip(chance * (1 - chance), 0, None)
    parts = sum_by(renumber(unit), score * (variance - np.average(variance, 0, diagonal(curvature))))
    each = parts.sum(0) / np.maximum(np.linalg.norm(parts, axis=0), 1e-300)
    return float(each[np.abs(each).argmax()])


class PLM(Quadratic):
    about = About("plm", "a slope", slope=True)
    words = Words("Within a task, rows count by how much their treatment varies beyond what the covariates predict.")

    def targets(self, task: TaskData) -> list[Target]:
        assert task.slope is not None
        rest = task.outcome - task.treatment @ task.slope
        return [*column_targets("treatment", task.treatment), Target("outcome", rest)]

    def confounding(self, theta: Array, rows: Rows, share: Array) -> tuple[Array, Array]:
        spread = np.linalg.inv(np.tensordot(share, rows["curvature"], 1))
        return rows["residual"] - rows["lever"] @ theta, 2 * np.diag(spread) - (rows["lever"] @ spread) ** 2

    def rows(self, task: TaskData, crossfit: CrossFit) -> Rows:
        treatment_left = residuals("treatment", task.treatment, crossfit)
        outcome_left = task.outcome - crossfit.outcome_given(task.treatment - treatment_left)
        raw = task.treatment - task.treatment.mean(0)
        note_plugin(crossfit, task.weight, outer(raw, treatment_left), raw * outcome_left[:, None])
        note_shared_noise(crossfit, task)
        rows, low, high = plm_score(outcome_left, treatment_left), task.treatment.min(0), task.treatment.max(0)
        if (binary := ((task.treatment == low) | (task.treatment == high)).all(0)).any():
            chance = binary * (task.treatment - treatment_left - low) / (high - low)
            weight = task.weight * crossfit.evaluated
            crossfit.diagnostics["targeting z"] = targeting_statistic(rows, chance, weight, task.unit)
        return rows
