"""Doubly robust average treatment effects, of each arm against the control: differences or ratios."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, diagonal, label_means
from orthofuse.errors import DataError, SettingsError
from orthofuse.models.catalogue import About, Option, Words
from orthofuse.models.diagnostics import note_overlap, note_plugin, note_reach
from orthofuse.models.loss import Quadratic, Rows, check_clip, check_options, confounding_of_the_untreated
from orthofuse.models.planting import Drawn
from orthofuse.models.ratio import linearised, ratio_score
from orthofuse.nuisance.crossfit import CrossFit, Target, TaskData, arm_targets

if TYPE_CHECKING:
    from orthofuse.estimator.roles import Roles


def _responses(outcome: Array, arm: Array, means: Array, propensities: Array) -> Rows:
    """Each arm's doubly robust response, from outcome means and propensities (n, arms)."""
    inverses, residual = np.eye(means.shape[1])[arm] / propensities, outcome - means[np.arange(len(arm)), arm]
    return {"responses": means + inverses * residual[:, None], "inverses": inverses, "residual": residual}


def ate_score(outcome: Array, arm: Array, means: Array, propensities: Array) -> Rows:
    """The loss |theta - difference of doubly robust responses|^2."""
    responses, inverses, residual = _responses(outcome, arm, means, propensities).values()
    return {
        "curvature": np.tile(np.eye(means.shape[1] - 1), (len(arm), 1, 1)),
        "moment": responses[:, 1:] - responses[:, :1],
        "lever": inverses[:, 1:] - inverses[:, :1],
        "residual": residual,
        "propensities": propensities,
    }


def treated_score(outcome: Array, arm: Array, untreated: Array, odds: Array, weight: Array) -> Rows:
    """For each arm's effect on its own rows. `untreated` is E[Y | control, X]; `odds` (n, d) are against control."""
    flags = np.eye(odds.shape[1] + 1)[arm]
    share = np.average(flags[:, 1:], 0, weight)
    lever, residual = (flags[:, 1:] - flags[:, :1] * odds) / share, outcome - untreated
    curvature = (flags[:, 1:] / share)[:, :, None] * np.eye(len(share))
    return {"curvature": curvature, "moment": lever * residual[:, None], "lever": lever, "residual": residual}


def outcome_names(task: TaskData) -> list[str]:
    return ["control outcome"] + [f"arm {k + 1} outcome" for k in range(task.treatment.shape[1])]


def arm_means(task: TaskData, crossfit: CrossFit) -> Array:
    """E[Y | arm, X], as (n, arms)."""
    assert task.arm is not None
    names = outcome_names(task)
    return np.column_stack([crossfit.regress(name, task.outcome, task.arm == k) for k, name in enumerate(names)])


@dataclass(frozen=True)
class ATE(Quadratic):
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

    Examples
    --------
    >>> model = orthofuse.ATE(control="placebo", contrast="ratio")
    """

    clip: float = 0.01
    control: Any = None
    target: str = "all"
    contrast: str = "difference"
    uses_arms: ClassVar[bool] = True
    about = About(
        "ate",
        "arms",
        {
            "control": Option("the arm that the others are compared with"),
            "target": Option("whose effect it is", ("all", "treated")),
            "contrast": Option("how the arms' means are compared", ("difference", "ratio")),
        },
    )

    def __post_init__(self) -> None:
        check_clip(self.clip)
        check_options(self)
        if (self.target, self.contrast) == ("treated", "ratio"):
            raise SettingsError("A ratio is for all rows. Leave out either target or contrast.")

    @property
    def words(self) -> Words:
        whose = "a task's treated rows" if self.target == "treated" else "all of a task's rows, treated or not"
        if self.contrast == "ratio":
            meaning = "Each number is the mean of {outcome} in an arm over that in the control arm, so 1 is no effect."
            sentence, label = "{outcome} is {estimate} times as high with {against}", "Ratio of mean {outcome}"
            return Words(f"Both means are over {whose}.", meaning, sentence, label, ratio=True)
        meaning = "Each number is the average difference in {outcome}, in its own units, from the control arm."
        return Words(f"It is the average over {whose}.", meaning, "{outcome} is {size} {way} with {term}")

    def targets(self, task: TaskData) -> list[Target]:
        names = outcome_names(task)
        outcomes = [Target(name, np.where(task.arm == k, task.outcome, np.nan)) for k, name in enumerate(names)]
        return arm_targets(task) + outcomes[: 1 if self.target == "treated" else None]

    def confounding(self, theta: Array, rows: Rows, share: Array) -> tuple[Array, Array] | None:
        """Poor propensities can leave the orthogonal estimate below zero. The plain one then stands in."""
        if self.target == "treated":
            return confounding_of_the_untreated(rows, share)
        if self.contrast == "ratio":
            return None
        squares, inverse = rows["lever"] ** 2, 1 / rows["propensities"]
        orthogonal = 2 * (inverse[:, 1:] + inverse[:, :1]) - squares
        return rows["residual"], np.where(share @ orthogonal > 0, orthogonal, squares)

    def rows(self, task: TaskData, crossfit: CrossFit) -> Rows:
        assert task.arm is not None
        if self.contrast == "ratio" and (task.outcome < 0).any():
            raise DataError(
                f"A ratio needs outcomes of 0 or more, and task {task.name} has others. Use the difference."
            )
        raw = crossfit.propensities()
        if self.target == "treated":
            return self._on_the_treated(task, crossfit, raw)
        propensities = np.clip(raw, self.clip, 1 - self.clip)
        shown, own = slice(raw.shape[1] == 2, None), propensities[np.arange(len(raw)), task.arm]
        note_overlap(crossfit, raw[:, shown], propensities[:, shown], own**-2.0, (1 / propensities).sum(1))
        note_reach(crossfit, raw, task.arm >= 0)
        means = arm_means(task, crossfit)
        means += crossfit.fixed_effects(task.outcome - means[np.arange(len(raw)), task.arm])[:, None]
        if self.contrast == "ratio":
            rows, scored = _responses(task.outcome, task.arm, means, propensities), task.weight * crossfit.evaluated
            return rows | ratio_score(rows, scored, np.zeros(raw.shape[1] - 1))
        rows = ate_score(task.outcome, task.arm, means, propensities)
        note_plugin(crossfit, task.weight, rows["curvature"], means[:, 1:] - means[:, :1])
        return rows

    def _on_the_treated(self, task: TaskData, crossfit: CrossFit, raw: Array) -> Rows:
        """Only the chance of control is clipped: a small chance of treatment is harmless here."""
        assert task.arm is not None
        control, least = task.arm == 0, np.maximum(raw[:, :1], self.clip)
        odds = raw[:, 1:] / (1 - raw[:, :1] + 1e-300) * (1 - least) / least
        note_overlap(
            crossfit,
            1 - raw[:, :1],
            1 - least,
            np.where(control, (odds**2).sum(1), 1),
            (raw[:, 1:] * (1 + odds)).sum(1),
        )
        note_reach(crossfit, raw[:, :1], ~control)
        untreated = crossfit.regress(outcome_names(task)[0], task.outcome, control)
        untreated = untreated + crossfit.fixed_effects(task.outcome - untreated, control)
        rows = treated_score(task.outcome, task.arm, untreated, odds, task.weight * crossfit.evaluated)
        note_plugin(crossfit, task.weight, rows["curvature"], diagonal(rows["curvature"]) * rows["residual"][:, None])
        return rows

    def together(self, tasks: list[Rows], weights: list[Array]) -> list[Rows] | None:
        return linearised(tasks, weights) if self.contrast == "ratio" else None

    def plant(self, frame: pd.DataFrame, roles: "Roles", drawn: Drawn) -> None:
        effect = (drawn.treatment * drawn.effects).sum(1)
        if self.contrast == "difference":
            frame[roles.outcome] = drawn.mean + drawn.noise + effect
            return
        # Another row's outcome keeps its zeros, and is scaled by how this row's mean stands to its task's.
        mean = np.maximum(drawn.mean, 0)[:, None] + 1e-300
        relative = (mean / label_means(drawn.task, mean))[:, 0]
        frame[roles.outcome] = frame[roles.outcome].to_numpy()[drawn.donor] * relative * np.exp(effect)
