"""The partially linear model with instruments for an endogenous treatment."""

from dataclasses import dataclass

import numpy as np

from orthofuse.arrays import SINGULAR, Array, outer, renumber, sum_by
from orthofuse.errors import SettingsError
from orthofuse.models.diagnostics import note_plugin, note_shared_noise
from orthofuse.models.model import COMPARED, SHOWN, Model, Words, residuals
from orthofuse.nuisance.crossfit import CrossFit
from orthofuse.nuisance.scores import Rows
from orthofuse.nuisance.task import Target, TaskData, column_targets
from orthofuse.table.roles import Roles


def project(target: Array, onto: Array, weight: Array) -> Array:
    root = np.sqrt(weight)[:, None]
    onto = onto / onto.std(0)
    return onto @ np.linalg.lstsq(onto * root, target * root)[0]


def pliv_score(outcome_left: Array, treatment_left: Array, instrument_left: Array, weight: Array) -> Rows:
    """Two-stage least squares on residuals. Projecting first makes the loss convex whatever the instrument's sign."""
    predicted = project(treatment_left, instrument_left, weight)
    return _with_instrument(predicted, outcome_left, treatment_left)


def _with_instrument(predicted: Array, outcome_left: Array, treatment_left: Array) -> Rows:
    return {
        "curvature": outer(predicted, treatment_left),
        "moment": predicted * outcome_left[:, None],
        "riesz": predicted,
    }


def jackknife_score(
    outcome_left: Array, treatment_left: Array, instrument_left: Array, weight: Array, unit: Array, part: float = 1
) -> Rows:
    """The jackknife estimator of Angrist, Imbens and Krueger: no unit's own treatment enters its first stage.

    Two-stage least squares is biased by about 1 / F in every task, which pooling does not shrink. `part` is how much
    of a unit's own contribution is taken out.
    """
    unit, z = renumber(unit), instrument_left / instrument_left.std(0)
    reach = z @ np.linalg.pinv(z.T * weight @ z, hermitian=True)
    by_unit = sum_by(unit, outer(z * weight[:, None], treatment_left))
    whole, own = reach @ by_unit.sum(0), np.einsum("ik,ikd->id", reach, part * by_unit[unit])
    # Below an F of about 2 the loss could lose its minimum, so less is taken out.
    signal, bias = (fit.T * weight @ treatment_left for fit in (whole, own))
    share = np.linalg.eigvals(np.linalg.pinv(signal) @ bias).real.max()
    return _with_instrument(whole - own / max(1, 2 * share), outcome_left, treatment_left)


def first_stage_f(treatment_left: Array, instrument_left: Array, weight: Array, unit: Array) -> float:
    """The least robust F over treatments, each net of what the others' first stages explain (Sanderson-Windmeijer)."""
    predicted = project(treatment_left, instrument_left, weight)
    weighted = instrument_left / instrument_left.std(0) * weight[:, None]
    d, statistics = treatment_left.shape[1], []
    for k in range(d):
        others = np.arange(d) != k
        slope = np.linalg.lstsq(predicted[:, others].T * weight @ treatment_left[:, others],
                                predicted[:, others].T * weight @ treatment_left[:, k])[0]  # fmt: skip
        net = treatment_left[:, [k]] - treatment_left[:, others] @ slope[:, None]
        noise = sum_by(renumber(unit), weighted * (net - project(net, instrument_left, weight)))
        moment = weighted.T @ net[:, 0]
        meat = noise.T @ noise + SINGULAR * (moment @ moment) * np.eye(len(moment))
        statistics.append(moment @ np.linalg.pinv(meat) @ moment / (len(moment) - d + 1))
    return float(min(statistics))


@dataclass(frozen=True)
class PLIV(Model):
    fixed_design = False
    words = Words(
        estimand="Within a task, rows count by how much the instrument moves their treatment.",
        assumption="It is a causal effect only if the instrument reaches the outcome through the treatment alone.",
    )

    def check_roles(self, roles: Roles) -> None:
        if len(roles.instrument) < len(roles.treatment):
            raise SettingsError(
                "The model 'pliv' needs instrument, with at least as many columns as there are treatments."
            )
        super().check_roles(roles)

    def targets(self, task: TaskData) -> list[Target]:
        assert task.instrument is not None
        return [*column_targets("instrument", task.instrument), *super().targets(task)]

    def rows(self, task: TaskData, crossfit: CrossFit) -> Rows:
        assert task.instrument is not None
        # A task may have fewer of a category's levels than others have.
        used = max(np.flatnonzero(task.instrument.any(0)).max(initial=0) + 1, task.treatment.shape[1])
        instrument_left = residuals("instrument", instrument := task.instrument[:, :used], crossfit)
        treatment_left = residuals("treatment", task.treatment, crossfit)
        outcome_left = task.outcome - crossfit.regress("outcome", task.outcome)
        weight = task.weight * crossfit.evaluated
        crossfit.diagnostics["first-stage F"] = first_stage_f(treatment_left, instrument_left, weight, task.unit)
        raw = pliv_score(outcome_left, treatment_left, instrument - instrument.mean(0), weight)
        note_plugin(crossfit, task.weight, raw["curvature"], raw["moment"])
        note_shared_noise(crossfit, task)
        left, q, d = (outcome_left, treatment_left, instrument_left), used, task.treatment.shape[1]
        # The jackknife's scores are unbiased, which suits a pool. Alone, a task's estimate is a ratio, and Nagar's
        # fraction takes out its bias instead.
        versions = {
            "": jackknife_score(*left, weight, task.unit),
            COMPARED: jackknife_score(*left, weight, task.unit, (q - d - 1) / q),
            SHOWN: pliv_score(*left, weight),
        }
        return {version + key: values for version, rows in versions.items() for key, values in rows.items()}
