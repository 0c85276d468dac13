"""Fits whichever learner a task was given, on one training set."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit

from orthofuse.arrays import Array
from orthofuse.errors import OrthofuseError, SettingsError
from orthofuse.nuisance.estimators import classifies, fresh, has_method, may_ignore_weights, passing_weights
from orthofuse.nuisance.picking import Picker
from orthofuse.nuisance.task import SharedPrediction

LOGISTIC_STEPS = 1000  # a limit on the work; scikit-learn's 100 often end before convergence

if TYPE_CHECKING:
    from orthofuse.nuisance.boosting import BoostedRidge

NAMED = ("auto", "own", "lightgbm", "linear")


def is_default(learner: Any) -> bool:
    """Whether this is the default learner, free to borrow from other tasks."""
    return learner is None or (isinstance(learner, str) and learner == "auto")


def is_built_in(learner: Any) -> bool:
    return is_default(learner) or (isinstance(learner, str) and learner == "own")


def check_learner(learner: Any, role: str) -> None:
    method = "predict_proba" if role == "classifier" else "predict"
    if learner is None or (isinstance(learner, str) and learner in NAMED):
        return
    if isinstance(learner, type) or not (hasattr(learner, "fit") and has_method(learner, method)):
        raise SettingsError(
            f"{role} must be a scikit-learn estimator with {method}, or one of {NAMED}: got {learner!r}."
        )
    if classifies(learner) and not has_method(learner, "predict_proba"):
        raise SettingsError(
            f"learner must be a regressor, or a classifier with predict_proba: {type(learner).__name__} gives only "
            "labels, which would bias the effect. Use a regressor, or wrap it in CalibratedClassifierCV."
        )


def _named(name: str, classify: bool) -> Any:
    if name == "lightgbm":
        from lightgbm import LGBMClassifier, LGBMRegressor

        return (LGBMClassifier if classify else LGBMRegressor)(deterministic=True, force_col_wise=True)
    from sklearn.linear_model import LinearRegression, LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    return make_pipeline(
        StandardScaler(), LogisticRegression(max_iter=LOGISTIC_STEPS) if classify else LinearRegression()
    )


class TrainingSet:
    """`named` holds the same rows as `x`, in the user's own columns, for a learner that picks among them.

    A user's learner, which may heed the order of the rows, meets them in `order`.
    """

    def __init__(
        self,
        x: Array,
        weight: Array,
        unit: Array,
        seed: int,
        named: Any = None,
        levels: Sequence[Array] = (),
        order: Array | slice = slice(None),
    ) -> None:
        self.order = order
        self.x, self.weight, self.unit, self.seed, self.named, self.levels = x, weight, unit, seed, named, levels

    @cached_property
    def _default(self) -> "BoostedRidge":
        from orthofuse.nuisance.boosting import BoostedRidge

        return BoostedRidge(self.x, self.weight, self.unit, self.levels)

    def regress(
        self,
        learner: Any,
        y: Array,
        new: Array,
        through: tuple[Array, Array] | None = None,
        named: Any = None,
        borrowed: list[SharedPrediction] | None = None,
    ) -> Array:
        """`borrowed` are the shared model's: for y, then for any treatments that it is predicted `through`."""
        if not self.x.shape[1] and not isinstance(learner, Picker):
            return np.full(len(new), np.average(y, weights=self.weight))
        if is_built_in(learner) and through:
            return self._default.predict_through(y, through[0], new, through[1], borrowed)
        if is_built_in(learner):
            return self._default.predict(y, new, borrowed[0] if borrowed else None)
        estimator = learner.estimator if isinstance(learner, Picker) else learner
        if isinstance(estimator, str) or not classifies(estimator):
            return self._theirs(learner, y, new, named, False).reshape(len(new))
        values, label = np.unique(y, return_inverse=True)
        if len(values) > 2:
            raise LearnerError(
                f"{type(estimator).__name__} cannot predict a target with {len(values):,} values: learner must be a "
                "regressor, unless everything that it predicts is binary."
            )
        return self._theirs(learner, label, new, named, True) @ values if len(values) == 2 else np.full(len(new), y[0])

    def classify(
        self, classifier: Any, arm: Array, new: Array, named: Any, borrowed: Sequence[SharedPrediction | None]
    ) -> Array:
        """Probabilities (n, arms). Every arm is present in `arm`, and has its place in `borrowed`."""
        arms = int(arm.max()) + 1
        if not self.x.shape[1] and not isinstance(classifier, Picker):
            return np.tile(np.bincount(arm, self.weight) / self.weight.sum(), (len(new), 1))
        if not is_built_in(classifier):
            return self._theirs(classifier, arm, new, named, True)
        if arms == 2:
            treated = expit(self._default.log_odds(arm.astype(float), new, borrowed[1]))
            return np.column_stack([1 - treated, treated])
        each = expit(np.column_stack([self._default.log_odds((arm == k) * 1.0, new, borrowed[k]) for k in range(arms)]))
        return each / each.sum(1, keepdims=True)

    def _theirs(self, learner: Any, y: Array, new: Array, named: Any, classify: bool) -> Array:
        if not isinstance(learner, Picker):
            estimator = _named(learner, classify) if isinstance(learner, str) else learner
            return self._predict(estimator, self.x, y, new, classify)
        assert self.named is not None and named is not None

        def attempt(form: str) -> Array:
            x, at = (self.named, named) if form == "frame" else (learner.aligned(self.x), learner.aligned(new))
            return self._predict(learner.estimator, x, y, at, classify)

        for form in learner.forms[:-1]:
            with suppress(LearnerError):
                return attempt(form)
        return attempt(learner.forms[-1])

    def _predict(self, estimator: Any, x: Any, y: Array, new: Any, classify: bool) -> Array:
        from sklearn import config_context

        def fitted(**weights: Array) -> Array:
            model = passing_weights(fresh(estimator, self.seed)) if weights else fresh(estimator, self.seed)
            model.fit(getattr(x, "iloc", x)[self.order], y[self.order], **weights)
            return np.asarray(model.predict_proba(new) if classify else model.predict(new), dtype=float)

        name, weighted = type(estimator).__name__, bool(np.ptp(self.weight))
        try:
            # With routing on, each part would have to ask for the weights by itself.
            with warnings.catch_warnings(), config_context(**{"enable_metadata_routing": False} if weighted else {}):
                warnings.filterwarnings("ignore", "X does not have valid feature names")
                prediction = fitted(sample_weight=self.weight[self.order]) if weighted else fitted()
                ignored = weighted and np.ptp(y) and may_ignore_weights(estimator) and (prediction == fitted()).all()
        except Exception as error:
            raise LearnerError(f"{name} failed: {error}") from error
        if ignored:
            raise LearnerError(f"{name} predicts the same with and without the weights. Use a learner that heeds them.")
        if not np.isfinite(prediction).all():
            raise LearnerError(f"{name} predicted values that are not finite.")
        return prediction


class LearnerError(OrthofuseError):
    """A user's learner raised an exception."""
