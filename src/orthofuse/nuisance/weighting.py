"""Gets survey weights to every part of a user's learner that predicts, or says that they cannot get there."""

import inspect
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from orthofuse.errors import SettingsError
from orthofuse.nuisance.estimators import held_by, is_estimator, offers, parts_of

# These draw rows by their weights, so what they hold need not take any.
RESAMPLERS = ("AdaBoostRegressor", "BaggingRegressor", "BaggingClassifier")


def _predictors(estimator: Any) -> Iterator[Any]:
    """The parts that must heed the weights for the whole to do so."""
    if hasattr(estimator, "steps"):
        yield from _predictors(estimator.steps[-1][1])
        return
    yield estimator
    for value in () if type(estimator).__name__ in RESAMPLERS else held_by(estimator):
        if is_estimator(value) and offers(value, "predict"):
            yield from _predictors(value)


def _arguments(estimator: Any) -> tuple[bool, bool]:
    """Whether `fit` names sample_weight, as scikit-learn asks, and whether it takes any keyword."""
    arguments = inspect.signature(estimator.fit).parameters
    return "sample_weight" in arguments, any(item.kind is item.VAR_KEYWORD for item in arguments.values())


def _without_weights(estimator: Any) -> list[Any]:
    return [part for part in _predictors(estimator) if is_estimator(part) and not any(_arguments(part))]


def takes_weights(learner: Any) -> bool:
    """For a learner as it is given: a name, an estimator, or a dict of them."""
    if isinstance(learner, Mapping):
        return all(map(takes_weights, learner.values()))
    return not (is_estimator(learner) and _without_weights(learner))


def check_takes_weights(estimator: Any, role: str) -> None:
    if parts := _without_weights(estimator):
        raise SettingsError(
            f"The {role} cannot use the weights: {type(parts[0]).__name__}.fit takes no sample_weight, and an "
            "unweighted fit would bias the effect. Choose another, or leave the weights out."
        )


def may_ignore_weights(estimator: Any) -> bool:
    """Whether a part takes weights only among other keywords. Scikit-learn's own wrappers pass those on."""
    parts = filter(is_estimator, _predictors(estimator))
    return any(not _arguments(part)[0] and not type(part).__module__.startswith("sklearn.") for part in parts)


def passing_weights(model: Any) -> Any:
    """Makes each pipeline in this copy take `sample_weight`, which searches and stacks then pass on unaided."""
    for part in parts_of(model):
        if hasattr(part, "steps") and not _arguments(part)[0] and not _without_weights(part):
            pipeline: Any = type(part)
            part.__class__ = _weighted(pipeline)
    return model


@cache
def _weighted(pipeline: Any) -> type:
    class Weighted(pipeline):
        def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **more: Any) -> Any:
            if sample_weight is not None:
                more[f"{self.steps[-1][0]}__sample_weight"] = sample_weight
            return super().fit(X, y, **more)

    return Weighted
