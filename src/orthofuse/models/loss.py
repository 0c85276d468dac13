"""What a model must provide, and the quadratic loss in which the built-in ones end."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np

from orthofuse.arrays import Array, quadratic, times
from orthofuse.errors import Inestimable, SettingsError
from orthofuse.nuisance.crossfit import CrossFit, TaskData, column_names

Rows = dict[str, Array]
# Keys that start so mark other versions of the rows: for the own estimate that is shown, and for comparing tasks.
SHOWN, COMPARED = "shown ", "compared "
TYPICAL_LEVER = "typical lever"  # where the lever depends on the task's effect: what it would be at a typical effect
INFLATION = "variance inflation"  # a factor for what the sandwich misses, among the diagnostics or in every row


@runtime_checkable
class Loss(Protocol):
    """A smooth, convex, Neyman-orthogonal loss, with one entry of theta for each treatment or non-control arm.

    Set `uses_arms = True` on the class if the treatment is a set of arms.

    Examples
    --------
    >>> class Mean:
    ...     def rows(self, task, crossfit):
    ...         return {"y": task.outcome}
    ...     def loss(self, theta, rows):
    ...         return (rows["y"] - theta) ** 2
    ...     def gradient(self, theta, rows):
    ...         return 2 * (theta - rows["y"])[:, None]
    ...     def hessian(self, theta, rows):
    ...         return 0 * rows["y"][:, None, None] + 2
    >>> isinstance(Mean(), orthofuse.Loss)
    True
    """

    def rows(self, task: TaskData, crossfit: CrossFit) -> Rows:
        """Learns the nuisances, and returns the arrays (n, ...) that the other methods need."""

    def loss(self, theta: Array, rows: Rows) -> Array:
        """(n,) at theta (d,)."""

    def gradient(self, theta: Array, rows: Rows) -> Array:
        """(n, d)."""

    def hessian(self, theta: Array, rows: Rows) -> Array:
        """(n, d, d)."""


@dataclass(frozen=True)
class Quadratic:
    """Row i's score is moment_i - curvature_i theta; summed over rows, the loss is (theta - b)' a (theta - b).

    The rows also hold a `lever` (n, d), the factor by which the outcome's noise enters the score. It must not depend
    on the outcome, since it sets the task's weight among the others. A model may have these methods too:

    - `targets(task)` lists what tasks may learn together.
    - `together(tasks, weights)` gives each task's rows anew once all are scored, or None.
    - `confounding(theta, rows, share)` gives the bounds on omitted variables, or None: the outcome's residuals (n,),
      and terms (n, d) whose mean, by the rows' `share`, is the Riesz representer's mean square.
    - `plant(frame, roles, drawn)` writes synthetic effects for `check`.
    """

    uses_arms: ClassVar[bool] = False
    most_arms: ClassVar[int] = 12
    own_terms: ClassVar[tuple[str, ...]] = ()  # where there is not one for each treatment or arm
    fixed_design: ClassVar[bool] = True  # whether the curvature, too, is free of the outcome's noise

    def fault(self, task: TaskData) -> str | None:
        """Why the task cannot be estimated, where the model can say it better than the general checks."""
        return None

    def loss(self, theta: Array, rows: Rows) -> Array:
        return quadratic(rows["curvature"], theta) - 2 * rows["moment"] @ theta

    def gradient(self, theta: Array, rows: Rows) -> Array:
        return 2 * (times(rows["curvature"], theta) - rows["moment"])

    def hessian(self, theta: Array, rows: Rows) -> Array:
        return 2 * rows["curvature"]


def residuals(name: str, columns: Array, crossfit: CrossFit) -> Array:
    """Each of (n, k) columns less its out-of-fold prediction. Refuses columns with no variation of their own."""
    if (np.ptp(columns, axis=0) == 0).any():
        raise Inestimable(f"the {name} is constant")
    names = column_names(name, columns)
    left = columns - np.column_stack([crossfit.regress(*pair) for pair in zip(names, columns.T, strict=True)])
    for values in (crossfit.beyond_a_line(columns), left):
        scaled = values / columns.std(0)
        if np.linalg.eigvalsh(scaled.T @ scaled / len(left))[0] < 1e-8:
            others = f" and the other {name}s" if len(names) > 1 else ""
            raise Inestimable(f"the covariates{others} determine the {name}")
    return left


def check_clip(clip: float) -> None:
    if not isinstance(clip, int | float) or not 0 <= clip < 0.5:
        raise SettingsError(f"clip must be at least 0 and below 0.5, not {clip!r}.")


def check_options(model: Any) -> None:
    for key, kind in model.about.keys.items():
        if (choices := getattr(kind, "choices", ())) and getattr(model, key) not in choices:
            raise SettingsError(f"{key} must be one of {', '.join(map(repr, choices))}, not {getattr(model, key)!r}.")


def confounding_of_the_untreated(rows: Rows, share: Array) -> tuple[Array, Array]:
    """For an effect on the treated. Only the outcome of the untreated can be confounded, so their residuals count."""
    untreated = ~rows["curvature"].any((1, 2))
    return rows["residual"] * untreated / np.sqrt(share @ untreated), rows["lever"] ** 2


def outer(left: Array, right: Array) -> Array:
    return left[:, :, None] * right[:, None, :]
