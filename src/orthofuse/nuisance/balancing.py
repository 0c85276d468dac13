"""Takes the learners' bias out of a pooled estimate, by Hirshberg and Wager's augmented minimax linear weights.

That bias is the sum, over rows, of the Riesz representer times the outcome model's error. The representer may be any
function of covariates and treatments, so it is moved, in sample, until it is nearly orthogonal to all that the error
could be: the covariates' lines and, where the treatment is curved in them, a basis that is learnt from it.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.special import chdtrc

from orthofuse.arrays import CELLS_AT_ONCE, CHANCE, ROUNDING, TINY, Array, ratio, renumber, sum_by
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.bases import Basis
from orthofuse.nuisance.task import TaskData

PENALTY = 8.0  # on each leaf, in units


class Balance:
    """For a stack of tasks, whose levels are left as they are. `lines` (N, p) go all but unpenalised."""

    def __init__(self, stack: TaskData, lines: Array, basis: Basis | None = None) -> None:
        self._stack, self._weight, self._cell = stack, stack.even_weight, stack.cells[0]
        lines = lines if basis is None else np.hstack([lines, basis.neurons])
        self._lines = _whitened(Within([self._cell], self._weight)(lines), self._weight)
        self._leaves = sparse.csr_array((len(lines), 0)) if basis is None else basis.leaves
        blocks = stack.unit if stack.links.time is None else stack.blocks  # a series' periods are alike in stretches
        self._rows_a_unit = len(lines) / (units := len(np.unique(blocks)))
        # Periods that cross the tasks lose next to nothing to the tasks' levels.
        self._levels = (self._cell.max() + 1) * units / (stack.by.cells(blocks)[0].max() + 1)

    def is_needed(self, treatments: Array) -> bool:
        """Whether the lines predict any of (N, k) treatments by more than chance, by a score test."""
        left, unit = Within([self._cell], self._weight)(treatments), renumber(self._stack.unit)
        for column in left.T if self._lines.size else ():
            parts = sum_by(unit, self._lines * (self._weight * column)[:, None])
            statistic = ratio(parts.sum(0) ** 2, (parts**2).sum(0)).sum()
            if chdtrc(parts.shape[1], statistic) * left.shape[1] < CHANCE:
                return True
        return False

    def __call__(self, riesz: Array, among: Array | None = None) -> Array:
        """The least change (N,) in the rows `among` that balances a representer. It sums to zero in every task."""
        weight, leaves, p = self._weight * (True if among is None else among), self._leaves, self._lines.shape[1]
        within = Within([self._cell], positive := np.maximum(weight, np.cbrt(TINY)))
        lines = self._lines if among is None else within(self._lines)
        # Where lines are many beside the units, their penalty keeps them from using up the representer.
        crowding = p / max(weight.sum() / self._rows_a_unit - self._levels, 1)
        penalty = np.repeat([weight.sum() * crowding**2, PENALTY * self._rows_a_unit], [p, leaves.shape[1]])
        cross = leaves.T @ (weighed := lines * weight[:, None])
        gram = np.block([[lines.T @ weighed, cross.T], [cross, _gram_within(leaves, self._cell, weight)]])
        gram[np.diag_indices_from(gram)] += penalty
        riesz = self._weight * Within([self._cell], self._weight)(riesz)
        slopes = linalg.cho_solve(linalg.cho_factor(gram), np.append(riesz @ self._lines, riesz @ leaves))
        change = -(lines @ slopes[:p] + within(leaves @ slopes[p:]))
        return (weight > 0) * (Within(self._stack.cells, positive)(change) if len(self._stack.levels) > 1 else change)


def _gram_within(flags: sparse.csr_array, cell: Array, weight: Array) -> Array:
    """Of the columns less their means in each cell, without ever making them dense."""
    rows = np.flatnonzero(weight)
    flags, cell, weight = flags[rows], cell[rows], weight[rows]
    gram = (flags.T @ (sparse.diags_array(weight) @ flags)).toarray()
    sums = sparse.csr_array((weight / np.sqrt(np.bincount(cell, weight)[cell]), (cell, np.arange(len(cell))))) @ flags
    step = CELLS_AT_ONCE // max(len(gram), 1)
    for start in range(0, sums.shape[0], step):
        part = sums[start : start + step].toarray()
        gram -= part.T @ part
    return np.asarray(gram)


def _whitened(columns: Array, weight: Array) -> Array:
    columns = ratio(columns, np.sqrt(weight @ columns**2 / len(weight)))
    power, axes = np.linalg.eigh(columns.T * weight @ columns / len(weight))
    return columns @ (axes[:, power > ROUNDING] / np.sqrt(power[power > ROUNDING]))
