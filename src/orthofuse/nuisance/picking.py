"""Learners that pick columns by name or position must find the user's covariates there, not their encoding."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from orthofuse.arrays import Array
from orthofuse.nuisance.estimators import parts_of, settings_of

# Parameters of scikit-learn, LightGBM, XGBoost and CatBoost that refer to columns: first as lists, then one for each.
LISTS = ("categorical_features", "categorical_feature", "cat_features", "interaction_cst", "interaction_constraints")
ONE_FOR_EACH = ("monotonic_cst", "monotone_constraints", "feature_types")


@dataclass(frozen=True)
class Picker:
    """A learner that is offered the covariates in these `forms`, until it takes one.

    The "frame" holds the user's own columns. The "matrix" is the usual one, in an `order` that gives each covariate
    the user's position, and puts any further flags last.
    """

    estimator: Any
    forms: tuple[str, ...]
    order: Array  # -1 stands for a covariate that has no column in this task

    def aligned(self, x: Array) -> Array:
        return np.column_stack([x, np.zeros(len(x))])[:, self.order]


def for_columns(learner: Any, source: Array, numeric: list[bool], complete: list[bool]) -> Any:
    """The learner as it is, or as a `Picker`.

    `source` holds the covariate that each column of the matrix came from. The lists describe the covariates.
    """
    if not may_pick(learner):
        return learner
    picks = [pick for part in parts_of(learner) for pick in _picks(part)]
    present, first = np.unique(source, return_index=True)
    own = np.full(len(numeric), -1)
    own[present] = first
    order = np.append(own, np.setdiff1d(np.arange(len(source)), first))
    if not all(isinstance(pick, Integral) and 0 <= int(pick) < len(numeric) and numeric[pick] for pick in picks):
        return Picker(learner, ("frame",), order)
    # Its own imputer, if it has one, should see what is missing.
    return Picker(learner, ("matrix", "frame") if all(complete[pick] for pick in picks) else ("frame", "matrix"), order)


def imputes(learner: Any) -> bool:
    """Whether it takes the user's own columns, and has its own way with their gaps. It may be a dict by task."""
    if isinstance(learner, Mapping):
        return any(map(imputes, learner.values()))
    return may_pick(learner) and any("Imputer" in type(part).__name__ for part in parts_of(learner))


def may_pick(learner: Any) -> bool:
    if learner is None or isinstance(learner, str):
        return False
    return any(_picks(part) or _could_pick(part) for part in parts_of(learner))


def _picks(part: Any) -> list[Any]:
    """The positions that it picks, with None for any other way to refer to columns."""
    settings = settings_of(part)
    picks: list[Any] = []
    for _, _, columns in settings.get("transformers") or []:
        listed = list(columns) if isinstance(columns, list | tuple | range | np.ndarray) else [columns]
        picks += [None if isinstance(pick, bool) else pick for pick in listed]
    given = [settings.get(name) for name in (*LISTS, *ONE_FOR_EACH)]
    return picks + [None for value in given if value is not None and not isinstance(value, str)]


def _could_pick(part: Any) -> bool:
    """A step of the user's own making may do anything."""
    theirs = not type(part).__module__.startswith("sklearn.") or type(part).__name__ == "FunctionTransformer"
    return theirs and hasattr(part, "transform") and not hasattr(part, "predict")
