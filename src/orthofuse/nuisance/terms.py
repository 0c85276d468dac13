"""Curves and products that a linear fit's residuals clearly call for.

Trees learn smooth shapes slowly, and what they miss in both the treatment and the outcome becomes bias.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import chdtri

from orthofuse.arrays import ROUNDING, TINY, Array, sum_by
from orthofuse.nuisance.ridge import ROWS_A_COLUMN
from orthofuse.nuisance.task import FARTHEST, FEW_COLUMNS

MOST_COLUMNS_IN_PRODUCTS = 200  # a limit on the work
ROWS_A_CUBED_KNOT = 2  # so knots grow with the rows' cube root, Stone's rate for a curve with one derivative


@dataclass(frozen=True)
class Terms:
    curves: tuple[int, ...] = ()
    products: tuple[tuple[int, int], ...] = ()

    def __or__(self, other: "Terms") -> "Terms":
        return Terms(tuple(sorted({*self.curves, *other.curves})), tuple(sorted({*self.products, *other.products})))


class Library:
    """Every term that could be added, scored on a sample `x` of the training rows."""

    def __init__(self, x: Array) -> None:
        n, self.centre = len(x), x.mean(0)
        self.scale = np.divide(1, x.std(0), out=np.zeros(x.shape[1]), where=np.ptp(x, axis=0) > 0)
        z = self._standard(x)
        ordered = np.sort(z, axis=0)
        knots = min(int(np.cbrt(n / ROWS_A_CUBED_KNOT)), FEW_COLUMNS)  # each is a column of the fit
        self.smooth = np.flatnonzero((np.diff(ordered, axis=0) > 0).sum(0) > 2 * knots)
        even = np.arange(1, knots + 1) / (knots + 1)
        places = (even + np.sin(np.pi * even / 2) ** 2) / 2  # quantiles, leaning towards the tails
        self.knots = ordered[(places * n).astype(int)][:, self.smooth].T
        # Each column's hinges are made orthonormal, and orthogonal to its line, so that one penalty suits them all.
        raw = self._hinges(z, np.arange(len(self.smooth)))
        gram = raw.transpose(0, 2, 1) @ raw / n + np.sqrt(ROUNDING) * np.diag([0, 0] + [1] * knots)  # knots may tie
        self.mix = np.linalg.inv(np.linalg.cholesky(gram)).transpose(0, 2, 1)[:, :, 2:]
        self.bends = raw @ self.mix  # (columns, n, knots)
        self.z = np.clip(z, -FARTHEST, FARTHEST)

    def _standard(self, x: Array) -> Array:
        return (x - self.centre) * self.scale

    def _hinges(self, z: Array, curves: Array) -> Array:
        column = z[:, self.smooth[curves]].T[:, :, None]
        return np.concatenate([np.ones_like(column), column, np.maximum(column - self.knots[curves, None], 0)], axis=2)

    def called_for(self, residual: Array, level: float, group: Array | None = None) -> Terms:
        """The terms whose score tests pass a Bonferroni bound, with half of the `level` for each kind.

        Outliers are capped, so that they pass none. With groups, a term must pass again with its noise summed in each.
        """
        cap = FARTHEST * residual.std()
        residual = np.clip(residual - residual.mean(), -cap, cap)
        most, noise = max(1, len(residual) // ROWS_A_COLUMN), residual.var()
        knots = self.bends.shape[2]
        curve = ((residual @ self.bends) ** 2).sum(1) / (len(residual) * noise)
        curves = _best(curve, bound := chdtri(knots, level / max(2 * len(curve), 1)), most)
        if group is not None:
            curves = curves[[_grouped(residual, self.bends[k], group) > bound for k in curves]]
        hint = np.abs((residual**2 - noise) @ self.z**2)
        columns = np.sort(_best(hint, -1, MOST_COLUMNS_IN_PRODUCTS))
        z, (first, second) = self.z[:, columns], _pairs(len(columns))
        square = z**2
        # White's variance, or the classical one where that is larger.
        spread = np.maximum(square.T * residual**2 @ square, noise * (square.T @ square + ROUNDING))
        product = ((z.T * residual @ z) ** 2 / spread)[first, second]
        pairs = _best(product, bound := chdtri(1, level / max(2 * len(product), 1)), most)
        if group is not None:
            pairs = pairs[[_grouped(residual, z[:, [first[k]]] * z[:, [second[k]]], group) > bound for k in pairs]]
        return Terms(tuple(curves), tuple(zip(columns[first[pairs]], columns[second[pairs]], strict=True)))

    def extend(self, x: Array, terms: Terms) -> Array:
        z, curves = self._standard(x), np.array(terms.curves, dtype=int)
        tame = np.clip(z, -FARTHEST, FARTHEST)
        products = [tame[:, [first]] * tame[:, [second]] for first, second in terms.products]
        return np.hstack([x, *(self._hinges(z, curves) @ self.mix[curves]), *products])


def _grouped(residual: Array, terms: Array, group: Array) -> float:
    """The score statistic of (n, k) terms, with a variance that is robust to dependence within groups."""
    parts = sum_by(group, residual[:, None] * (terms - terms.mean(0)))
    return float((parts.sum(0) ** 2 / np.maximum((parts**2).sum(0), TINY)).sum())


def _best(score: Array, bound: float, most: int) -> Array:
    passed = np.flatnonzero(score > bound)
    return passed[np.argsort(-score[passed].astype(np.float32), kind="stable")[:most]]


@cache
def _pairs(columns: int) -> tuple[Array, Array]:
    """With each column's square, which is the only curve that a column of few values gets."""
    return np.triu_indices(columns)
