"""The default learner: ridge with chosen curves and products, then LightGBM where held-back rows show a gain.

Pooling shrinks noise but not a learner's bias, so trees that fit noise cost more here than in a single task.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from orthofuse.arrays import CHANCE, DIGITS, ROUNDING, Array, renumber
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.ridge import ROWS_A_COLUMN, Ridge
from orthofuse.nuisance.task import MANY_UNITS, MOST_CELLS, MOST_ROWS, Shape, SharedPrediction
from orthofuse.nuisance.terms import Library, Terms
from orthofuse.nuisance.trees import FEWEST_FOR_TREES, MANY_COLUMNS, Trees


class BoostedRidge:
    """Built on one training set, it predicts any number of targets. The order of the rows plays no part.

    With fixed effects, whose codes are `levels`, it learns from differences within them and leaves them out.
    """

    most_columns_to_bend = np.inf
    trees_from = MANY_UNITS  # rows, with which trees are tried though nothing hints at them

    def __init__(self, x: Array, weight: Array, unit: Array, levels: Sequence[Array] = ()) -> None:
        self.x, self.weight = x, weight / weight.mean()
        self.within = Within(levels, self.weight)
        group = renumber(unit)
        self.group = group if group.max() + 1 < len(unit) else None
        self.ridge = Ridge(x, self.weight, self.group, self.within)
        self.library: Library | None = None
        self._trees: Trees | None = None
        self.shape = Shape.LINE  # the most that any target has needed

    @cached_property
    def key(self) -> Array:
        """A hash of each row, by which rows are put in an order of their own."""
        mixers = np.random.default_rng(0).integers(1, 2**63, self.x.shape[1], dtype=np.uint64) | np.uint64(1)
        bits = np.ascontiguousarray(self.x + 0.0).view(np.uint64)
        high = bits >> np.uint64(np.iinfo(np.uint32).bits)  # which a product alone would lose
        return (bits ^ high) @ mixers

    def _absorbed(self, y: Array) -> Array:
        return self.within(y) + self.weight @ y / len(y) if self.within.levels else y

    def predict(self, y: Array, new: Array, shared: SharedPrediction | None = None) -> Array:
        """E[y | x] at the rows of `new`: as much of a shared prediction as these rows support, then the rest."""
        if np.ptp(y) == 0:
            return np.full(len(new), y[0])
        if shared is None:
            return self._finish(self._smooth(y, new), new, False)
        share = self.ridge.share_of(self._absorbed(y), self._absorbed(shared.known))
        if shared.settled:
            return share * shared.new + self.ridge.regress(self._absorbed(y - share * shared.known))[0](new)
        helped = self._smooth(rest := y - share * shared.known, new)
        if helped.bent:  # a task with shapes of its own may do better without the other tasks'
            alone = self._smooth(y, new)
            if self.weight @ alone.residual**2 < self.weight @ helped.residual**2:
                return self._finish(alone, new, False)
        # What the shared model leaves is mostly noise, and a curve through its outliers must not be carried far.
        margin = np.ptp(rest) / 2
        own = np.clip(self._finish(helped, new, True), rest.min() - margin, rest.max() + margin)
        return share * shared.new + own

    def _smooth(self, raw: Array, new: Array) -> "_Smooth":
        y = self._absorbed(raw)
        order = np.lexsort((y, self.key))
        line, left_out = self.ridge.regress(y)
        prediction, residual, bent = line(new), y - left_out, False
        if len(y) >= ROWS_A_COLUMN and 0 < len(self.ridge.power) <= self.most_columns_to_bend and np.ptp(y):
            prediction, residual, bent = self._bend(order, y, new, prediction, residual)
        if self.ridge.crowded:  # among many columns, some new row lies far out along a poorly known one
            prediction = np.clip(prediction, raw.min(), raw.max())
        return _Smooth(y, order, prediction, residual, bent)

    def _finish(self, fit: "_Smooth", new: Array, helped: bool) -> Array:
        if (
            not len(self.ridge.power)
            or (size := fit.residual.std()) <= np.sqrt(ROUNDING) * fit.y.std()
            or np.ptp(fit.y) == 0
        ):
            return fit.prediction
        # Few rows teach trees nothing, unless a curve or a product hints at more structure.
        # After the shared model's trees, a task's own need both many rows and that hint.
        trees: Array | float = 0.0
        many = len(fit.y) >= self.trees_from
        if (many and fit.bent) if helped else (many or fit.bent):
            grower, weight, unit = self._in_order(order := fit.order)
            level = self.within.levels[0][order] if self.within.levels else np.zeros_like(order)
            # Trees see residuals of unit size, so that the outcome's units play no part.
            trees = grower.regress(fit.residual[order] / size, level, weight, unit, new)
        self.shape = max(self.shape, Shape.TREES if np.ndim(trees) else Shape(fit.bent))
        return fit.prediction + size * trees

    def _in_order(self, order: Array) -> tuple[Trees, Array, Array]:
        """The trees, weights and units. Targets' orders differ only among equal rows, so one binning serves all."""
        self._trees = self._trees or Trees(self.x[order])
        return self._trees, self.weight[order], np.arange(len(order)) if self.group is None else self.group[order]

    def log_odds(self, y: Array, new: Array, shared: SharedPrediction | None = None) -> Array:
        """Of a 0/1 target. It has no curves or products, which would extrapolate to propensities of 0 and 1."""
        if np.ptp(y) == 0:
            return np.full(len(new), np.inf if y[0] else -np.inf)
        if shared is None:
            return self.log_odds_beyond(0.0, y, new)
        centre, rate = np.average(shared.known, weights=self.weight), self.weight @ y / len(y)
        share = self.ridge.share_of(y, expit(shared.known - centre + logit(rate)))
        offset = share * (shared.known - centre)
        own = self.ridge.classify(y, offset)[0](new) if shared.settled else self.log_odds_beyond(offset, y, new)
        return share * (shared.new - centre) + own

    def log_odds_beyond(self, offset: Array | float, y: Array, new: Array) -> Array:
        line, left_out = self.ridge.classify(y, offset)
        if not len(self.ridge.power) or len(y) < FEWEST_FOR_TREES * round(self.ridge.design_effect(y), DIGITS):
            return line(new)
        grower, weight, unit = self._in_order(order := np.lexsort((y, self.key)))
        trees = grower.classify(y[order], left_out[order], weight, unit, new)
        self.shape = Shape.TREES if np.ndim(trees) else self.shape
        return line(new) + trees

    def predict_through(
        self,
        y: Array,
        treatment: Array,
        new: Array,
        treatment_at_new: Array,
        borrowed: list[SharedPrediction] | None = None,
    ) -> Array:
        """E[y | x] as g(x) + theta' E[treatment | x], for a rough theta from these rows.

        Fitted apart, the two predictions would hold unequal amounts of the treatment's noise, which scales every
        task's slope by the same wrong factor. Here that noise cancels. `borrowed` are for y, then for each treatment.
        """
        both = np.column_stack([y, treatment])
        known = np.column_stack([shared.known for shared in borrowed]) if borrowed else np.zeros_like(both)
        if borrowed:
            shares = [
                self.ridge.share_of(self._absorbed(v), self._absorbed(k)) for v, k in zip(both.T, known.T, strict=True)
            ]
            both = both - known * shares
        both = self.within(both)
        theta = self.ridge.slope_beside(both[:, 0], both[:, 1:])
        mix, shared = np.append(1, -theta), None
        if borrowed:
            shared = borrowed[0]._replace(known=known @ mix, new=np.column_stack([each.new for each in borrowed]) @ mix)
        return self.predict(y - treatment @ theta, new, shared) + treatment_at_new @ theta

    def _bend(
        self, order: Array, y: Array, new: Array, prediction: Array, residual: Array
    ) -> tuple[Array, Array, bool]:
        """Adds terms while they lower the leave-one-out error and fit in memory. Says if any was called for."""
        sample = order[:: 1 + len(order) // MOST_ROWS]
        self.library = self.library or Library(self.x[sample])
        terms = more = Terms()
        group = None if self.group is None else self.group[sample]
        while residual.std() > np.sqrt(ROUNDING) * y.std() and len(terms.products) * len(y) <= MOST_CELLS:
            if (more := terms | self.library.called_for(residual[sample], CHANCE, group)) == terms:
                break
            line, left_out = Ridge(self.library.extend(self.x, more), self.weight, self.group, self.within).regress(y)
            if self.weight @ (y - left_out) ** 2 >= self.weight @ residual**2:
                break
            terms, best, residual = more, line, y - left_out
        if terms != Terms():  # a few rows at a time, since their terms take many times the memory
            slices = np.array_split(new, 1 + len(new) // MOST_ROWS)
            prediction = np.concatenate([best(self.library.extend(rows, terms)) for rows in slices])
        return prediction, residual, more != Terms()


class SharedLearner(BoostedRidge):
    """For all tasks' rows together, with an intercept for each task or finer cell."""

    most_columns_to_bend = MANY_COLUMNS  # with more, curves and products predict no better than trees
    trees_from = 0

    def predict_within(self, y: Array, new: Array, seen: Array) -> Array:
        """Beyond the covariates `seen` in any arm, a stray value follows the plain line, not the end of a curve.

        Up to there the curve goes on: where the arms overlap poorly, it is all that can predict one from the other.
        """
        inside, line = np.clip(new, seen.min(0), seen.max(0)), self.ridge.regress(self._absorbed(y))[0]
        return self.predict(y, inside) + (new - inside) @ line.slope


class _Smooth(NamedTuple):
    """The fit before any trees."""

    y: Array  # less any fixed effects
    order: Array  # of the rows, whichever they came in
    prediction: Array
    residual: Array  # of each row when it is left out
    bent: bool  # whether a curve or a product was called for
