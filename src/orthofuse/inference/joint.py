"""The joint covariance of tasks that share periods or groups, as a few common shocks plus separate noise."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from orthofuse.arrays import (
    MOST_SHOCKS,
    ROUNDING,
    TINY,
    Array,
    ByTask,
    cholesky,
    inverse,
    kish,
    pool,
    ratio,
    scaled,
    times,
)
from orthofuse.summaries.sandwich import Influences

GROUPS_A_SHOCK = 4  # a limit on what so many groups can show
FLIPS = 9  # so that a shock is taken for real by chance one time in ten
SMALL = 300  # rows or columns, up to which a full decomposition is quicker


@dataclass(frozen=True)
class Noise:
    """An estimate's noise is loadings @ shocks, for standard normal shocks that all tasks share, plus its own."""

    separate: Array  # (m, d, d)
    loadings: Array  # (m, d, r)

    @classmethod
    def independent(cls, variance: Array) -> "Noise":
        return cls(variance, np.zeros((*variance.shape[:2], 0)))

    @property
    def whole(self) -> Array:
        """Each estimate's (m, d, d) variance."""
        return self.separate + self.loadings @ self.loadings.transpose(0, 2, 1)

    def shocks(self, values: Array, label: Array) -> Array:
        """The likeliest shocks (r,), if the tasks of each label share one effect."""
        precision, count = inverse(self.separate), self.loadings.shape[2]
        columns = [*np.moveaxis(self.loadings, 2, 0), values]
        about = np.array([column - pool(precision, column, label)[1][label] for column in columns])
        gram = about.reshape(count + 1, -1) @ times(precision, about).reshape(count + 1, -1).T
        return np.linalg.solve(gram[:-1, :-1] + np.eye(count), gram[:-1, -1])


def joint_noise(changes: Influences | None, variance: Array) -> tuple[Noise, float]:
    """Splits the tasks' (m, d, d) variances by probabilistic principal components of their changes by group.

    A shock counts if it is stronger than any that arises when the changes' signs are flipped at random, which is
    Horn's parallel analysis in the form of Hong, Sheng and Dobriban. Also returns the degrees of freedom that the
    shocks leave.
    """
    if changes is None:
        return Noise.independent(variance), np.inf
    m, d = variance.shape[:2]
    _, group, count = np.unique(changes.group, return_inverse=True, return_counts=True)
    if (count > 1).sum() < GROUPS_A_SHOCK:
        return Noise.independent(variance), np.inf
    task, shared = changes.owner, count[group] > 1
    whitened = times(inverse(cholesky(changes.variance + changes.twice + ROUNDING * variance))[task], changes.values)
    column = (np.cumsum(count > 1) - 1)[group[shared]]
    places = (task[shared, None] * d + np.arange(d)).ravel(), np.repeat(column, d)

    def matrix(values: Array) -> sparse.csr_array:
        return sparse.csr_array((values[shared].ravel(), places), (m * d, column.max() + 1))

    if not whitened[shared].any():
        return Noise.independent(variance), np.inf
    groups, rng = kish(np.bincount(column, (whitened[shared] ** 2).sum(1))), np.random.default_rng(0)
    chance = max(_leading(matrix(_flipped(whitened, changes.by, rng)), 1)[0][0] for _ in range(FLIPS))
    power, axes = _leading(matrix(whitened), int(np.clip(min(groups / GROUPS_A_SHOCK, (m - 1) * d), 1, MOST_SHOCKS)))
    power, axes = power[power > chance], axes[:, power > chance]
    if not (r := len(power)):
        return Noise.independent(variance), np.inf
    rest = max((m * d - power.sum()) / (m * d - r), np.sqrt(ROUNDING))
    loadings = (axes * np.sqrt(np.maximum(power - rest, 0))).reshape(m, d, r)
    spare, root = max(groups - r, 2), cholesky(variance)
    left = (np.eye(d) - loadings @ loadings.transpose(0, 2, 1)) * (1 + r / spare)
    return Noise(root @ left @ root.transpose(0, 2, 1), root @ loadings), spare


def _flipped(changes: Array, by: ByTask, rng: np.random.Generator) -> Array:
    """With random signs. A task's changes sum to nothing, so these are made to as well, and keep their size."""
    flipped = scaled(rng.choice([-1.0, 1.0], len(changes)), changes)
    centred = flipped - by.mean(flipped)[by.task]
    left = ratio(by.sum(centred**2).sum(1), by.sum(changes**2).sum(1))[by.task, None]
    return np.where(left > ROUNDING, ratio(centred, np.sqrt(left)), flipped)


def _leading(matrix: sparse.csr_array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of matrix @ matrix.T, and their vectors."""
    if matrix.shape[0] <= SMALL:
        power, axes = np.linalg.eigh((matrix @ matrix.T).toarray())
    elif matrix.shape[1] <= SMALL:
        power, axes = np.linalg.eigh((matrix.T @ matrix).toarray())
        power, axes = power[-count:], matrix @ axes[:, -count:] / np.sqrt(np.maximum(power[-count:], TINY))
    else:
        axes, values, _ = svds(matrix, count, tol=np.sqrt(ROUNDING), rng=np.random.default_rng(0))
        power = values**2
    order = np.argsort(-power)[:count]
    return power[order], axes[:, order]
