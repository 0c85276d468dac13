"""Ridge regression that picks its own penalty, and its logistic counterpart."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, logit

from orthofuse.arrays import MOST_STEPS, ROUNDING, SHORTER, SINGULAR, Array, members, sum_by
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.task import FEW_COLUMNS, FEWEST_A_COLUMN, FEWEST_ROWS, LEAST_GAIN

PENALTIES = 10.0 ** np.arange(-6, 3.1, 1 / 3)  # per row, on standardised columns
PARTS = 10  # into which groups are split, to be left out in turn
SHARED_SLOPE_SD = 0.25  # prior deviation of a task's slope on the model that all tasks share
ROWS_A_COLUMN = 40  # with so many, columns do not crowd the rows: least squares adds 2.5% to the noise
LIGHT = 0.1  # the least penalty, in rows, which only keeps a fit finite; and a rough fit's, for each row
DF_COST = 1.4  # Kim and Gu's, in generalised cross-validation
MOST_LEVERAGE = 0.95  # beyond which a left-out residual would swamp the others


@dataclass(frozen=True)
class Line:
    centre: Array
    slope: Array
    level: float

    def __call__(self, x: Array) -> Array:
        return (x - self.centre) @ self.slope + self.level


class Ridge:
    """One decomposition of the covariates, which serves every penalty and every target. Weights have mean 1.

    Where `group` numbers dependent rows, whole groups are left out, since a row's fellows would give it away.
    With fixed effects, slopes come from `within` their levels, and targets must have had them taken out too.
    """

    def __init__(self, x: Array, weight: Array, group: Array | None = None, within: Within | None = None) -> None:
        n = len(x)
        self.group, self.units = group, n if group is None else int(group.max()) + 1
        self.parts = members(group % PARTS) if group is not None and self.units > 1 else []
        self.weight, self.centre = weight, weight @ x / n
        z = within(x - self.centre) if within else x - self.centre
        low, high = x.min(0), x.max(0)
        # Scaled to unit variance, a rare flag would escape the penalty that it needs most.
        flag = ((x == low) | (x == high)).all(0)
        spread = np.where(flag, (high - low) / 2, np.sqrt(weight @ z**2 / n))
        self.scale = np.divide(1, spread, out=np.zeros_like(spread), where=(high > low) & (spread > 0))
        z *= self.scale
        rooted = z * np.sqrt(weight)[:, None]
        wide = x.shape[1] > n
        power, axes = np.linalg.eigh(rooted @ rooted.T if wide else rooted.T @ rooted)
        keep = power > ROUNDING * max(power[-1], 1)
        self.power, axes = power[keep], axes[:, keep]
        self.axes = rooted.T @ axes / np.sqrt(self.power) if wide else axes
        self.z = z @ self.axes
        self.crowded = len(self.power) > max(FEW_COLUMNS, n / ROWS_A_COLUMN)
        self.shrink = 1 / (self.power[:, None] + n * PENALTIES)

    def _errors(self, y: Array) -> Array:
        """Generalised cross-validation at each penalty. Degrees of freedom count for more, or it would overfit."""
        centred = y - self.weight @ y / len(y)
        if self.parts:
            return self._errors_by_part(centred).sum(0)
        moment = (self.weight * centred) @ self.z
        explained = moment**2 @ (self.shrink * (2 - self.power[:, None] * self.shrink))
        spare = np.maximum(len(y) - 1 - DF_COST * (self.power @ self.shrink), np.sqrt(SINGULAR))
        total = self.weight @ centred**2
        return np.maximum(total - explained, SINGULAR * total) / spare**2

    @cached_property
    def _without_each_part(self) -> list[tuple[Array, Array, Array]]:
        """The centre, powers and axes of the rows that remain."""
        found = []
        for rows in self.parts:
            weighted, left = self.z[rows].T * self.weight[rows], len(self.z) - self.weight[rows].sum()
            centre = -weighted.sum(1) / left
            power, axes = np.linalg.eigh(
                np.diag(self.power) - weighted @ self.z[rows] - left * np.outer(centre, centre)
            )
            found.append((centre, np.maximum(power, 0), axes))
        return found

    def _errors_by_part(self, centred: Array) -> Array:
        errors, whole = [], (self.weight * centred) @ self.z
        for rows, (centre, power, axes) in zip(self.parts, self._without_each_part, strict=True):
            weight, y = self.weight[rows], centred[rows]
            level = -weight @ y / (len(centred) - weight.sum())
            moment = whole - (weight * y) @ self.z[rows] + (weight @ y) * centre
            slopes = (moment @ axes)[:, None] / (power[:, None] + len(centred) * PENALTIES)
            errors.append(weight @ ((y - level)[:, None] - (self.z[rows] - centre) @ axes @ slopes) ** 2)
        return np.array(errors)

    def _safe_penalty(self, y: Array) -> int:
        """The best; or with groups the heaviest within a standard error of it, since few groups mislead easily."""
        if not self.parts:
            return int(self._errors(y).argmin())
        errors = self._errors_by_part(y - self.weight @ y / len(y))
        excess = errors - errors[:, [errors.sum(0).argmin()]]
        return int(np.flatnonzero(excess.mean(0) <= excess.std(0, ddof=1) / np.sqrt(len(excess)))[-1])

    def _pull_of_own_part(self, inverse: Array, bend: Array, score: Array) -> Array:
        """How far each row's own part moved its fit, by a Newton step. `inverse` is for the level, then the slopes."""
        pull = np.empty(len(score))
        for rows in self.parts:
            z = np.column_stack([np.ones(len(rows)), self.z[rows]])
            rest = (1 + ROUNDING) * np.eye(len(inverse)) - inverse @ (z.T * bend[rows] @ z)
            pull[rows] = z @ np.linalg.solve(rest, inverse @ (score[rows] @ z))
        return pull

    def _by_group(self, values: Array) -> Array:
        return values if self.group is None else sum_by(self.group, values)

    def _light_penalty(self, y: Array) -> int:
        """Lighter than prediction alone would choose.

        Shrinking the fits of both the treatment and the outcome leaves confounding in every task, with one sign,
        whereas the noise of a looser fit averages out in the pool.
        """
        errors = self._errors(y)
        light = int(np.argmax(errors <= (1 + LEAST_GAIN) * errors.min()))
        if len(self.power) <= min(FEW_COLUMNS, self.units / FEWEST_A_COLUMN - 1):
            return min(light, int(np.searchsorted(PENALTIES, LIGHT / len(y))))
        if self.parts and np.ptp(y):
            # A line through a few groups can validate well by chance. A prior under which a column may explain all
            # of the variance still keeps it from running wild.
            unexplained = min(errors.min() / (self.weight @ (y - self.weight @ y / len(y)) ** 2), 1)
            least = (self.design_effect(y) - 1) * unexplained / len(y)
            light = max(light, int(np.searchsorted(PENALTIES[:-1], least)))
        return light

    def design_effect(self, y: Array) -> float:
        """The factor by which groups and weights raise the variance of the mean of y."""
        centred = y - self.weight @ y / len(y)
        return float((self._by_group(self.weight * centred) ** 2).sum() / (self.weight @ centred**2))

    def regress(self, y: Array) -> tuple[Line, Array]:
        """The fit, and each row's leave-one-out prediction. Columns that clearly matter go unpenalised."""
        shrink, level = self.shrink[:, self._light_penalty(y)], float(self.weight @ y / len(y))
        moment = (self.weight * (y - level)) @ self.z
        unshrunk, inverse = np.empty((len(shrink), 0)), np.empty((0, 0))
        if self.crowded and len(strong := self._strong(y - level, moment, shrink)):
            free = self.axes[strong].T  # those columns, in the coordinates of z
            rough = np.linalg.lstsq(free.T * self.power @ free, free.T @ moment, rcond=ROUNDING)[0]
            shrink = self.shrink[:, self._light_penalty(y - self.z @ (free @ rough))]
            unshrunk = free * (1 - self.power * shrink)[:, None]
            inverse = np.linalg.pinv(unshrunk.T * self.power @ free, ROUNDING, hermitian=True)
        slope = moment * shrink + unshrunk @ inverse @ (unshrunk.T @ moment)
        residual = y - level - self.z @ slope
        if self.parts:
            whole = block_diag(1 / len(y), np.diag(shrink) + unshrunk @ inverse @ unshrunk.T)
            residual = residual + self._pull_of_own_part(whole, self.weight, self.weight * residual)
        else:
            leverage = self.z**2 @ shrink + ((part := self.z @ unshrunk) @ inverse * part).sum(1)
            residual = residual / (1 - np.minimum(self.weight * (leverage + 1 / len(y)), MOST_LEVERAGE))
        return self._line(slope, level), y - residual

    def slope_beside(self, y: Array, columns: Array) -> Array:
        """The slopes of y on further (n, k) columns that go unpenalised, beside a light ridge on the covariates."""
        both = np.column_stack([columns, y])
        both = both - self.weight @ both / len(y)
        size = np.where(np.ptp(columns, axis=0) > 0, columns.std(0), np.inf)
        both[:, :-1] /= size
        moment = both.T * self.weight @ self.z
        gram = both.T * self.weight @ both - moment / (self.power + LIGHT * len(y)) @ moment.T
        return np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=ROUNDING)[0] / size

    def share_of(self, y: Array, shared: Array) -> float:
        """How far to believe another model's prediction of y: its slope beside the covariates, under a prior near 1."""
        both = np.column_stack([shared, y - shared])
        both = both - self.weight @ both / len(y)
        moment = both.T * self.weight @ self.z
        penalty = LIGHT if self.crowded else PENALTIES[0]
        gram = both.T * self.weight @ both - moment / (self.power + penalty * len(y)) @ moment.T
        if gram[0, 0] <= 0:
            return 1.0
        excess = gram[0, 1] / gram[0, 0]
        noise = max(gram[1, 1] - excess * gram[0, 1], 0) / max(self.units - 2, 1)
        # A few rows can fit so well by chance that the prior counts for nothing.
        return float(np.clip(1 + gram[0, 1] / (gram[0, 0] + noise / SHARED_SLOPE_SD**2), 0, 2))

    def _strong(self, y: Array, moment: Array, shrink: Array) -> Array:
        """The columns that the penalty holds back beyond Donoho and Johnstone's universal threshold."""
        unshrunk, residual = 1 - self.power * shrink, y - self.z @ (moment * shrink)
        noise = self.weight @ (y * residual) / (len(y) - 1)
        pull, bound = (self.axes @ (moment * unshrunk)) ** 2, 2 * np.log(len(self.axes))
        score = pull / (self.axes**2 @ (self.power * unshrunk) + ROUNDING)
        strong = np.flatnonzero(score > noise * bound)
        # A rare flag on one outlier passes that test, but not this one, which takes each unit's own noise.
        rows = self.z @ (self.axes[strong] * unshrunk).T * (self.weight * residual)[:, None]
        strong = strong[pull[strong] > bound * (self._by_group(rows) ** 2).sum(0)]
        return strong[np.argsort(-score[strong], kind="stable")[: len(y) // FEWEST_ROWS]]

    def classify(self, y: Array, offset: Array | float = 0.0) -> tuple[Line, Array]:
        """The fit of a 0/1 target on the logit scale, beyond an offset, and each row's logit when it is left out."""
        rate = self.weight @ y / len(y)
        z = np.column_stack([np.ones(len(y)), self.z])
        # Where groups or weights make rows count several times, a few of them could look like perfect separation.
        # The least penalty is then a standard normal prior on each slope, in the units that are independent.
        chosen = (
            len(y)
            * PENALTIES[self._safe_penalty(y - expit(offset + logit(rate)) if np.ndim(offset) else y)]
            * rate
            * (1 - rate)
        )
        penalty = np.full(z.shape[1], max(chosen, self.design_effect(y) - 1, LIGHT))
        penalty[0] = ROUNDING
        beta = np.append(logit(rate), np.zeros(z.shape[1] - 1))

        def cost(beta: Array) -> float:
            eta = z @ beta + offset
            return float(self.weight @ (np.logaddexp(0, eta) - y * eta) + penalty @ beta**2 / 2)

        for _ in range(MOST_STEPS):
            p = expit(z @ beta + offset)
            bend = self.weight * p * (1 - p)
            inverse = np.linalg.inv(z.T * bend @ z + np.diag(penalty))
            move = inverse @ ((self.weight * (y - p)) @ z - penalty * beta)
            if np.abs(move).max() < np.sqrt(SINGULAR):
                break
            here = cost(beta)
            beta = beta + move * next((size for size in SHORTER if cost(beta + size * move) <= here), 0)
        if self.parts:
            pull = self._pull_of_own_part(inverse, bend, self.weight * (y - p))
        else:
            reach = (z @ inverse * z).sum(1)
            pull = self.weight * (y - p) * reach / np.maximum(1 - bend * reach, 1 - MOST_LEVERAGE)
        return self._line(beta[1:], float(beta[0])), z @ beta + offset - pull

    def _line(self, slope: Array, level: float) -> Line:
        return Line(self.centre, self.axes @ slope * self.scale, level)
