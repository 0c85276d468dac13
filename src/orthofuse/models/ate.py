"""Doubly robust average treatment effects, of each arm against the control: differences or ratios."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import TINY, Array, ByTask, diagonal, label_means, ratio, scaled
from orthofuse.errors import DataError, SettingsError
from orthofuse.models.diagnostics import note_overlap, note_plugin, note_reach
from orthofuse.models.model import CLIP, Drawn, Model, Words, check_clip, confounding_of_the_untreated, outcome_names
from orthofuse.models.ratio import first_step, has_events, linearised, refuse_without_events
from orthofuse.models.reshaping import one_row_each
from orthofuse.nuisance.balancing import Balance
from orthofuse.nuisance.crossfit import Predictions
from orthofuse.nuisance.scores import Rows, Scores
from orthofuse.nuisance.task import Target, TaskData
from orthofuse.table.roles import Roles
from orthofuse.table.rows import TypedRows

RANDOMISED = "randomised"


def _responses(outcome: Array, arm: Array, means: Array, inverses: Array) -> Rows:
    """Each arm's doubly robust response, from outcome means and inverse-propensity weights (n, arms)."""
    residual = outcome - means[np.arange(len(arm)), arm]
    return {"responses": means + scaled(residual, inverses), "inverses": inverses, "residual": residual}


def _contrasts(columns: Array) -> Array:
    return columns[:, 1:] - columns[:, :1]


def ate_score(outcome: Array, arm: Array, means: Array, inverses: Array) -> Rows:
    """The loss |theta - difference of doubly robust responses|^2."""
    responses, inverses, residual = _responses(outcome, arm, means, inverses).values()
    return {
        "curvature": np.tile(np.eye(means.shape[1] - 1), (len(arm), 1, 1)),
        "moment": _contrasts(responses),
        "riesz": _contrasts(inverses),
        "residual": residual,
    }


def treated_score(residual: Array, treated: Array, controls: Array) -> Rows:
    """For each arm's effect on its own rows, from the outcome less E[Y | control, X], and (n, d) weights."""
    riesz, curvature = treated - controls, treated[:, :, None] * np.eye(treated.shape[1])
    return {"curvature": curvature, "moment": scaled(residual, riesz), "riesz": riesz, "residual": residual}


def controls_balanced(rows: Rows, task: TaskData, balance: Balance) -> Rows:
    """For an effect on the treated, whose own weights stay as they are."""
    assert task.arm is not None
    riesz = rows["riesz"] + np.column_stack([balance(column, task.arm == 0) for column in rows["riesz"].T])
    return rows | {"moment": scaled(rows["residual"], riesz), "riesz": riesz}


def arm_means(task: TaskData, crossfit: Predictions) -> Array:
    """E[Y | arm, X], as (n, arms)."""
    assert task.arm is not None
    names = outcome_names(task)
    return np.column_stack([crossfit.regress(name, task.outcome, task.arm == k) for k, name in enumerate(names)])


@dataclass(frozen=True)
class ATE(Model):
    """The average effect of each arm, as the `model` of `fit`.

    Parameters
    ----------
    clip
        Propensities are kept this far from 0 and 1.
    control
        The arm that the others are compared with.
    target
        "all" rows, or "treated" for each arm's effect on its own rows.
    contrast
        "difference", or "ratio" for the log of the ratio of means, such as a risk ratio. Summaries and reports show
        the ratio itself.
    propensity
        The chance of treatment, where it is known and so need not be learnt: one number, the name of a column, or
        "randomised" for the same chance in all of a task's rows. Only "randomised" serves for more than two arms.
    trials
        For a table of counts, the column that says how many people each row stands for. The outcome is then the number
        of events among them.

    Examples
    --------
    >>> model = orthofuse.ATE(control="placebo", contrast="ratio")
    """

    clip: float = CLIP
    control: Any = None
    target: str = "all"
    contrast: str = "difference"
    propensity: Any = None
    trials: Any = None
    uses_arms, has_bounds, stacks = True, True, True

    def __post_init__(self) -> None:
        check_clip(self.clip)
        super().__post_init__()
        if isinstance(self.propensity, Real) and not 0 < float(self.propensity) < 1:
            raise SettingsError(f"propensity must lie between 0 and 1, or name a column, not {self.propensity!r}.")
        if (self.target, self.contrast) == ("treated", "ratio"):
            raise SettingsError("A ratio is for all rows. Leave out either target or contrast.")

    @property
    def words(self) -> Words:  # type: ignore[override]
        whose = "a task's treated rows" if self.target == "treated" else "all of a task's rows, treated or not"
        if self.contrast == "ratio":
            meaning = "Each number is the mean of {outcome} in an arm over that in the control arm, so 1 is no effect."
            sentence, label = "{outcome} is {estimate} times as high with {against}", "Ratio of mean {outcome}"
            return Words(f"Both means are over {whose}.", meaning, sentence, label, ratio=True)
        meaning = "Each number is the average difference in {outcome}, in its own units, from the control arm."
        return Words(f"It is the average over {whose}.", meaning, "{outcome} is {size} {way} with {term}")

    @property
    def known_propensity(self) -> bool:  # type: ignore[override]
        return self.propensity is not None

    @property
    def textbook(self) -> str:  # type: ignore[override]
        return "least squares" if self.contrast == "difference" else "Mantel-Haenszel"

    @property
    def transports(self) -> bool:  # type: ignore[override]
        return (self.target, self.contrast) == ("all", "difference")

    def reshape(self, typed: TypedRows) -> tuple[TypedRows, Model]:
        return typed if self.trials is None else one_row_each(typed.complete()), self

    def targets(self, task: TaskData) -> list[Target]:
        *arms, outcome = super().targets(task)
        return [*arms, replace(outcome, arms=outcome.arms[:1]) if self.target == "treated" else outcome]

    def confounding(self, theta: Array, rows: Rows, share: Array, by: ByTask) -> tuple[Array, Array] | None:
        """Poor propensities can leave the orthogonal estimate below zero. The plain one then stands in."""
        if self.target == "treated":
            return confounding_of_the_untreated(rows, share, by)
        if self.contrast == "ratio":
            return None
        inverse = 1 / rows["propensities"]
        orthogonal = 2 * (inverse[:, 1:] + inverse[:, :1]) - (squares := rows["riesz"] ** 2)
        return rows["residual"], np.where(by.sum(scaled(share, orthogonal))[by.task] > 0, orthogonal, squares)

    def _known(self, task: TaskData, flags: Array) -> Array:
        if self.propensity == RANDOMISED:
            return task.by.mean(flags, task.weight)[task.by.task]
        if flags.shape[1] > 2:
            raise SettingsError(f"A number or a column gives the chances of two arms only. Use '{RANDOMISED}'.")
        chance = task.extra["propensity"][:, 0] if "propensity" in task.extra else np.full(len(flags), self.propensity)
        if (wrong := (chance <= 0) | (chance >= 1)).any():
            raise DataError(
                f"Column '{self.propensity}' holds {chance[wrong][0]:g} in task {task.name_at(wrong)}, but a chance of "
                "treatment lies between 0 and 1. Correct it, or leave out the rows that had no chance of either arm."
            )
        return np.column_stack([1 - chance, chance])

    def rows(self, task: TaskData, crossfit: Predictions) -> Rows:
        assert task.arm is not None
        if self.contrast == "ratio" and (negative := task.outcome < 0).any():
            raise DataError(
                f"A ratio needs outcomes of 0 or more, and task {task.name_at(negative)} has others. "
                "Use the difference."
            )
        flags, learnt = np.eye(task.treatment.shape[1] + 1)[task.arm], self.propensity is None
        raw = propensities = crossfit.propensities() if learnt else self._known(task, flags)
        if self.target == "treated":
            return self._on_the_treated(task, crossfit, raw, flags)
        if learnt:
            propensities = np.clip(raw, self.clip, 1 - self.clip)
            shown, own = slice(raw.shape[1] == 2, None), propensities[np.arange(len(raw)), task.arm]
            note_overlap(crossfit, raw[:, shown], propensities[:, shown], own**-2.0, (1 / propensities).sum(1))
            note_reach(crossfit, raw, task.arm >= 0)
        means, inverses = arm_means(task, crossfit), crossfit.normalised(flags / propensities)
        means += crossfit.fixed_effects(task.outcome - means[np.arange(len(raw)), task.arm])[:, None]
        arms = {"treatment": crossfit.treatment_within}
        if self.contrast == "ratio":
            rows = _responses(task.outcome, task.arm, means, inverses) | {"outcome": task.outcome}
            scored = task.weight * crossfit.evaluated
            refuse_without_events(rows, scored, crossfit)
            return rows | arms | first_step(rows, scored, task.by)
        rows = ate_score(task.outcome, task.arm, means, inverses)
        if task.levels:
            rows["riesz"] = crossfit.beside_fixed_effects(rows["riesz"])
            rows["moment"] = _contrasts(means) + scaled(rows["residual"], rows["riesz"])
        note_plugin(crossfit, task.weight, rows["curvature"], _contrasts(means))
        return rows | arms | {"propensities": propensities}

    def _on_the_treated(self, task: TaskData, crossfit: Predictions, raw: Array, flags: Array) -> Rows:
        """Only the chance of control is clipped: a small chance of treatment is harmless here."""
        control, least = flags[:, 0] > 0, np.maximum(raw[:, :1], self.clip * (self.propensity is None))
        odds = ratio(raw[:, 1:], 1 - raw[:, :1]) * (1 - least) / least
        if self.propensity is None:
            squares, expected = np.where(control, (odds**2).sum(1), 1), (raw[:, 1:] * (1 + odds)).sum(1)
            note_overlap(crossfit, 1 - raw[:, :1], 1 - least, squares, expected)
            note_reach(crossfit, raw[:, :1], ~control)
        untreated = crossfit.regress(outcome_names(task)[0], task.outcome, control)
        untreated = untreated + crossfit.fixed_effects(task.outcome - untreated, control)
        share = task.by.mean(flags[:, 1:], task.weight * crossfit.evaluated)[task.by.task]
        controls = crossfit.normalised(ratio(flags[:, :1] * odds, share))
        rows = treated_score(task.outcome - untreated, ratio(flags[:, 1:], share), controls)
        note_plugin(crossfit, task.weight, rows["curvature"], scaled(rows["residual"], diagonal(rows["curvature"])))
        return rows | {"treatment": crossfit.treatment_within}

    def balanced(self, rows: Rows, task: TaskData, balance: Balance) -> Rows | None:
        """Each arm's weights are balanced against all rows. Known chances leave no bias to remove."""
        if self.propensity is not None:
            return None
        if self.target == "treated":
            return controls_balanced(rows, task, balance)
        flags = np.eye(task.treatment.shape[1] + 1)[task.arm]
        inverses = rows["inverses"] if "inverses" in rows else flags * np.hstack([-rows["riesz"][:, :1], rows["riesz"]])
        change = np.column_stack([balance(column, flags[:, k] > 0) for k, column in enumerate(inverses.T)])
        if self.contrast == "ratio":
            after = {"inverses": inverses + change, "responses": rows["responses"] + scaled(rows["residual"], change)}
            kept = has_events(rows | after, task.weight, task.by)[task.by.task, None]
            return rows | {key: np.where(kept, values, rows[key]) for key, values in after.items()}
        moment = rows["moment"] + scaled(rows["residual"], _contrasts(change))
        return rows | {"moment": moment, "riesz": rows["riesz"] + _contrasts(change)}

    def together(self, scores: Scores) -> Rows | None:
        return linearised(scores.rows, scores.weight, scores.by) if self.contrast == "ratio" else None

    def plant(self, frame: pd.DataFrame, roles: Roles, drawn: Drawn) -> None:
        if self.contrast == "difference":
            return super().plant(frame, roles, drawn)
        # Another row's outcome keeps its zeros, and is scaled by how this row's mean stands to its task's.
        mean, effect = np.maximum(drawn.mean, 0)[:, None] + TINY, (drawn.treatment * drawn.effects).sum(1)
        relative = (mean / label_means(drawn.task, mean))[:, 0]
        frame[roles.outcome] = frame[roles.outcome].to_numpy()[drawn.donor] * relative * np.exp(effect)
