"""Takes fixed effects out of columns exactly."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from orthofuse.arrays import MOST_STEPS, ROUNDING, SINGULAR, Array, renumber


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

    def variance_factor(self, ways: Sequence[Array]) -> float:
        """n / (n - levels): the degrees of freedom that the effects take from the noise.

        As in reghdfe and fixest, a row alone in its level does not count, nor do levels that lie within the groups
        of any of the `ways` in which errors are clustered.
        """
        alone = np.any([np.bincount(codes)[codes] == 1 for codes in self.levels], axis=0)
        counts = [len(np.unique(codes[~alone])) for codes in self.levels if not any(nested(codes, w) for w in ways)]
        if not counts:
            return 1.0
        rows, used = int((~alone).sum()), sum(counts) - len(counts) + 1
        return rows / max(rows - used, 1)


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
        ratio = (flags @ arms) / (flags @ chances)
        chances = chances * ratio[level]
        chances /= chances.sum(1, keepdims=True)
        if np.abs(ratio - 1).max() < ROUNDING:
            break
    return chances
