"""What a user's loss must provide, and the one adapter through which it becomes a model."""

from typing import Protocol, runtime_checkable

from orthofuse.arrays import Array
from orthofuse.errors import SettingsError, suggestion
from orthofuse.models.catalogue import MODELS
from orthofuse.models.model import Model, Words
from orthofuse.nuisance.crossfit import CrossFit
from orthofuse.nuisance.scores import Rows
from orthofuse.nuisance.task import Target, TaskData
from orthofuse.table.roles import Roles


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


class UsersLoss(Model):
    """It may take any role, learns in each task alone, and keeps its rows to the end."""

    fixed_design, built_in = False, False
    words = Words("", "Each number is the minimum of your loss.", "the effect is {estimate}", "Effect")

    def __init__(self, given: Loss) -> None:
        self.given, taken = given, ("rows", "loss", "gradient", "hessian", "uses_arms", "control", "own_terms")
        vars(self).update({name: getattr(given, name) for name in taken if hasattr(given, name)})

    @property
    def name(self) -> str:
        return type(self.given).__name__

    def check_roles(self, roles: Roles) -> None:
        pass

    def targets(self, task: TaskData) -> list[Target]:
        return []


def as_model(model: str | Loss) -> Model:
    if isinstance(model, str) and model in MODELS:
        return MODELS[model].kind()
    if not isinstance(model, Loss) or isinstance(model, type):
        raise SettingsError(
            f"model must be one of {', '.join(MODELS)}, or an object with the methods rows, loss, gradient and "
            f"hessian, not {model!r}.{suggestion(model, MODELS)}"
        )
    return model if isinstance(model, Model) else UsersLoss(model)
