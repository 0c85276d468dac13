"""What a model declares. Nothing outside this package asks a model for anything else."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from orthofuse.arrays import ROUNDING, Array, ByTask, outer, quadratic, ratio, times
from orthofuse.errors import SettingsError
from orthofuse.models.catalogue import KEYS, MODELS, About, Option, Role, goes_with
from orthofuse.nuisance.balancing import Balance
from orthofuse.nuisance.crossfit import Predictions
from orthofuse.nuisance.scores import Rows, Scores
from orthofuse.nuisance.task import Target, TaskData, arm_targets, column_names, column_targets
from orthofuse.table.roles import Roles, as_list
from orthofuse.table.rows import TypedRows

# Keys that start so mark other versions of the rows: for the own estimate that is shown, and for comparing tasks.
SHOWN, COMPARED = "shown ", "compared "
SIZE = "size"  # where a model has weights of its own for its tasks: in proportion to their inverse root
INFLATION = "variance inflation"  # a diagnostic: the factor for what the sandwich of a cross-fitted task misses
MOST_ARMS = 12  # beyond which a column is more likely a dose
CLIP = 0.01  # of propensities by default, as in DoubleML


@dataclass(frozen=True)
class Words:
    """How the report speaks of the effect. Make `words` a property where it depends on an option.

    The texts may hold {outcome} and {treatment}, and `sentence` also {term}, {against}, {estimate}, {size} and {way}.
    """

    estimand: str = ""  # whose effect it is, where the effect differs from row to row within a task
    meaning: str = "Each number is the change in {outcome}, in its own units, when {treatment} is one unit higher."
    sentence: str = "one unit more {treatment} goes with {size} {way} {outcome}"
    label: str = "Effect on {outcome}"
    assumption: str = (
        "It is a causal effect only if the covariates hold everything that drives both treatment and outcome."
    )
    ratio: bool = False  # whether the effect is the logarithm of a ratio, which is then what is shown


@dataclass(frozen=True)
class Drawn:
    """One synthetic replicate of `check`, for a treatment with arms, before its effects are planted."""

    task: Array  # (n,)
    treatment: Array  # (n, k), flags for the arms but control
    real_arm: Array  # (n,) the arm that each row was really in
    place: Array  # (n,) uniform within each arm, and as dependent as the treatment is
    mean: Array  # (n,) of the outcome without treatment
    noise: Array  # (n,)
    donor: Array  # (n,) the real row, of the same task, whose noise that is
    effects: Array  # (n, d)


@dataclass(frozen=True)
class SiteDesign:
    """For a panel in which whole tasks are treated, and the untreated ones are everyone's controls."""

    synthetic: bool
    base: str
    not_yet: bool
    anticipation: int
    many_rows: bool  # whether a task may have several rows in a period
    words: Words


class Model:
    """An orthogonal score that is linear in the effect: row i's is moment_i - curvature_i theta.

    A model is a frozen dataclass that gives `rows`. All else has a default, and may be a property.
    """

    uses_arms: bool = False
    most_arms: int = MOST_ARMS
    control: Any = None  # the name of the control arm
    own_terms: tuple[str, ...] = ()  # where there is not one for each treatment or arm
    words: Words = Words()
    stacks: bool = False  # whether `rows` can take a stack of tasks, which `task.by` tells apart
    known_propensity: bool = False
    transports: bool = False  # whether its effect is a weighted mean over all rows, and so can be had for another mix
    follows_units: bool = False  # whether it scores a panel's units, and not the table's rows
    textbook: str | None = None  # "least squares" or "Mantel-Haenszel", where that aims at the same effect
    fixed_design: ClassVar[bool] = True  # whether the curvature, too, is free of the outcome's noise
    has_bounds: ClassVar[bool] = False  # whether it gives `confounding`
    built_in: ClassVar[bool] = True  # or else it is a user's loss, which need not be quadratic and cannot be planted

    def __init_subclass__(cls) -> None:
        if "stacks" not in vars(cls):  # a subclass's `rows` may take one task only, so each must say so anew
            cls.stacks = False

    def __post_init__(self) -> None:
        for key in self.keys:
            if isinstance(kind := KEYS[key], Option) and kind.choices and getattr(self, key) not in kind.choices:
                choices = ", ".join(map(repr, kind.choices))
                raise SettingsError(f"{key} must be one of {choices}, not {getattr(self, key)!r}.")

    def rows(self, task: TaskData, crossfit: Any) -> Rows:
        """Each row's `curvature` (n, d, d), `moment` (n, d) and `riesz` (n, d).

        The last is the Riesz representer, up to scale: the factor by which the outcome's noise enters the score. It
        must not depend on the outcome, since it sets the task's weight among the others. A model that `stacks` also
        gives the outcome's `residual` (n,) and the `treatment` (n, d) that is fitted to it.
        """
        raise NotImplementedError

    @property
    def about(self) -> About | None:
        """Its entry in the catalogue, or that of its nearest base."""
        homes = {f"{__package__}.{about.home}": about for about in MODELS.values()}
        return next(filter(None, (homes.get(f"{c.__module__}.{c.__name__}") for c in type(self).__mro__)), None)

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def keys(self) -> tuple[str, ...]:
        return self.about.keys if self.about else ()

    def with_columns(self, roles: Roles) -> Roles:
        """Adds the columns in its own fields, such as a mediator. They reach `rows` in `task.extra`."""
        own = [key for key in self.keys if key not in ("unit", *vars(roles))]
        extra = {key: role.columns(getattr(self, key)) for key in own if isinstance(role := KEYS[key], Role)}
        return replace(roles, extra={key: names for key, names in extra.items() if names})

    def check_roles(self, roles: Roles) -> None:
        for role, remedy in {"instrument": "leave instrument out", "pre_outcome": "make it a covariate"}.items():
            if as_list(getattr(roles, role)) and role not in self.keys:
                raise SettingsError(f"{goes_with(role)}. Choose that model, or {remedy}.")

    def site_design(self, roles: Roles) -> SiteDesign | None:
        """Where tasks hold no comparison of their own, so that no rows are scored."""
        return None

    def reshape(self, typed: TypedRows) -> tuple[TypedRows, "Model"]:
        """The rows that it scores, such as one for each unit of a panel, and the model for these rows."""
        return typed, self

    def fault(self, task: TaskData) -> str | None:
        """Why the task cannot be estimated, where the model can say it better than the general checks."""
        return None

    def targets(self, task: TaskData) -> list[Target]:
        """What tasks may learn together."""
        if not self.uses_arms:
            return [*column_targets("treatment", task.treatment), Target("outcome", task.outcome, outcome=True)]
        outcome = Target("outcome", task.outcome, outcome=True, arms=tuple(outcome_names(task)))
        return [*([] if self.known_propensity else arm_targets(task)), outcome]

    def balanced(self, rows: Rows, task: TaskData, balance: Balance) -> Rows | None:
        """A stack's rows with a balanced Riesz representer, or None where it needs none."""
        return None

    def together(self, scores: Scores) -> Rows | None:
        """All tasks' rows anew, where they depend on each other once all are scored."""
        return None

    def less_effects(self, rows: Rows, effects: Array) -> Rows:
        """The rows had each one's effect been lower by its (N, d)."""
        return rows | {"moment": rows["moment"] - times(rows["curvature"], effects)}

    def confounding(self, theta: Array, rows: Rows, share: Array, by: ByTask) -> tuple[Array, Array] | None:
        """The outcome's residuals (N,), and terms (N, d) whose mean by `share` is the representer's mean square."""
        return None

    def assigned(self, roles: Roles) -> list[Any]:
        """The columns that a placebo moves together, led by the one that is as good as random."""
        return [*roles.instrument, *roles.treatment]

    def plant(self, frame: pd.DataFrame, roles: Roles, drawn: Drawn) -> None:
        """Writes a synthetic outcome with these effects of the arms."""
        frame[roles.outcome] = drawn.mean + drawn.noise + (drawn.treatment * drawn.effects).sum(1)

    def loss(self, theta: Array, rows: Rows) -> Array:
        """Summed over rows, it is (theta - b)' a (theta - b). Here theta may also be (n, d)."""
        return quadratic(rows["curvature"], theta) - 2 * (rows["moment"] * theta).sum(1)

    def gradient(self, theta: Array, rows: Rows) -> Array:
        return 2 * (times(rows["curvature"], theta) - rows["moment"])

    def hessian(self, theta: Array, rows: Rows) -> Array:
        return 2 * rows["curvature"]

    def by_row(self, method: str, theta: Array, scores: Scores) -> Array:
        """One of those three, with each task at its own (m, d) theta. Any other version gets a task at a time."""
        if getattr(function := getattr(self, method), "__func__", None) is getattr(Model, method):
            return function(theta[scores.by.task], scores.rows)
        return np.concatenate([function(at, scores.rows_of(j)) for j, at in enumerate(theta)])


def outcome_names(task: TaskData) -> list[str]:
    return ["control outcome"] + [f"arm {k + 1} outcome" for k in range(task.treatment.shape[1])]


def residuals(name: str, columns: Array, crossfit: Predictions) -> Array:
    """Each of (n, k) columns less its prediction. Refuses tasks where they have no variation of their own."""
    by, names = crossfit.by, column_names(name, columns)
    crossfit.refuse((~by.varies(columns)).sum(1) > 0, f"the {name} is constant")
    left = columns - np.column_stack([crossfit.regress(*pair) for pair in zip(names, columns.T, strict=True)])
    size = np.sqrt(by.mean((columns - by.mean(columns)[by.task]) ** 2))[by.task]
    for values in (ratio(crossfit.beyond_a_line(columns), size), ratio(left, size)):
        others = f" and the other {name}s" if len(names) > 1 else ""
        least = np.linalg.eigvalsh(by.mean(outer(values, values)))[:, 0]
        crossfit.refuse(least < ROUNDING, f"the covariates{others} determine the {name}")
    return left


def check_clip(clip: float) -> None:
    if not isinstance(clip, int | float) or not 0 <= clip < 0.5:
        raise SettingsError(f"clip must be at least 0 and below 0.5, not {clip!r}.")


def confounding_of_the_untreated(rows: Rows, share: Array, by: ByTask) -> tuple[Array, Array]:
    """For an effect on the treated. Only the outcome of the untreated can be confounded, so their residuals count."""
    untreated = ~rows["curvature"].any((1, 2))
    return rows["residual"] * untreated / np.sqrt(by.sum(share * untreated))[by.task], rows["riesz"] ** 2
