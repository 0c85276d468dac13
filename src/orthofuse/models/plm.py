"""The partially linear model: outcome = theta' treatment + g(covariates) + noise."""

from orthofuse.arrays import Array
from orthofuse.models.loss import Quadratic, Rows, note_plugin, note_shared_noise, outer, residuals
from orthofuse.nuisance.crossfit import CrossFit, TaskData


def plm_score(outcome_left: Array, treatment_left: Array) -> Rows:
    """The loss (Y - m(X) - theta' (T - h(X)))^2, from residuals (n,) and (n, d)."""
    return {"curvature": outer(treatment_left, treatment_left), "moment": treatment_left * outcome_left[:, None]}


class PLM(Quadratic):
    def rows(self, task: TaskData, crossfit: CrossFit) -> Rows:
        treatment_left = residuals("treatment", task.treatment, crossfit)
        outcome_left = task.outcome - crossfit.outcome_given(task.treatment - treatment_left)
        raw = task.treatment - task.treatment.mean(0)
        note_plugin(crossfit, task.weight, outer(raw, treatment_left), raw * outcome_left[:, None])
        note_shared_noise(crossfit, task)
        return plm_score(outcome_left, treatment_left)
