"""Fits whichever learner a task was given, on one training set."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from orthofuse.arrays import Array
from orthofuse.errors import OrthofuseError, SettingsError

if TYPE_CHECKING:
    from orthofuse.nuisance.boosting import BoostedRidge

NAMED = ("auto", "lightgbm", "linear")


def check_learner(learner: Any, role: str) -> None:
    method = "predict_proba" if role == "classifier" else "predict"
    if learner is None or (isinstance(learner, str) and learner in NAMED):
        return
    if isinstance(learner, type) or not (hasattr(learner, "fit") and hasattr(learner, method)):
        raise SettingsError(
            f"{role} must be a scikit-learn estimator with {method}, or one of {NAMED}: got {learner!r}."
        )
    if role == "learner" and hasattr(learner, "predict_proba"):
        raise SettingsError("learner must be a regressor. Pass a classifier as classifier=, for propensities.")


def _named(name: str, classify: bool) -> Any:
    if name == "lightgbm":
        from lightgbm import LGBMClassifier, LGBMRegressor

        return (LGBMClassifier if classify else LGBMRegressor)(deterministic=True, force_col_wise=True)
    from sklearn.linear_model import LinearRegression, LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    return make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000) if classify else LinearRegression())


def _fresh(learner: Any, seed: int) -> Any:
    """A copy that is seeded, silent and on one thread, since tasks already run side by side."""
    from sklearn.base import clone

    model = clone(learner, safe=False)
    settings = model.get_params() if hasattr(model, "get_params") else {}
    changes: dict[str, int] = {}
    for key, value in settings.items():
        name = key.rpartition("__")[2]
        prefix = key.removesuffix(name)
        if name == "random_state" and value is None:
            changes[key] = seed
        elif name == "n_jobs" and value == -1:
            changes[key] = 1
        elif name == "num_leaves":  # LightGBM, whose default is every core and a line for each fit
            changes[prefix + "n_jobs"] = 1
            if not {prefix + "verbose", prefix + "verbosity"} & settings.keys():
                changes[prefix + "verbose"] = -1
            if not {prefix + "force_col_wise", prefix + "force_row_wise"} & settings.keys():
                changes[prefix + "force_row_wise"] = True  # or it picks a layout by timing both
    return model.set_params(**changes) if changes else model


def _weight_argument(model: Any) -> str | None:
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        inner = _weight_argument(last)
        return inner and f"{name}__{inner}"
    return "sample_weight" if has_fit_parameter(model, "sample_weight") else None


class TrainingSet:
    def __init__(self, x: Array, weight: Array, unit: Array, seed: int) -> None:
        self.x, self.weight, self.unit, self.seed = x, weight, unit, seed

    @cached_property
    def _default(self) -> "BoostedRidge":
        from orthofuse.nuisance.boosting import BoostedRidge

        return BoostedRidge(self.x, self.weight, self.unit)

    def regress(self, learner: Any, y: Array, new: Array, through: tuple[Array, Array] | None = None) -> Array:
        if not self.x.shape[1]:
            return np.full(len(new), np.average(y, weights=self.weight))
        if learner is None or learner == "auto":
            return (
                self._default.predict_through(y, through[0], new, through[1])
                if through
                else self._default.predict(y, new)
            )
        return self._theirs(learner, y, new, False).reshape(len(new))

    def classify(self, classifier: Any, arm: Array, new: Array) -> Array:
        """Probabilities (n, arms). Every arm is present in `arm`."""
        arms = int(arm.max()) + 1
        if not self.x.shape[1]:
            return np.tile(np.bincount(arm, self.weight) / self.weight.sum(), (len(new), 1))
        if classifier is not None and classifier != "auto":
            return self._theirs(classifier, arm, new, True)
        if arms == 2:
            treated = self._default.predict(arm.astype(float), new, binary=True)
            return np.column_stack([1 - treated, treated])
        each = np.column_stack([self._default.predict((arm == k) * 1.0, new, binary=True) for k in range(arms)])
        return each / each.sum(1, keepdims=True)

    def _theirs(self, learner: Any, y: Array, new: Array, classify: bool) -> Array:
        model = _fresh(_named(learner, classify) if isinstance(learner, str) else learner, self.seed)
        argument = _weight_argument(model) if np.ptp(self.weight) else None
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "X does not have valid feature names")
                model.fit(self.x, y, **({argument: self.weight} if argument else {}))
                return np.asarray(model.predict_proba(new) if classify else model.predict(new), dtype=float)
        except Exception as error:
            raise LearnerError(f"{type(model).__name__} failed: {error}") from error


class LearnerError(OrthofuseError):
    """A user's learner raised an exception."""
