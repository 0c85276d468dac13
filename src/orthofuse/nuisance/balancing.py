"""Takes the learners' bias out of a pooled estimate, by Hirshberg and Wager's augmented minimax linear weights.

That bias is the sum, over rows, of the lever times the outcome model's error. A lever may be any function of
covariates and treatments, so it is moved, in sample, until it is nearly orthogonal to all that the error could be: the
covariates' lines and, where the treatment is curved in them, the leaves of many trees that are grown on it.
"""

from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import chdtrc

from orthofuse.arrays import Array, ratio, renumber, sum_by
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.folds import shuffled
from orthofuse.nuisance.task import TaskData

TREES, UNITS_A_LEAF, MOST_LEAVES = 100, 6, 12_000
FEWEST_UNITS = 600  # for trees
MOST_ENTRIES = 20_000_000  # rows times trees, which bounds the memory
PENALTY = 30.0  # on each leaf, in units
IMBALANCE_BY_CHANCE = 0.05


class Balance:
    """For a stack of tasks, whose levels are left as they are. `lines` (N, p) go all but unpenalised."""

    def __init__(self, stack: TaskData, lines: Array, leaves: sparse.csr_array | None = None) -> None:
        self._stack, self._weight, self._cell = stack, stack.even_weight, stack.cells[0]
        self._lines = _whitened(Within([self._cell], self._weight)(lines), self._weight)
        self._leaves = sparse.csr_array((len(lines), 0)) if leaves is None else leaves
        self._rows_a_unit = len(lines) / _units(stack)
        self._penalty = PENALTY * self._rows_a_unit

    def closer(self) -> "Balance":
        """With a tenth of the penalty."""
        other = copy(self)
        other._penalty = self._penalty / 10
        return other

    def is_needed(self, treatments: Array) -> bool:
        """Whether the lines predict any of (N, k) treatments by more than chance, by a score test."""
        left, unit = Within([self._cell], self._weight)(treatments), renumber(self._stack.unit)
        for column in left.T if self._lines.size else ():
            parts = sum_by(unit, self._lines * (self._weight * column)[:, None])
            statistic = ratio(parts.sum(0) ** 2, (parts**2).sum(0)).sum()
            if chdtrc(parts.shape[1], statistic) * left.shape[1] < IMBALANCE_BY_CHANCE:
                return True
        return False

    def __call__(self, lever: Array, among: Array | None = None) -> Array:
        """The least change (N,) to a lever, in the rows `among`, that balances it. It sums to zero in every task."""
        lines, leaves, cell = self._lines, self._leaves, self._cell
        weight, p = self._weight * (True if among is None else among), lines.shape[1]

        def centred(values: Array, weight: Array) -> Array:
            return values - ratio(np.bincount(cell, weight * values), np.bincount(cell, weight))[cell]

        def totals(values: Array) -> Array:
            return np.append(values @ lines, values @ leaves)

        def fitted(slopes: Array) -> Array:
            return centred(lines @ slopes[:p] + leaves @ slopes[p:], weight)

        # Where lines are many beside the units, their penalty keeps them from using up the lever.
        crowding = p / max(weight.sum() / self._rows_a_unit - cell.max() - 1, 1)
        penalty = np.append(np.full(p, weight.sum() * crowding**2), np.full(leaves.shape[1], self._penalty))
        shape, scale = (
            (len(penalty),) * 2,
            1 / (penalty + np.append(np.full(p, weight.sum()), np.sqrt(weight @ leaves))),
        )
        gram = LinearOperator(shape, lambda slopes: totals(weight * fitted(slopes)) + penalty * slopes, dtype=float)
        imbalance = totals(self._weight * centred(lever, self._weight))
        change = -fitted(cg(gram, imbalance, rtol=1e-8, maxiter=1000, M=sparse.diags_array(scale))[0]) * (weight > 0)
        return Within(self._stack.cells, weight)(change) if len(self._stack.levels) > 1 else change


def _whitened(columns: Array, weight: Array) -> Array:
    columns = ratio(columns, np.sqrt(weight @ columns**2 / len(weight)))
    power, axes = np.linalg.eigh(columns.T * weight @ columns / len(weight))
    return columns @ (axes[:, power > 1e-9] / np.sqrt(power[power > 1e-9]))


def _units(stack: TaskData) -> int:
    return len(np.unique(stack.blocks))


def leaves_of(stack: TaskData, treatments: Sequence[Array], seed: int = 0) -> sparse.csr_array | None:
    """A flag (N, leaves) for each leaf of the trees that are boosted on each (N,) treatment; None for few rows."""
    import lightgbm

    from orthofuse.nuisance.boosting import QUIET_TREES

    x, units, order = stack.covariates, _units(stack), shuffled(stack.draw, stack.blocks)
    if units < FEWEST_UNITS:
        return None
    total = min(units // UNITS_A_LEAF, MOST_LEAVES) // len(treatments)
    trees = int(np.clip(min(total // 8, MOST_ENTRIES // len(x) // len(treatments)), 2, TREES))
    settings = QUIET_TREES | {
        "learning_rate": min(10 / trees, 0.5),
        "num_leaves": max(total // trees, 2),
        "min_data_in_leaf": 20 * len(x) // units,
        "feature_pre_filter": False,
        "seed": seed,
    }
    within, found = Within(stack.cells[:1], stack.even_weight), []
    for left in map(within, treatments):
        data = lightgbm.Dataset(x[order], ratio(left, left.std())[order], params=settings)
        found.append(
            lightgbm.train(settings, data, trees).predict(x, pred_leaf=True, num_threads=1).reshape(len(x), -1)
        )
    leaf = np.hstack(found)
    places = (leaf + np.cumsum(counts := leaf.max(0) + 1) - counts).ravel().astype(np.int32)
    return sparse.csr_array((np.ones(leaf.size), places, np.arange(len(x) + 1) * leaf.shape[1]))
