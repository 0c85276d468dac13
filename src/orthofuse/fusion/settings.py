"""How tasks are fused."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from orthofuse.errors import SettingsError, suggestion

KNOBS = ("gamma", "c_w", "tau", "epsilon")  # of the paper's rule
C_W, TAU, EPSILON = 0.1, 10.0, 1e-12  # as in Chen and Mukherjee's simulations
CHOICES = {
    "rule": ("auto", "paper", "fixed"),
    "scale": (None, "sum", "mean", "precision"),
    "solver": ("native", "cvxpy"),
}


@dataclass(frozen=True)
class Fusion:
    """Settings for the penalties and the fused solve.

    Parameters
    ----------
    rule
        "auto" sets penalties from the estimates and their errors, "paper" from `c_w`, `gamma`, `tau` and `epsilon`,
        and "fixed" gives every pair the same `penalty`.
    scale
        A task's loss is the "sum" or the "mean" over its rows, or is weighted by its "precision". None is "precision"
        for the auto rule, and otherwise "mean".
    pilots
        For the paper's rule, each task's "own" estimate, a "plugin" estimate, or numbers by task.
    solver
        "native" or "cvxpy".

    Examples
    --------
    >>> result = orthofuse.fuse([0, 0.01, 5], [1, 1, 1], fusion=orthofuse.Fusion("paper", tau=1))
    >>> result.tasks["cluster"].tolist()
    [0, 0, 1]
    """

    rule: str = "auto"
    c_w: float = C_W
    gamma: float = 2.0
    tau: float = TAU
    epsilon: float = EPSILON
    penalty: float | None = None
    scale: str | None = None
    pilots: str | Mapping[Any, Any] = "own"
    solver: str = "native"

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in allowed:
                raise SettingsError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}.")
        for name in KNOBS:
            value = getattr(self, name)
            if self.rule != "paper" and value != getattr(Fusion, name):
                raise SettingsError(f"{name} belongs to the paper's rule. Set rule='paper' to use it.")
            if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
                raise SettingsError(f"{name} must be a finite number, 0 or more, not {value!r}.")
        if self.c_w == 0:
            raise SettingsError("c_w must be above 0. For no fusion, use the fixed rule with a penalty of 0.")
        if (self.rule == "fixed") != (self.penalty is not None):
            raise SettingsError("penalty goes with the rule 'fixed': give both or neither.")
        if self.penalty is not None and not (isinstance(self.penalty, Real) and self.penalty >= 0):
            raise SettingsError(f"penalty must be a number, 0 or more, not {self.penalty!r}.")
        if not isinstance(self.pilots, Mapping) and not (
            isinstance(self.pilots, str) and self.pilots in ("own", "plugin")
        ):
            raise SettingsError("pilots must be 'own', 'plugin' or a dict of numbers by task.")
        if self.rule != "paper" and self.pilots != "own":
            raise SettingsError(f"Only the rule 'paper' takes other pilots. Use 'own' with the rule '{self.rule}'.")

    def describe(self) -> dict[str, Any]:
        """The settings that this rule reads, as plain values."""
        idle = KNOBS * (self.rule != "paper") + ("penalty",) * (self.rule != "fixed")
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name not in idle}
        return values | {"pilots": self.pilots if isinstance(self.pilots, str) else "given"}


def as_fusion(fusion: str | Fusion) -> Fusion:
    if isinstance(fusion, Fusion):
        return fusion
    if not isinstance(fusion, str) or fusion not in ("auto", "paper"):
        hint = suggestion(fusion, ("auto", "paper"))
        raise SettingsError(f"fusion must be 'auto', 'paper' or an orthofuse.Fusion, not {fusion!r}.{hint}")
    return Fusion(rule=fusion)
