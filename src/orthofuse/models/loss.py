"""What a model must provide, and the quadratic loss in which the built-in ones end."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np

from orthofuse.arrays import ROUNDING, Array, ByTask, outer, quadratic, ratio, times
from orthofuse.errors import SettingsError
from orthofuse.nuisance.crossfit import CrossFit, Predictions
from orthofuse.nuisance.task import TaskData, column_names

Rows = dict[str, Array]
# Keys that start so mark other versions of the rows: for the own estimate that is shown, and for comparing tasks.
SHOWN, COMPARED = "shown ", "compared "
SIZE = "size"  # where a model has weights of its own for its tasks: in proportion to their inverse root
INFLATION = "variance inflation"  # a diagnostic: the factor for what the sandwich of a cross-fitted task misses
CLIP = 0.01  # of propensities by default, as in DoubleML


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
    on the outcome, since it sets the task's weight among the others. A model that `stacks` also gives the outcome's
    `residual` (n,) and the `treatment` (n, d) that is fitted to it. A model may have these methods too:

    - `targets(task)` lists what tasks may learn together.
    - `stacks(task)` says whether `rows` can take a stack of such tasks, which `task.by` tells apart.
    - `balanced(rows, task, balance)` gives a stack's rows with a balanced lever, or None where it needs none.
    - `together(scores)` gives all tasks' rows anew once all are scored, or None.
    - `confounding(theta, rows, share, by)` gives the bounds on omitted variables, or None: the outcome's residuals
      (N,), and terms (N, d) whose mean in a task, by the rows' `share`, is the Riesz representer's mean square.
    - `plant(frame, roles, drawn)` writes synthetic effects for `check`.
    """

    uses_arms: ClassVar[bool] = False
    most_arms: ClassVar[int] = 12
    own_terms: ClassVar[tuple[str, ...]] = ()  # where there is not one for each treatment or arm
    fixed_design: ClassVar[bool] = True  # whether the curvature, too, is free of the outcome's noise

    def fault(self, task: TaskData) -> str | None:
        """Why the task cannot be estimated, where the model can say it better than the general checks."""
        return None

    def has_least_squares_rival(self, task: TaskData) -> bool:
        """Whether a regression of the task's response on its treatment and covariates aims at the same effect."""
        return False

    def loss(self, theta: Array, rows: Rows) -> Array:
        """Here theta may also be (n, d), with a value for each row."""
        return quadratic(rows["curvature"], theta) - 2 * (rows["moment"] * theta).sum(1)

    def gradient(self, theta: Array, rows: Rows) -> Array:
        return 2 * (times(rows["curvature"], theta) - rows["moment"])

    def hessian(self, theta: Array, rows: Rows) -> Array:
        return 2 * rows["curvature"]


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


def check_options(model: Any) -> None:
    for key, kind in model.about.keys.items():
        if (choices := getattr(kind, "choices", ())) and getattr(model, key) not in choices:
            raise SettingsError(f"{key} must be one of {', '.join(map(repr, choices))}, not {getattr(model, key)!r}.")


def confounding_of_the_untreated(rows: Rows, share: Array, by: ByTask) -> tuple[Array, Array]:
    """For an effect on the treated. Only the outcome of the untreated can be confounded, so their residuals count."""
    untreated = ~rows["curvature"].any((1, 2))
    return rows["residual"] * untreated / np.sqrt(by.sum(share * untreated))[by.task], rows["lever"] ** 2
