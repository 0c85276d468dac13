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
        self.shrink = 1 / (self.power[:, None] + n * PENALTIES)

    def _errors(self, y: Array) -> Array:
        """Generalised cross-validation at each penalty, with degrees of freedom counted 1.2 times."""
        centred = y - self.weight @ y / len(y)
        moment = (self.weight * centred) @ self.z
        explained = moment**2 @ (self.shrink * (2 - self.power[:, None] * self.shrink))
        spare = np.maximum(len(y) - 1 - 1.2 * (self.power @ self.shrink), 1e-6)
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
        """The fit, and each row's leave-one-out prediction."""
        shrink, level = self.shrink[:, self._light_penalty(y)], float(self.weight @ y / len(y))
        slope = (self.weight * (y - level)) @ self.z * shrink
        leverage = np.minimum(self.weight * (self.z**2 @ shrink + 1 / len(y)), 0.95)
        return self._line(slope, level), y - (y - level - self.z @ slope) / (1 - leverage)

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
