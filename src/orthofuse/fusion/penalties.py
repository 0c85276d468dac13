"""The pairwise penalties, handed out in blocks so that no tasks-by-tasks matrix is held."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from orthofuse.arrays import CELLS_AT_ONCE, Array

Edges = tuple[Array, Array, Array]  # first task, second task, penalty


@dataclass(frozen=True)
class Penalties:
    """Every pair of tasks pays `floor`; the pairs listed by `blocks()` pay their penalty on top."""

    blocks: Callable[[], Iterator[Edges]]
    floor: float = 0.0


def distances(points: Array) -> Iterator[tuple[int, Array]]:
    """Blocks of rows of the distance matrix of (m, d) points, each with its first row's number."""
    step = max(1, CELLS_AT_ONCE // len(points))
    for start in range(0, len(points), step):
        yield start, cdist(points[start : start + step], points)


def adaptive_weight(distance: Array, c_w: float, gamma: float) -> Array:
    """The paper's w = c_w * distance ** -gamma; infinite for equal pilots."""
    with np.errstate(divide="ignore", over="ignore"):
        return c_w / distance**gamma


def adaptive(pilots: Array, c_w: float, gamma: float, tau: float, epsilon: float) -> Penalties:
    """The paper's lambda: w where w > tau, and epsilon elsewhere. Pilots are (m, d)."""
    floor = min(epsilon, tau)

    def blocks() -> Iterator[Edges]:
        for start, distance in distances(pilots):
            weight = adaptive_weight(distance, c_w, gamma)
            extra = np.where(weight > tau, weight, epsilon) - floor
            first, second = np.nonzero(np.triu(extra > 0, start + 1))
            yield first + start, second, extra[first, second]

    return Penalties(blocks, floor)


def fixed(penalty: float) -> Penalties:
    return Penalties(lambda: iter(()), float(penalty))


def from_partition(label: Array) -> Penalties:
    """Infinite within a cluster and zero between: the adaptive rule on pilots moved to their cluster's centre.

    A chain through each cluster binds it as firmly as all of its pairs would.
    """
    order = np.argsort(label, kind="stable")
    same = label[order][1:] == label[order][:-1]
    return Penalties(lambda: iter([(order[:-1][same], order[1:][same], np.full(same.sum(), np.inf))]))


def from_matrix(matrix: Array) -> Penalties:
    """The upper triangle of an (m, m) matrix."""
    first, second = np.nonzero(np.triu(matrix > 0, 1))
    edges = first, second, matrix[first, second]
    return Penalties(lambda: iter([edges]))


def total(penalties: Penalties, theta: Array) -> float:
    """The sum over pairs of penalty times distance, at (m, d) values. Fused pairs cost nothing."""
    cost = 0.0
    for first, second, penalty in penalties.blocks():
        gap = np.linalg.norm(theta[first] - theta[second], axis=1)
        cost += float(penalty[gap > 0] @ gap[gap > 0])
    values, count = np.unique(theta, axis=0, return_counts=True)
    if penalties.floor and len(values) > 1:
        for start, rows in distances(values):
            cost += penalties.floor * float(count[start : start + len(rows)] @ rows @ count) / 2
    return cost
