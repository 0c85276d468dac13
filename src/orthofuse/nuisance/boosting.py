"""The default learner: ridge with chosen curves and products, then LightGBM where held-back rows show a gain.

Pooling shrinks noise but not a learner's bias, so trees that fit noise cost more here than in a single task.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import lightgbm
import numpy as np
from scipy.special import expit, logit, ndtr, stdtrit

from orthofuse.arrays import CHANCE, DIGITS, ROUNDING, TINY, Array, renumber
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.folds import MIXING
from orthofuse.nuisance.ridge import Ridge
from orthofuse.nuisance.task import LEAST_GAIN, Shape, SharedPrediction
from orthofuse.nuisance.terms import SAMPLE_FOR_TERMS, Library, Terms

FEWEST_ROWS_TO_BEND, FEWEST_ROWS_FOR_TREES, ALWAYS_TRY_TREES = 30, 60, 600  # from which each step can pay for its noise
MANY_COLUMNS = 24  # beyond which a search among all products is slow
SEARCHES = 3  # for further terms, each on what the last left
HEAVY_TAILS = 6  # the kurtosis of residuals, as Laplace's law has, that hints at structure left in them
# The chance of adding a curve or a product where the truth is linear; and among many columns that the shared model
# has searched with far more rows, where a term that only just passes is seldom worth the time that it takes.
FALSE_TERM, FALSE_TERM_AFTER_HELP = CHANCE, 1e-5
HOLD_BACK = 4  # one row in this many
MOST_ROUNDS = 600  # a limit on the work
FIRST_LOOK, GROWTH = 6, 0.25  # rounds before the held-back rows are looked at, and the share more before each next look
PATIENT = 1000  # rows, from which a look without a gain is followed by another
TREES_MATTER = 0.8  # the share of the loss that they leave, from which they are fitted twice
FEWEST_COLUMNS, ROWS_A_COLUMN = 10, 20  # that trees are offered
# Trees grow with the root of the rows: each setting's divisor, and its limits.
TREE_SIZES = {"num_leaves": (5, 4, 127), "min_data_in_leaf": (2, 5, 100), "max_bin": (1, 31, 255)}
LEARNING_RATE = 0.2  # twice LightGBM's, since every task and fold grows its own
# Repeatable, on one thread, with XGBoost's penalty on leaves.
QUIET_TREES: dict[str, Any] = {
    "lambda_l2": 1.0,
    "boost_from_average": False,
    "enable_bundle": False,
    "force_col_wise": True,
    "deterministic": True,
    "num_threads": 1,
    "verbosity": -1,
}


class BoostedRidge:
    """Built on one training set, it predicts any number of targets. The order of the rows plays no part.

    With fixed effects, whose codes are `levels`, it learns from differences within them and leaves them out.
    """

    most_columns_to_bend = np.inf

    def __init__(self, x: Array, weight: Array, unit: Array, levels: Sequence[Array] = ()) -> None:
        self.x, self.weight = x, weight / weight.mean()
        self.within = Within(levels, self.weight)
        group = renumber(unit)
        self.group = group if group.max() + 1 < len(unit) else None
        self.ridge = Ridge(x, self.weight, self.group, self.within)
        self.library: Library | None = None
        self.shape = Shape.LINE  # the most that any target has needed

    @cached_property
    def key(self) -> Array:
        """A hash of each row, by which rows are put in an order of their own."""
        mixers = np.random.default_rng(0).integers(1, 2**63, self.x.shape[1], dtype=np.uint64) | np.uint64(1)
        bits = np.ascontiguousarray(self.x + 0.0).view(np.uint64)
        return (bits ^ (bits >> np.uint64(MIXING[-1][0]))) @ mixers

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
        searched = shared.trusted and len(self.ridge.power) > MANY_COLUMNS
        helped = self._smooth(rest := y - share * shared.known, new, FALSE_TERM_AFTER_HELP if searched else FALSE_TERM)
        if helped.bent:  # a task with shapes of its own may do better without the other tasks'
            alone = self._smooth(y, new)
            if self.weight @ alone.residual**2 < self.weight @ helped.residual**2:
                return self._finish(alone, new, False)
        # What the shared model leaves is mostly noise, and a curve through its outliers must not be carried far.
        margin = np.ptp(rest) / 2
        own = np.clip(self._finish(helped, new, shared.trusted), rest.min() - margin, rest.max() + margin)
        return share * shared.new + own

    def _smooth(self, raw: Array, new: Array, level: float = FALSE_TERM) -> "_Smooth":
        y = self._absorbed(raw)
        order = np.lexsort((y, self.key))
        line, left_out = self.ridge.regress(y)
        prediction, residual, bent = line(new), y - left_out, False
        if len(y) >= FEWEST_ROWS_TO_BEND and 0 < len(self.ridge.power) <= self.most_columns_to_bend and np.ptp(y):
            prediction, residual, bent = self._bend(order, y, new, prediction, residual, level)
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
        # Few rows teach trees nothing, unless a curve, a product or heavy tails hint at more structure.
        # After the shared model's trees, a task's own need both many rows and a curve or product.
        many, heavy = len(fit.y) >= ALWAYS_TRY_TREES, np.mean(fit.residual**4) >= HEAVY_TAILS * size**4
        wanted = many and fit.bent if helped else many or fit.bent or heavy
        # Trees see residuals of unit size, so that the outcome's units play no part.
        trees = self._trees(fit.order, fit.y, fit.residual / size, new, wanted)
        self.shape = max(self.shape, Shape.TREES if np.ndim(trees) else Shape(fit.bent))
        return fit.prediction + size * trees

    def _trees(self, order: Array, y: Array, residual: Array, new: Array, wanted: bool) -> Array | float:
        return self._correction(order, y, residual, np.zeros(len(y)), new, False) if wanted else 0.0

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
        if not len(self.ridge.power) or len(y) < FEWEST_ROWS_FOR_TREES * round(self.ridge.design_effect(y), DIGITS):
            return line(new)
        trees = self._correction(np.lexsort((y, self.key)), y, y, left_out, new, True)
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
        self, order: Array, y: Array, new: Array, prediction: Array, residual: Array, level: float
    ) -> tuple[Array, Array, bool]:
        """Adds terms for as long as they lower the leave-one-out error. Also says whether any was called for."""
        sample = order[:: 1 + len(order) // SAMPLE_FOR_TERMS]
        self.library = self.library or Library(self.x[sample])
        terms = more = Terms()
        group = None if self.group is None else self.group[sample]
        for _ in range(SEARCHES):
            if residual.std() <= np.sqrt(ROUNDING) * y.std():
                break
            if (more := terms | self.library.called_for(residual[sample], level, group)) == terms:
                break
            line, left_out = Ridge(self.library.extend(self.x, more), self.weight, self.group, self.within).regress(y)
            if self.weight @ (y - left_out) ** 2 >= self.weight @ residual**2:
                break
            terms, best, residual = more, line, y - left_out
        if terms != Terms():  # a few rows at a time, since their terms take many times the memory
            slices = np.array_split(new, 1 + len(new) // SAMPLE_FOR_TERMS)
            prediction = np.concatenate([best(self.library.extend(rows, terms)) for rows in slices])
        return prediction, residual, more != Terms()

    def _correction(
        self, order: Array, y: Array, label: Array, start: Array, new: Array, binary: bool
    ) -> Array | float:
        held = (np.arange(len(y)) if self.group is None else self.group[order]) % HOLD_BACK == 0
        train, check = order[~held], order[held]
        if len(y) < FEWEST_ROWS_FOR_TREES or not len(train):
            return 0.0
        residual = label - expit(start) if binary else label
        columns = _promising(self.x[train], y[train], residual[train])
        x, new = self.x[:, columns], new[:, columns]
        weight = self.weight[check] / self.weight[check].sum()

        # Trees must gain a standard error, which a handful of held-back groups gives only by Student's t.
        unit, margin = np.arange(len(check)), 1.0
        if self.group is not None:
            unit = renumber(self.group[check])
            if not (spare := int(unit.max())):
                return 0.0
            margin = stdtrit(spare, ndtr(1)) * np.sqrt(1 + 1 / spare)

        def loss(change: Array | float) -> Array:
            raw = start[check] + change
            return np.logaddexp(0, raw) - label[check] * raw if binary else (label[check] - raw) ** 2

        def clearly_below(one: Array, other: Array) -> bool:
            gain = weight @ (other - one)
            noise = np.bincount(unit, weight * (other - one - gain))
            return bool(gain > margin * np.linalg.norm(noise))

        booster = _booster(x, label, start, self.weight, train, binary)
        wanted, change = np.vstack([x[check], new]), np.zeros(len(check) + len(new))
        steps = [_Step(0, loss(0.0), change[len(check) :])]
        best, misses = steps[0], 0
        # Interactions show nothing for a while, and only larger tasks can find them.
        while steps[-1].rounds < MOST_ROUNDS and misses < 1 + (len(y) >= PATIENT) + (best.rounds > 2 * FIRST_LOOK):
            done = steps[-1].rounds
            for _ in range(max(FIRST_LOOK, int(GROWTH * done))):
                booster.update()
            if booster.current_iteration() == done:
                break
            change = change + booster.predict(wanted, start_iteration=done, raw_score=True, num_threads=1)
            steps.append(_Step(booster.current_iteration(), loss(change[: len(check)]), change[len(check) :]))
            if weight @ (best.loss - steps[-1].loss) > LEAST_GAIN * (weight @ best.loss):
                best, misses = steps[-1], 0
            else:
                misses += 1
        if not clearly_below(best.loss, steps[0].loss):
            return 0.0
        if binary:  # noise in a propensity is magnified by its inverse, so take the fewest trees that do about as well
            return next(step.change for step in steps if not clearly_below(best.loss, step.loss))
        if weight @ best.loss > TREES_MATTER * (weight @ steps[0].loss):
            return best.change
        # Where trees matter, a second fit uses the held-back rows too, and the average is steadier than either.
        booster = _booster(x, label, start, self.weight, order, binary)
        for _ in range(best.rounds):
            booster.update()
        return (best.change + 2 * np.asarray(booster.predict(new, raw_score=True, num_threads=1))) / 3


class _Smooth(NamedTuple):
    """The fit before any trees."""

    y: Array  # less any fixed effects
    order: Array  # of the rows, whichever they came in
    prediction: Array
    residual: Array  # of each row when it is left out
    bent: bool  # whether a curve or a product was called for


class _Step(NamedTuple):
    rounds: int
    loss: Array  # of each held-back row
    change: Array  # at the rows to predict


def _promising(x: Array, y: Array, residual: Array) -> Array:
    """As many columns as the rows can support: those with most sign of a trend, a bend or an interaction."""
    most = max(FEWEST_COLUMNS, len(y) // ROWS_A_COLUMN)
    if x.shape[1] <= most:
        return np.arange(x.shape[1])
    z = x - x.mean(0)
    square = z**2 - (z**2).mean(0)

    def strength(columns: Array, target: Array) -> Array:
        target = target - target.mean()
        return (target @ columns) ** 2 / np.maximum((target @ target) * (columns**2).sum(0), TINY)

    score = strength(z, y) / 2 + strength(square, residual) + strength(square, np.abs(residual)) / 2
    return np.sort(np.argsort(-score.round(2 * DIGITS), kind="stable")[:most])


def sized_trees(rows: int, sizes: dict[str, tuple[int, int, int]]) -> dict[str, Any]:
    return QUIET_TREES | {name: int(np.clip(np.sqrt(rows) / by, low, high)) for name, (by, low, high) in sizes.items()}


def _booster(x: Array, label: Array, start: Array, weight: Array, rows: Array, binary: bool) -> lightgbm.Booster:
    settings = sized_trees(len(x), TREE_SIZES) | {
        "objective": "binary" if binary else "l2",
        "learning_rate": LEARNING_RATE,
    }
    data = lightgbm.Dataset(
        x[rows],
        label[rows],
        weight=weight[rows] if np.ptp(weight) else None,
        init_score=start[rows] if binary else None,
        params=settings,
    )
    return lightgbm.Booster(settings, data)
