"""The learner for all tasks' rows together, with an intercept for each task or finer cell."""

from typing import Any

import lightgbm
import numpy as np

from orthofuse.arrays import TINY, Array
from orthofuse.nuisance.boosting import FEWEST_ROWS_FOR_TREES, MANY_COLUMNS, BoostedRidge, sized_trees
from orthofuse.nuisance.task import LEAST_GAIN

HOLD_BACK = 8  # one row or group in this many, which is plenty among all tasks' rows
LOOK, MOST_ROUNDS = 10, 400  # rounds between looks at the held-back rows, and in all
TREE_SIZES = {"num_leaves": (6, 4, 31), "min_data_in_leaf": (4, 5, 20)}  # as a task's own, up to LightGBM's defaults
LEARNING_RATE, LEAF_PENALTY = 0.15, 0.25  # the second is times the root of the rows
BINS, COLUMNS_A_TREE, LEAST_SHARE = 63, 15, 0.3  # limits on the work; the last is of the columns
FLAT = 1.01  # times the best loss, within which the last round is kept


class SharedLearner(BoostedRidge):
    """Its trees matter more than a task's own, so they learn more slowly, and refit the intercepts in every round."""

    # With more, curves and products cost more time than the trees, and predict no better.
    most_columns_to_bend = MANY_COLUMNS
    _binned: Any = None

    def predict_within(self, y: Array, new: Array, seen: Array) -> Array:
        """Beyond the covariates `seen` in any arm, a stray value follows the plain line, not the end of a curve.

        Up to there the curve goes on: where the arms overlap poorly, it is all that can predict one from the other.
        """
        inside, line = np.clip(new, seen.min(0), seen.max(0)), self.ridge.regress(self._absorbed(y))[0]
        return self.predict(y, inside) + (new - inside) @ line.slope

    def _trees(self, order: Array, y: Array, residual: Array, new: Array, wanted: bool) -> Array | float:
        held = (np.arange(len(y)) if self.group is None else self.group[order]) % HOLD_BACK == 0
        if len(y) < FEWEST_ROWS_FOR_TREES or held.all():
            return 0.0
        weight, residual = self.weight[order], residual[order]
        level = self.within.levels[0][order] if self.within.levels else np.zeros(len(y), dtype=int)
        level, learning = 2 * level + held, weight * ~held  # held-back rows have intercepts of their own
        total, losses = np.maximum(np.bincount(level, weight), TINY), dict[int, Array]()
        curvature = learning.astype(np.float32)

        def objective(scores: Array, _: Any) -> tuple[Array, Array]:
            """Held-back rows weigh nothing, so their predictions come with the others'."""
            error = scores - residual
            error -= (np.bincount(level, weight * error) / total)[level]
            if rounds % LOOK == 0:
                losses[rounds] = (weight * error**2)[held]
            return (learning * error).astype(np.float32), curvature

        settings = sized_trees(len(y), TREE_SIZES) | {
            "objective": "none",
            "learning_rate": LEARNING_RATE,
            "max_bin": BINS,
            "lambda_l2": LEAF_PENALTY * np.sqrt(len(y)),
            "feature_fraction": float(np.clip(COLUMNS_A_TREE / self.x.shape[1], LEAST_SHARE, 1)),
            "feature_pre_filter": False,
        }
        # Every target's order differs only among equal rows, so the bins serve them all.
        self._binned = self._binned or lightgbm.Dataset(self.x[order], params=settings)
        booster, best = lightgbm.Booster(settings, self._binned), 0
        for rounds in range(MOST_ROUNDS):
            finished = booster.update(fobj=objective)
            if rounds % LOOK == 0 and losses[rounds].sum() < (1 - LEAST_GAIN) * losses[best].sum():
                best = rounds
            if finished or rounds - best >= LOOK * (2 + (best > 0)):
                break
        last = max(losses)
        # A flat stretch more likely hides gains than losses.
        if best and losses[last].sum() < FLAT * losses[best].sum():
            best = last
        gain = np.bincount(
            np.arange(held.sum()) if self.group is None else self.group[order][held], losses[0] - losses[best]
        )
        if gain.sum() <= np.linalg.norm(gain):  # by a standard error
            return 0.0
        return np.asarray(booster.predict(new, num_iteration=best, raw_score=True, num_threads=1))
