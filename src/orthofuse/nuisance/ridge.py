"""Ridge regression that picks its own penalty, and its logistic counterpart."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from orthofuse.arrays import Array

PENALTIES = 10.0 ** np.arange(-6, 3.1, 1 / 3)  # per row, on standardised columns
FEW_COLUMNS = 12  # up to this many, the fit is nearly least squares


@dataclass(frozen=True)
class Line:
    centre: Array
    slope: Array
    level: float

    def __call__(self, x: Array) -> Array:
        return (x - self.centre) @ self.slope + self.level


class Ridge:
    """One decomposition of the covariates, which serves every penalty and every target. Weights have mean 1."""

    def __init__(self, x: Array, weight: Array) -> None:
        n = len(x)
        self.weight, self.centre = weight, weight @ x / n
        z = x - self.centre
        low, high = x.min(0), x.max(0)
        # Scaled to unit variance, a rare flag would escape the penalty that it needs most.
        flag = ((x == low) | (x == high)).all(0)
        spread = np.where(flag, (high - low) / 2, np.sqrt(weight @ z**2 / n))
        self.scale = np.divide(1, spread, out=np.zeros_like(spread), where=high > low)
        z *= self.scale
        rooted = z * np.sqrt(weight)[:, None]
        wide = x.shape[1] > n
        power, axes = np.linalg.eigh(rooted @ rooted.T if wide else rooted.T @ rooted)
        keep = power > 1e-10 * max(power[-1], 1)
        self.power, axes = power[keep], axes[:, keep]
        self.axes = rooted.T @ axes / np.sqrt(self.power) if wide else axes
        self.z = z @ self.axes
        self.crowded = len(self.power) > max(FEW_COLUMNS, n / 40)
        self.shrink = 1 / (self.power[:, None] + n * PENALTIES)

    def _errors(self, y: Array) -> Array:
        """Generalised cross-validation at each penalty. Degrees of freedom count 1.5 times, or it would overfit."""
        centred = y - self.weight @ y / len(y)
        moment = (self.weight * centred) @ self.z
        explained = moment**2 @ (self.shrink * (2 - self.power[:, None] * self.shrink))
        spare = np.maximum(len(y) - 1 - 1.5 * (self.power @ self.shrink), 1e-6)
        total = self.weight @ centred**2
        return np.maximum(total - explained, 1e-14 * total) / spare**2

    def _light_penalty(self, y: Array) -> int:
        """Lighter than prediction alone would choose.

        Shrinking the fits of both the treatment and the outcome leaves confounding in every task, with one sign,
        whereas the noise of a looser fit averages out in the pool.
        """
        errors = self._errors(y)
        light = int(np.argmax(errors <= 1.003 * errors.min()))
        if len(self.power) <= min(FEW_COLUMNS, len(y) / 2.3):
            return min(light, int(np.searchsorted(PENALTIES, 0.2 / len(y))))
        return light

    def regress(self, y: Array) -> tuple[Line, Array]:
        """The fit, and each row's leave-one-out prediction. Columns that clearly matter go unpenalised."""
        shrink, level = self.shrink[:, self._light_penalty(y)], float(self.weight @ y / len(y))
        moment = (self.weight * (y - level)) @ self.z
        slope, leverage = moment * shrink, self.z**2 @ shrink
        if self.crowded and len(strong := self._strong(y - level, moment, shrink)):
            free = self.axes[strong].T  # those columns, in the coordinates of z
            rough = np.linalg.lstsq(free.T * self.power @ free, free.T @ moment, rcond=1e-8)[0]
            shrink = self.shrink[:, self._light_penalty(y - self.z @ (free @ rough))]
            unshrunk = free * (1 - self.power * shrink)[:, None]
            inverse = np.linalg.pinv(unshrunk.T * self.power @ free, 1e-8, hermitian=True)
            slope = moment * shrink + unshrunk @ inverse @ (unshrunk.T @ moment)
            leverage = self.z**2 @ shrink + ((part := self.z @ unshrunk) @ inverse * part).sum(1)
        leverage = np.minimum(self.weight * (leverage + 1 / len(y)), 0.95)
        return self._line(slope, level), y - (y - level - self.z @ slope) / (1 - leverage)

    def slope_beside(self, y: Array, columns: Array) -> Array:
        """The slopes of y on further (n, k) columns that go unpenalised, beside a light ridge on the covariates."""
        both = np.column_stack([columns, y])
        both = both - self.weight @ both / len(y)
        size = np.where(np.ptp(columns, axis=0) > 0, columns.std(0), np.inf)
        both[:, :-1] /= size
        moment = both.T * self.weight @ self.z
        gram = both.T * self.weight @ both - moment / (self.power + 0.1 * len(y)) @ moment.T
        return np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-8)[0] / size

    def _strong(self, y: Array, moment: Array, shrink: Array) -> Array:
        """The columns that the penalty holds back by more than chance would, among so many."""
        unshrunk, residual = 1 - self.power * shrink, y - self.z @ (moment * shrink)
        noise = self.weight @ (y * residual) / (len(y) - 1)
        pull, bound = (self.axes @ (moment * unshrunk)) ** 2, 2.5 * np.log(len(self.axes))
        score = pull / (self.axes**2 @ (self.power * unshrunk) + 1e-9)
        strong = np.flatnonzero(score > noise * bound)
        # A rare flag on one outlier passes that test, but not this one, which takes each row's own noise.
        rows = self.z @ (self.axes[strong] * unshrunk).T * (self.weight * residual)[:, None]
        strong = strong[pull[strong] > bound * (rows**2).sum(0)]
        return strong[np.argsort(-score[strong], kind="stable")[: len(y) // 10]]

    def classify(self, y: Array) -> tuple[Line, Array]:
        """The fit of a 0/1 target on the logit scale, and each row's approximate leave-one-out logit."""
        rate = self.weight @ y / len(y)
        z = np.column_stack([np.ones(len(y)), self.z])
        penalty = np.full(z.shape[1], max(len(y) * PENALTIES[self._errors(y).argmin()] * rate * (1 - rate), 0.1))
        penalty[0] = 1e-8
        beta = np.append(logit(rate), np.zeros(z.shape[1] - 1))

        def cost(beta: Array) -> float:
            eta = z @ beta
            return float(self.weight @ (np.logaddexp(0, eta) - y * eta) + penalty @ beta**2 / 2)

        for _ in range(50):
            p = expit(z @ beta)
            bend = self.weight * p * (1 - p)
            inverse = np.linalg.inv(z.T * bend @ z + np.diag(penalty))
            move = inverse @ ((self.weight * (y - p)) @ z - penalty * beta)
            if np.abs(move).max() < 1e-6:
                break
            here = cost(beta)
            beta = beta + move * next((size for size in 0.5 ** np.arange(20) if cost(beta + size * move) <= here), 0)
        reach = (z @ inverse * z).sum(1)
        left_out = z @ beta - self.weight * (y - p) * reach / np.maximum(1 - bend * reach, 0.05)
        return self._line(beta[1:], float(beta[0])), left_out

    def _line(self, slope: Array, level: float) -> Line:
        return Line(self.centre, self.axes @ slope * self.scale, level)
