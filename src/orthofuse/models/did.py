"""Doubly robust difference in differences: the effect on the treated. `staggered.py` has it for many periods."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, ByTask, ratio
from orthofuse.errors import SettingsError
from orthofuse.models.adoption import by_adoption
from orthofuse.models.arms import arms_of
from orthofuse.models.ate import controls_balanced, treated_score
from orthofuse.models.diagnostics import note_overlap, note_plugin, note_reach
from orthofuse.models.model import CLIP, Drawn, Model, SiteDesign, Words, check_clip, confounding_of_the_untreated
from orthofuse.models.reshaping import has_many_periods, widen
from orthofuse.models.staggered import ADOPTION, Design, plant_adoption, staggered_rows
from orthofuse.nuisance.balancing import Balance
from orthofuse.nuisance.crossfit import CrossFit
from orthofuse.nuisance.scores import Rows
from orthofuse.nuisance.task import Target, TaskData, arm_targets
from orthofuse.table.roles import Roles, as_list
from orthofuse.table.rows import TypedRows


def did_score(residual: Array, treated: Array, propensity: Array, weight: Array, by: ByTask) -> Rows:
    """The paper's w1 and A, from the change less E[change | untreated, X]. `weight` picks the rows that normalise."""
    sides = np.column_stack([treated, propensity * (1 - treated) / (1 - propensity)])
    return treated_score(residual, *np.hsplit(ratio(sides, by.mean(sides, weight)[by.task]), 2))


@dataclass(frozen=True)
class DiD(Model):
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
    adopted
        A column of each unit's first period of treatment, blank or 0 for never. The treatment may then be None.
    anticipation
        The number of periods before adoption in which the effect may already show. They count as treated.
    method
        Where `unit` is the task's own column, whole tasks are treated and the others are their controls. "synthetic"
        then weights controls and periods as Arkhangelsky and others do.
    base
        Plain changes are taken from the "last" period before adoption, or from the mean of "all". The default is the
        last, unless whole tasks are treated at one date.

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
    adopted: Any = None
    anticipation: int = 0
    method: str = "plain"
    base: str = "auto"
    periods: tuple[str, ...] = field(default=(), kw_only=True, repr=False, compare=False)  # where `reshape` finds many
    uses_arms, most_arms, has_bounds = True, 2, True
    words = Words(
        estimand="It is the average over a task's treated units, in their periods after treatment.",
        meaning="Each number is how much more {outcome} rose for the treated than for similar untreated units.",
        sentence="{outcome} is {size} {way} with {term}",
        assumption="It is the treatment's effect only if both groups would otherwise have changed alike.",
    )

    def __post_init__(self) -> None:
        check_clip(self.clip)
        super().__post_init__()
        if not isinstance(self.anticipation, int | np.integer) or self.anticipation < 0:
            raise SettingsError(f"anticipation must be a whole number of periods, not {self.anticipation!r}.")
        if self.method == "synthetic" and (self.base, self.comparison) != ("auto", "never"):
            raise SettingsError(
                "The synthetic method weights the periods and the never treated itself. Leave base and comparison out."
            )

    @property
    def follows_units(self) -> bool:  # type: ignore[override]
        return self.unit is not None and self.sample == "panel"

    def with_columns(self, roles: Roles) -> Roles:
        if (self.unit is None) != (self.time is None):
            raise SettingsError("A long panel needs both unit and time.")
        if self.unit is None and (self.adopted is not None or self.anticipation):
            raise SettingsError("adopted and anticipation go with a long panel. Give unit and time.")
        panel, treatment = () if self.unit is None else (self.unit, self.time), roles.treatment or as_list(self.adopted)
        return replace(super().with_columns(roles), panel=panel, adopted=self.adopted, treatment=treatment)

    def site_design(self, roles: Roles) -> SiteDesign | None:
        if self.unit is None or self.unit != roles.task:
            return None
        synthetic = self.method == "synthetic"
        like = "a weighted mix of the untreated tasks, which follows it before then" if synthetic else "the untreated"
        words = replace(
            self.words,
            estimand=f"It is a treated task's average over its periods from adoption on, beside {like}.",
            meaning="Each number is how much more {outcome} rose than it would have without the treatment.",
            assumption="It is the treatment's effect only if they would otherwise have changed alike, but for chance.",
        )
        not_yet, many_rows = self.comparison == "not-yet", self.sample != "panel"
        return SiteDesign(synthetic, self.base, not_yet, self.anticipation, many_rows, words)

    def check_roles(self, roles: Roles) -> None:
        if (self.unit is not None) == (roles.pre_outcome is not None):
            raise SettingsError(
                "The model 'did' needs either pre_outcome (a wide panel) or unit and time (a long one)."
            )
        if self.sample != "panel" and roles.pre_outcome is not None:
            raise SettingsError("sample 'cross-sections' needs unit and time, in place of pre_outcome.")
        if self.method != "plain" and not self.site_design(roles):
            raise SettingsError("method is for whole tasks that are treated. Give the task's column as unit.")
        if self.base != "auto" and self.unit is None:
            raise SettingsError("base goes with a long panel. Give unit and time.")
        super().check_roles(roles)

    def reshape(self, typed: TypedRows) -> tuple[TypedRows, Model]:
        if self.unit is not None and (
            self.sample != "panel" or self.anticipation or has_many_periods(typed, self.time)
        ):
            typed = typed.complete([self.unit, self.time])
            treated = arms_of(typed.frame[typed.roles.treatment[0]], self, [])[0] == 1
            typed, periods = by_adoption(
                typed, treated, self.follows_units, self.comparison == "not-yet", self.anticipation
            )
            return typed, replace(self, periods=periods)
        idle = ["comparison is unused, since with two periods every control is untreated throughout."]
        typed = replace(typed, notes=typed.notes + idle * (self.comparison == "not-yet"))
        return typed if self.unit is None else widen(typed), self

    def fault(self, task: TaskData) -> str | None:
        if not self.periods or task.arm is None or np.ptp(task.arm):
            return None
        if (task.extra[ADOPTION] == len(self.periods)).all():
            return "none of its units adopts the treatment"
        return "it has no controls, since all its units adopt the treatment at once"

    @property
    def stacks(self) -> bool:  # type: ignore[override]
        """Under staggered adoption, cohorts and periods differ too much among tasks."""
        return not self.periods

    @property
    def textbook(self) -> str | None:  # type: ignore[override]
        return None if self.periods else "least squares"

    def targets(self, task: TaskData) -> list[Target]:
        change = Target("change", task.response, outcome=True, arms=("control change",))
        return [*arm_targets(task), change] if not self.periods else []

    def balanced(self, rows: Rows, task: TaskData, balance: Balance) -> Rows:
        return controls_balanced(rows, task, balance)

    def confounding(self, theta: Array, rows: Rows, share: Array, by: ByTask) -> tuple[Array, Array] | None:
        return confounding_of_the_untreated(rows, share, by) if "residual" in rows else None

    def assigned(self, roles: Roles) -> list[Any]:
        return [*roles.extra.get(ADOPTION, []), *roles.treatment]

    def plant(self, frame: pd.DataFrame, roles: Roles, drawn: Drawn) -> None:
        if self.periods:
            return plant_adoption(frame, roles, drawn)
        change = drawn.mean + drawn.noise + (drawn.treatment * drawn.effects)[:, 0]
        frame[roles.outcome] = frame[roles.pre_outcome] + change

    def rows(self, task: TaskData, crossfit: CrossFit) -> Rows:
        if self.periods:
            design = Design(self.periods, self.comparison == "not-yet", self.base == "all", self.clip)
            return staggered_rows(task, crossfit, design)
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
        return rows | {"treatment": crossfit.treatment_within}
