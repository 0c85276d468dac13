"""Doubly robust difference in differences: the effect on the treated. `staggered.py` has it for many periods."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, ByTask, ratio
from orthofuse.errors import SettingsError
from orthofuse.models.ate import controls_balanced, treated_score
from orthofuse.models.catalogue import About, Option, Role, Words
from orthofuse.models.diagnostics import note_overlap, note_plugin, note_reach
from orthofuse.models.loss import CLIP, Quadratic, Rows, check_clip, check_options, confounding_of_the_untreated
from orthofuse.models.planting import Drawn
from orthofuse.models.staggered import ADOPTION, plant_adoption, staggered_rows
from orthofuse.nuisance.balancing import Balance
from orthofuse.nuisance.crossfit import CrossFit
from orthofuse.nuisance.task import Target, TaskData, arm_targets

if TYPE_CHECKING:
    from orthofuse.estimator.roles import Roles


def did_score(residual: Array, treated: Array, propensity: Array, weight: Array, by: ByTask) -> Rows:
    """The paper's w1 and A, from the change less E[change | untreated, X]. `weight` picks the rows that normalise."""
    sides = np.column_stack([treated, propensity * (1 - treated) / (1 - propensity)])
    return treated_score(residual, *np.hsplit(ratio(sides, by.mean(sides, weight)[by.task]), 2))


@dataclass(frozen=True)
class DiD(Quadratic):
    """Difference in differences, as the `model` of `fit`.

    Parameters
    ----------
    clip
        Propensities are clipped at 1 - `clip` only: small ones are harmless, and raising them would bias the estimate.
    control
        The treatment's value for the untreated.
    unit, time
        The columns of a long table. With more than two periods adoption may be staggered, and the treatment is 1 from
        adoption on. A wide panel takes `pre_outcome=` instead.
    comparison
        Under staggered adoption, the controls: units that are "never" treated, or all those "not-yet" treated.
    sample
        "panel", or "cross-sections" where each period has different people within each unit.

    Examples
    --------
    >>> model = orthofuse.DiD(unit="county", time="year")
    """

    clip: float = CLIP
    control: Any = None
    unit: Any = None
    time: Any = None
    comparison: str = "never"
    sample: str = "panel"
    uses_arms: ClassVar[bool] = True
    most_arms: ClassVar[int] = 2
    about = About(
        "did",
        "before and after",
        {
            "pre_outcome": Role("on a wide panel, the outcome before treatment"),
            "unit": Role("on a long panel, the column that names each unit"),
            "control": Option("the arm that the others are compared with"),
            "comparison": Option("under staggered adoption, which units are controls", ("never", "not-yet")),
            "sample": Option("whether a unit's rows are the same people in each period", ("panel", "cross-sections")),
        },
    )
    words = Words(
        estimand="It is the average over a task's treated units, in their periods after treatment.",
        meaning="Each number is how much more {outcome} rose for the treated than for similar untreated units.",
        sentence="{outcome} is {size} {way} with {term}",
        assumption="It is the treatment's effect only if both groups would otherwise have changed alike.",
    )

    def __post_init__(self) -> None:
        check_clip(self.clip)
        check_options(self)

    def check_roles(self, roles: "Roles") -> None:
        if (self.unit is not None) == (roles.pre_outcome is not None) and ADOPTION not in roles.extra:
            raise SettingsError(
                "The model 'did' needs either pre_outcome (a wide panel) or unit and time (a long one)."
            )
        if self.sample != "panel" and roles.pre_outcome is not None:
            raise SettingsError("sample 'cross-sections' needs unit and time, in place of pre_outcome.")

    def fault(self, task: TaskData) -> str | None:
        if ADOPTION not in task.extra or task.arm is None or np.ptp(task.arm):
            return None
        if (task.extra[ADOPTION] == len(task.periods)).all():
            return "none of its units adopts the treatment"
        return "it has no controls, since all its units adopt the treatment at once"

    def stacks(self, task: TaskData) -> bool:
        """Under staggered adoption, cohorts and periods differ too much among tasks."""
        return ADOPTION not in task.extra

    has_least_squares_rival = stacks

    def targets(self, task: TaskData) -> list[Target]:
        change = Target("change", task.response, outcome=True, arms=("control change",))
        return [*arm_targets(task), change] if self.stacks(task) else []

    def balanced(self, rows: Rows, task: TaskData, balance: Balance) -> Rows:
        return controls_balanced(rows, task, balance)

    def confounding(self, theta: Array, rows: Rows, share: Array, by: ByTask) -> tuple[Array, Array] | None:
        return confounding_of_the_untreated(rows, share, by) if "residual" in rows else None

    def plant(self, frame: pd.DataFrame, roles: "Roles", drawn: Drawn) -> None:
        if ADOPTION in roles.extra:
            return plant_adoption(frame, roles, drawn)
        change = drawn.mean + drawn.noise + (drawn.treatment * drawn.effects)[:, 0]
        frame[roles.outcome] = frame[roles.pre_outcome] + change

    def rows(self, task: TaskData, crossfit: CrossFit) -> Rows:
        if ADOPTION in task.extra:
            return staggered_rows(task, crossfit, self.comparison == "not-yet", self.clip)
        assert task.arm is not None and task.pre_outcome is not None
        change, treated = task.outcome - task.pre_outcome, task.arm.astype(float)
        raw = crossfit.propensities()[:, 1:]
        propensity = np.minimum(raw, 1 - self.clip)
        odds = (propensity / (1 - propensity))[:, 0]
        note_overlap(crossfit, raw, propensity, np.where(treated, 1, odds**2), odds)
        note_reach(crossfit, 1 - raw, task.arm == 1)
        trend = crossfit.regress("control change", change, task.arm == 0)
        trend = trend + crossfit.fixed_effects(change - trend, task.arm == 0)
        note_plugin(crossfit, task.weight, treated[:, None, None], (treated * (change - trend))[:, None])
        # Under its single split, the paper normalises on the half that trained the learners.
        normalising = crossfit.evaluated if crossfit.evaluated.all() else ~crossfit.evaluated
        rows = did_score(change - trend, treated, propensity[:, 0], task.weight * normalising, task.by)
        return rows | {"treatment": task.treatment}
