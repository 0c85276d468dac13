"""Tasks' scores about their own estimates, from which all tasks together show how effects depend on covariates."""

import numpy as np

from orthofuse.arrays import (
    ROUNDING,
    SLIGHT,
    Array,
    diagonal,
    inverse,
    ratio,
    scaled,
    sum_by,
    times,
)
from orthofuse.nuisance.scores import ABSORBED, ALONE
from orthofuse.nuisance.task import FEWEST_ROWS
from orthofuse.summaries.fitted_levels import FittedLevels


class Linearised:
    """Of the scores that have these `levels`, with (N, d) `effects` taken out or none."""

    def __init__(self, levels: FittedLevels, effects: Array | None = None) -> None:
        self._levels, self.unit, scores = levels, levels.unit, levels.scores
        effects = np.zeros(scores.rows["moment"].shape) if effects is None else effects
        self.rows = rows = levels.less(effects)
        self.by, weight = scores.by, scores.weight
        back = inverse(self.by.sum(curvature := scaled(weight, rows["curvature"])))[self.by.task]
        self.share = diagonal(back @ curvature)  # (N, d), which adds up to 1 in a task
        self.bend = back @ (curvature + curvature.transpose(0, 2, 1)) / 2  # (N, d, d), the rows' parts of the Hessian
        # A few rows can have nearly one dose, and so a wild estimate. Each task counts by its curvature.
        units = np.bincount(self.by.task, 1 / np.bincount(self.unit)[self.unit])
        variance = scaled(self.by.sum(weight), diagonal(back[self.by.starts]))
        worth = 1 / (variance / np.median(variance, 0)).mean(1)
        self.worth = worth / np.average(worth, weights=units)  # (m,), of each of a task's independent units
        self.size = self.worth * units
        self.theta = self.by.sum(times(back, moment := scaled(weight, rows["moment"])))
        self.influence = times(back, moment - times(curvature, self.theta[self.by.task]))  # (N, d)

    def noise(self) -> Array:
        """The variance (d,) of one unit's score, by the degrees of freedom that the estimates and levels leave."""
        scores, (unit, units) = self._levels.scores, self.by.cells(self.unit)
        spare = 1 - units.sum(sum_by(unit, self.share) ** 2) - ((scores.noted(ALONE, 1) == 0) / scores.n)[:, None]
        squares = (sum_by(unit, scaled(self.size[self.by.task], self.influence)) ** 2).sum(0)
        return ratio(squares, self.size / scores.noted(ABSORBED, 1) @ np.maximum(spare, 0))

    def seen(self, z: Array, k: int) -> Array:
        """(p,): the share of the slope of term k's effect on each of (N, p) columns that the influences show."""
        by, weight, treatment = self.by, self._levels.scores.weight, self.rows["treatment"][:, k]
        whole = scaled(treatment, z - self.means(z, k)[by.task])
        weight = weight * ratio(self.size, by.sum(weight * treatment**2))[by.task]
        return np.maximum(ratio(weight @ self._levels.left(whole) ** 2, weight @ whole**2, 1), SLIGHT)

    def means(self, z: Array, k: int) -> Array:
        return self.by.sum(scaled(self.share[:, k], z))

    def multiple(self, h: Array) -> Array:
        """(d,): that of (N, d) effects which leaves the scores the least noise, as for any control variate."""
        size = self.size[self.by.task]
        seen = np.concatenate([self.seen(h[:, [k]], k) for k in range(h.shape[1])])
        moves = scaled(size, self.share * (h - self.by.sum(self.share * h)[self.by.task]))
        return np.maximum(ratio(size @ (self.influence * moves), seen * (moves**2).sum(0)), 0)

    def slopes(self, z: Array, k: int) -> tuple[Array, Array]:
        """Of term k's effect on (N, p) columns within tasks, and a root (p, p) of their sandwich variance."""
        task, share, seen = self.by.task, self.share[:, k], self.seen(z, k)
        within, z = z - self.means(z, k)[task], z - self.by.mean(z, np.abs(share))[task]
        size = self.size[task] * np.sign(share)  # so that balanced rows cannot cancel each other
        bread = np.linalg.pinv(z.T * (size * share) @ z, rtol=ROUNDING)
        slopes = bread @ ((size * self.influence[:, k]) @ z)
        left = size * (self.influence[:, k] - share * (within @ slopes))
        small = (self.by.counts < FEWEST_ROWS)[task]  # whose level ties its rows together
        moves = sum_by(np.where(small, self.unit[self.by.starts][task], self.unit), scaled(left, pull := z @ bread))
        # A residual lacks its leverage's share of the noise, which is all of it for the one row of a rare category.
        lacking = self.noise()[k] * (size * share) ** 2 * (pull * z).sum(1)
        power, axes = np.linalg.eigh(moves.T @ moves + pull.T * lacking @ pull)
        return slopes / seen, scaled(1 / seen, axes * np.sqrt(np.maximum(power, 0)))

    def slope_variances(self, z: Array) -> Array:
        """(2, d, p): the mean square of the effect's slope on each of the (N, p) columns, over `noise`.

        The first is of a slope that all tasks share, and is at least the variance with which they could learn one. The
        second is of each task's departure from it. Both are moment estimates from the tasks' score tests.
        """
        by, (unit, units), found = self.by, self.by.cells(self.unit), []
        for k in range(self.theta.shape[1]):
            within = z - self.means(z, k)[by.task]
            parts = sum_by(unit, scaled(self.influence[:, k], within))
            tests = ratio(units.sum(parts), spread := np.sqrt(units.sum(parts**2)))
            common = np.maximum((np.sqrt(self.size) @ tests) ** 2 / self.size.sum(), 1)
            apart = np.maximum((tests**2 - (spread > 0)).sum(0) + 1 - common, 0)
            found.append(ratio(np.stack([common, apart]), self.seen(z, k) * (self.size @ by.mean(within**2))))
        return np.stack(found, 1)
