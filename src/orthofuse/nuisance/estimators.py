"""Looks into a user's scikit-learn estimator, makes seeded copies of it, and gets survey weights to its parts."""

import inspect
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from orthofuse.errors import SettingsError

# These draw rows by their weights, so what they hold need not take any.
RESAMPLERS = ("AdaBoostRegressor", "BaggingRegressor", "BaggingClassifier")


def is_estimator(value: Any) -> bool:
    return hasattr(value, "fit") and not isinstance(value, type)


def settings_of(estimator: Any) -> dict[str, Any]:
    return estimator.get_params(deep=False) if hasattr(estimator, "get_params") else {}


def held_by(estimator: Any) -> Iterator[Any]:
    """The objects among its own parameters, including a pipeline's steps and a search's candidates."""

    def within(value: Any) -> Iterator[Any]:
        if isinstance(value, list | tuple | Mapping):
            for item in value.values() if isinstance(value, Mapping) else value:
                yield from within(item)
        else:
            yield value

    return within(settings_of(estimator))


def parts_of(estimator: Any) -> Iterator[Any]:
    """The estimator itself, and every estimator inside it."""
    yield estimator
    for value in held_by(estimator):
        if is_estimator(value):
            yield from parts_of(value)


def has_method(estimator: Any, method: str) -> bool:
    """A stack that is left to choose its final estimator hides its methods until it is fitted."""
    undecided = any(settings_of(part).get("final_estimator", 0) is None for part in parts_of(estimator))
    return hasattr(estimator, method) or (undecided and hasattr(type(estimator), method))


def classifies(estimator: Any) -> bool:
    """By scikit-learn's tags. An estimator that has none is a classifier if it gives probabilities."""
    from sklearn.base import is_classifier

    try:
        return bool(is_classifier(estimator)) or hasattr(estimator, "predict_proba")
    except AttributeError:
        return hasattr(estimator, "predict_proba") or getattr(estimator, "_estimator_type", None) == "classifier"


def fresh(estimator: Any, seed: int) -> Any:
    """A copy that is seeded, silent and on one thread, since tasks already run side by side."""
    from sklearn.base import clone

    model = clone(estimator, safe=False)
    for part in list(parts_of(model)):
        settings = settings_of(part)
        changes = {"random_state": seed} if settings.get("random_state", 0) is None else {}
        if settings.get("n_jobs") == -1:
            changes["n_jobs"] = 1
        if any(base.__module__.startswith("lightgbm") for base in type(part).__mro__):
            changes["n_jobs"] = 1  # its default is every core, and a line for each fit
            if not {"verbose", "verbosity"} & settings.keys():
                changes["verbose"] = -1
            if not {"force_col_wise", "force_row_wise"} & settings.keys():
                changes["force_row_wise"] = True  # or it picks a layout by timing both
        if changes:
            part.set_params(**changes)
        for splitter in (value for value in held_by(part) if hasattr(value, "get_n_splits")):
            if getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True):
                splitter.random_state = seed
    return model


def _predictors(estimator: Any) -> Iterator[Any]:
    """The parts that must heed the weights for the whole to do so."""
    if hasattr(estimator, "steps"):
        yield from _predictors(estimator.steps[-1][1])
        return
    yield estimator
    for value in () if type(estimator).__name__ in RESAMPLERS else held_by(estimator):
        if is_estimator(value) and has_method(value, "predict"):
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
