"""Friedman's gradient boosting, by LightGBM, of what a smooth fit leaves. Held-back rows say when to stop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import lightgbm
import numpy as np
from scipy.special import expit, ndtr, stdtrit

from orthofuse.arrays import TINY, Array, renumber
from orthofuse.nuisance.task import FEWEST_ROWS, LEAST_GAIN

HOLD_BACK = 5  # one row or group in this many, as in five-fold validation
FEWEST_FOR_TREES = HOLD_BACK * FEWEST_ROWS
PATIENCE = 10  # rounds without a gain, as in scikit-learn's boosting
MORE_PATIENCE = 0.5  # for each round up to the last gain, since late gains come slowly
MOST_ROUNDS = 400  # a limit on the work
LEAVES, IN_A_LEAF, BINS = 31, 20, 63  # LightGBM's defaults, and its advice for speed
SMALLEST = 4  # leaves, which can hold a product of two; beyond that, a tree has the root of the rows over this
RATE = 0.15  # half as much again as LightGBM's, since every fold grows trees of its own
MANY_COLUMNS, OFFERED = 24, 0.5  # beyond so many, time counts, and each tree is offered this share of them
# Repeatable, silent and on one thread.
QUIET: dict[str, Any] = {"feature_pre_filter": False, "deterministic": True, "num_threads": 1, "verbosity": -1}
# From zero, on dense columns, and with XGBoost's penalty on leaves.
QUIET_TREES = QUIET | {"lambda_l2": 1.0, "boost_from_average": False, "enable_bundle": False, "force_col_wise": True}


class Loss(NamedTuple):
    """Of each row, with its first two derivatives in the trees' sum."""

    value: Array
    slope: Array
    curvature: Array | float


class Trees:
    """For rows in an order that owes nothing to the table's. It serves any number of targets.

    Rows with the same `unit` are dependent. Predictions are 0 unless the held-back units gain by a standard error.
    """

    def __init__(self, x: Array) -> None:
        size = max(np.sqrt(len(x)) / SMALLEST, SMALLEST)
        self._settings = QUIET_TREES | {
            "objective": "none",
            "learning_rate": RATE,
            "max_bin": BINS,
            "num_leaves": min(int(size), LEAVES),
            "min_data_in_leaf": min(int(size), IN_A_LEAF),
            "lambda_l2": size,
            "feature_fraction": OFFERED if x.shape[1] > MANY_COLUMNS else 1,
        }
        self._binned = lightgbm.Dataset(x, params=self._settings)

    def regress(self, residual: Array, level: Array, weight: Array, unit: Array, new: Array) -> Array | float:
        """Each `level` has an intercept, which is refitted in every round, and apart for its held-back rows."""
        cell = 2 * level + _held_back(unit)
        total = np.maximum(np.bincount(cell, weight), TINY)

        def loss(scores: Array) -> Loss:
            error = scores - residual
            error -= (np.bincount(cell, weight * error) / total)[cell]
            return Loss(error**2, error, 1.0)

        return self._boost(loss, weight, unit, new, fewest=False)

    def classify(self, flag: Array, log_odds: Array, weight: Array, unit: Array, new: Array) -> Array | float:
        """A propensity's inverse magnifies its noise, so Breiman's rule takes the fewest trees that do as well."""

        def loss(scores: Array) -> Loss:
            chance = expit(raw := log_odds + scores)
            return Loss(np.logaddexp(0, raw) - flag * raw, chance - flag, chance * (1 - chance))

        return self._boost(loss, weight, unit, new, fewest=True)

    def _boost(
        self, loss: Callable[[Array], Loss], weight: Array, unit: Array, new: Array, fewest: bool
    ) -> Array | float:
        held = _held_back(unit)
        if len(unit) < FEWEST_FOR_TREES or not (check := renumber(unit[held])).any():
            return 0.0
        learning, gaining = weight * ~held, dict[int, Array]()  # each held-back unit's loss, in the rounds that gained

        def objective(scores: Array, _: Any) -> tuple[Array, Array]:
            """Held-back rows weigh nothing, so their predictions come with the others'."""
            now = loss(scores)
            each = np.bincount(check, (weight * now.value)[held])
            if not gaining or each.sum() < (1 - LEAST_GAIN) * gaining[max(gaining)].sum():
                gaining[rounds] = each
            return (learning * now.slope).astype(np.float32), (learning * now.curvature).astype(np.float32)

        booster = lightgbm.Booster(self._settings, self._binned)
        for rounds in range(MOST_ROUNDS):
            if booster.update(fobj=objective) or rounds - max(gaining) >= PATIENCE + MORE_PATIENCE * max(gaining):
                break
        best, size = max(gaining), np.bincount(check, weight[held])
        first = next(k for k, each in gaining.items() if not _clearly_gains(each - gaining[best], size))
        if not first:
            return 0.0
        return np.asarray(booster.predict(new, num_iteration=first if fewest else best, raw_score=True, num_threads=1))


def _held_back(unit: Array) -> Array:
    return np.asarray(unit % HOLD_BACK == 0)


def _clearly_gains(gain: Array, size: Array) -> bool:
    """By a standard error, which a handful of units gives only by Student's t. `size` is each unit's weight."""
    spare = len(gain) - 1
    margin = stdtrit(spare, ndtr(1)) * np.sqrt(1 + 1 / spare)
    return bool(gain.sum() > margin * np.linalg.norm(gain - gain.sum() * size / size.sum()))
