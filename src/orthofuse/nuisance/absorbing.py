"""Takes fixed effects out of columns exactly."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from orthofuse.arrays import MOST_STEPS, ROUNDING, SINGULAR, Array, ratio, renumber, scaled, sum_by
from orthofuse.nuisance.task import TaskData


class Within:
    """What weighted least squares on a flag for every level leaves of a column. `levels` are (n,) codes, or none."""

    def __init__(self, levels: Sequence[Array], weight: Array) -> None:
        self.levels, self._root = [renumber(codes) for codes in levels], np.sqrt(weight)
        # Each category's flags are scaled to be orthonormal.
        rows = np.arange(len(weight))
        self._flags = [
            sparse.csr_array((self._root / np.sqrt(np.bincount(codes, weight))[codes], (rows, codes)))
            for codes in self.levels
        ]
        self._sums = self._flags[0].T if self.levels else None

    def __call__(self, values: Array) -> Array:
        """(n,) or (n, k)."""
        if not self.levels or not values.size:
            return values
        left = values.reshape(len(values), -1)
        left = (left - left[0]) * self._root[:, None]
        before = np.einsum("ij,ij->j", left, left)
        left -= self._flags[0] @ (self._sums @ left)
        if len(self._flags) > 1:
            flags = sparse.hstack(self._flags, format="csr")
            for column in left.T:
                column -= (
                    flags @ lsmr(flags, column, atol=SINGULAR, btol=SINGULAR, maxiter=MOST_STEPS * flags.shape[1])[0]
                )
        # Rounding error must not pass for variation once a column is standardised.
        left[:, np.einsum("ij,ij->j", left, left) <= np.finfo(float).eps * before] = 0
        left /= self._root[:, None]
        return left.reshape(values.shape)


def variance_factor(task: TaskData, treatment: Array, beyond_a_level: bool) -> Array:
    """(m,): by how much the fixed effects leave a sandwich short under even, independent noise; Young's correction.

    `treatment` (N, d) is what they leave of it. With equal levels and weights this is n / (n - levels). Levels that lie
    within the groups of either way take nothing, as in reghdfe. Categories overlap in the task's own level, which is
    left out if the sandwich is CR2 and so allows for it already.
    """
    by, riesz = task.by, scaled(task.weight, treatment)
    ways = [way for way in (task.unit, task.links.second) if way is not None]

    def taken_by(level: Array) -> Array:
        share = task.weight / np.bincount(level, task.weight)[level]
        reach = scaled(2 * share - np.bincount(level, share**2)[level], riesz)
        cells = (renumber(way * (level.max() + 1) + level) for way in ways)
        lost = [ratio(by.sum(reach * sum_by(cell, riesz)[cell]), by.sum(riesz**2)).mean(1) for cell in cells]
        return np.min(lost, 0)

    own, each = taken_by(by.task), np.array([taken_by(level) for level in task.cells])
    lost = np.minimum(each.max(0), own) + np.maximum(each - own, 0).sum(0)
    return np.maximum((1 - beyond_a_level * own) / np.maximum(1 - lost, 1 / by.counts), 1)


def nested(inner: Array, outer: Array) -> bool:
    """Whether rows that share an inner code always share the outer one."""
    first = np.empty(inner.max() + 1, dtype=outer.dtype)
    first[inner] = outer
    return bool((first[inner] == outer).all())


def raked(chances: Array, arms: Array, level: Array, weight: Array) -> Array:
    """Propensities (n, arms) with an intercept for each level and arm, which matches the level's share in that arm."""
    level, chances = renumber(level), np.clip(chances, np.sqrt(SINGULAR), 1)
    flags = sparse.csr_array((weight, (level, np.arange(len(level)))))
    for _ in range(2 * MOST_STEPS):
        factor = (flags @ arms) / (flags @ chances)
        chances = chances * factor[level]
        chances /= chances.sum(1, keepdims=True)
        if np.abs(factor - 1).max() < ROUNDING:
            break
    return chances
