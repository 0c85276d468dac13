"""The fused objective with quadratic losses, shrunk by merging the pairs that must fuse."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from orthofuse.arrays import Array, pool, quadratic
from orthofuse.errors import SettingsError
from orthofuse.fusion.penalties import Penalties

MOST_PAIRS = 6_000_000  # a limit on the memory
GAP = 1e-10  # of the objective, within which an answer is certified
LAST_DIGITS = 1e-14  # the share of a sum that is rounding error: about fifty times a double's precision


@dataclass(frozen=True)
class Problem:
    """sum_j (theta_j - b_j)' a_j (theta_j - b_j) + sum_e penalty_e |theta_first(e) - theta_second(e)|."""

    a: Array  # (m, d, d)
    b: Array  # (m, d)
    first: Array  # (E,)
    second: Array  # (E,)
    penalty: Array  # (E,)

    def objective(self, theta: Array) -> float:
        gap = np.linalg.norm(theta[self.first] - theta[self.second], axis=1)
        return float(quadratic(self.a, theta - self.b).sum() + self.penalty @ gap)

    def snap(self, theta: Array, radius: float) -> Array:
        """Gives one value to each set of tasks joined by penalised pairs that lie within `radius`."""
        near = np.linalg.norm(theta[self.first] - theta[self.second], axis=1) <= radius
        label = components(len(theta), self.first[near], self.second[near])
        return pool(self.a, theta, label)[1][label]


@dataclass(frozen=True)
class Convergence:
    """`gap` bounds how far the objective is above its minimum, as a share; None where a solver gives no bound."""

    solver: str
    iterations: int
    gap: float | None


def components(size: int, first: Array, second: Array) -> Array:
    graph = sparse.coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def greatest_pull(a: Array, b: Array) -> float:
    """No two tasks can be apart at the optimum if their penalty is above this.

    A plane between them is crossed by forces that the loss gradients on either side must balance, and those
    gradients are bounded through the loss of fusing everything, which the optimum cannot exceed.
    """
    centre = pool(a, b, np.zeros(len(b), dtype=int))[1]
    steepest = np.linalg.eigvalsh(a)[:, -1].sum()
    return float(np.sqrt(steepest) * np.sqrt(quadratic(a, b - centre).sum()))


def contract(a: Array, b: Array, penalties: Penalties) -> tuple[Problem, Array]:
    """The problem on merged tasks, without the floor, and each task's node in it."""
    node = np.arange(len(b))
    blocks = penalties.blocks
    while True:
        size, limit = len(b), greatest_pull(a, b)
        label = np.zeros(size, dtype=int) if penalties.floor > limit else np.arange(size)
        for first, second, penalty in blocks():
            strong = penalty > limit
            label = components(label.max() + 1, label[first[strong]], label[second[strong]])[label]
        a, b = pool(a, b, label)
        merged = sparse.csr_array((len(b), len(b)))
        for first, second, penalty in blocks():
            low, high = np.minimum(label[first], label[second]), np.maximum(label[first], label[second])
            apart = low < high
            merged = merged + sparse.csr_array((penalty[apart], (low[apart], high[apart])), shape=merged.shape)
            if merged.nnz > MOST_PAIRS:
                raise SettingsError(
                    f"These penalties leave over {MOST_PAIRS:,} pairs of tasks to weigh. Raise tau, or use 'auto'."
                )
        pairs = merged.tocoo()
        edges = pairs.row.astype(np.intp), pairs.col.astype(np.intp), pairs.data
        node = label[node]
        if not (pairs.data > limit).any():
            return Problem(a, b, *edges), node
        blocks = [edges].__iter__


def with_floor(problem: Problem, floor: float, count: Array) -> Problem:
    """Writes the floor out as pairs, for nodes that hold `count` tasks each."""
    matrix = np.triu(floor * np.outer(count, count), 1)
    matrix[problem.first, problem.second] += problem.penalty
    first, second = np.nonzero(matrix)
    return replace(problem, first=first, second=second, penalty=matrix[first, second])
