"""The automatic rule: sharpens the pilots by choosing the partition that their standard errors support.

Tasks are cut into more groups than they need, the groups are merged one pair at a time, and the partitions met on
the way are polished and scored. Everything is measured in standard errors, so units play no part.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from orthofuse.arrays import CELLS_AT_ONCE, MOST_STEPS, Array, inverse, pool, quadratic, renumber, times

SIZES_TRIED = 8  # the smallest numbers of clusters, and as many more up to the best on the way
WORTH_A_SPLIT = 0.6  # in chi-square for each task on the smaller side; halving one normal group gains 1.3
MOST_COSTS = 2_000_000  # of a task in a cluster, over all rounds of reassigning: a limit on the work


@dataclass(frozen=True)
class Candidate:
    label: Array  # (m,)
    criterion: float

    @property
    def size(self) -> int:
        return int(self.label.max()) + 1


def cluster_price(m: int, d: int) -> float:
    """BIC's price for a centre and a share, raised a little: with few tasks BIC splits by chance too often."""
    return float((d + 1) * np.log(2 * m))


def misfit(values: Array, precision: Array, label: Array) -> float:
    """Chi-square of (m, d) values about their clusters' centres."""
    return float(quadratic(precision, values - pool(precision, values, label)[1][label]).sum())


def criterion(values: Array, precision: Array, label: Array) -> float:
    """Minus twice the log likelihood of the values and their labels, plus a price a cluster. Lower is better."""
    count = np.bincount(label)
    labelling = -2 * xlogy(count, count / len(label)).sum()
    return misfit(values, precision, label) + float(labelling + len(count) * cluster_price(*values.shape))


def candidates(values: Array, precision: Array) -> list[Candidate]:
    """The best partition found of each size tried, by rising size."""
    label = _oversplit(values, precision)
    merges, costs = _merge_order(values, precision, label)
    top = len(merges) + 1
    best = top - int(np.argmin(np.cumsum([0.0, *costs])))
    wanted = {*range(1, SIZES_TRIED + 1), *range(best - 2, best + 4), *np.geomspace(1, best, SIZES_TRIED).astype(int)}
    found: dict[int, Candidate] = {}
    parent = np.arange(top)
    for size in range(top, 0, -1):
        if size in wanted:
            start = renumber(parent[label])
            for option in (start, _reassign(values, precision, start)):
                new = Candidate(option, criterion(values, precision, option))
                if new.size not in found or new.criterion < found[new.size].criterion:
                    found[new.size] = new
        if size > 1:
            kept, gone = merges[top - size]
            parent[parent == gone] = kept
    return [found[size] for size in sorted(found)]


def label_costs(values: Array, precision: Array, label: Array) -> Iterator[Array]:
    """What each task adds to the criterion in each cluster, in blocks of (tasks, K)."""
    centres = pool(precision, values, label)[1]
    rarity = -2 * np.log(np.bincount(label))
    step = max(1, CELLS_AT_ONCE // centres.size)
    for start in range(0, len(values), step):
        rows = slice(start, start + step)
        yield quadratic(precision[rows, None], values[rows, None] - centres) + rarity


def _reassign(values: Array, precision: Array, label: Array) -> Array:
    for _ in range(int(np.clip(MOST_COSTS // (len(label) * (label.max() + 1)), 1, MOST_STEPS))):
        moved = renumber(np.concatenate([cost.argmin(1) for cost in label_costs(values, precision, label)]))
        if np.array_equal(moved, label):
            break
        label = moved
    return label


def _oversplit(values: Array, precision: Array) -> Array:
    """Halves groups along their widest direction while that gains even a fraction of a cluster's cost."""
    label = np.zeros(len(values), dtype=int)
    work, size = [np.lexsort(values.T)], 0
    while work:
        tasks = work.pop()
        if len(tasks) > 1:
            weight, offset = precision[tasks], values[tasks] - values[tasks[0]]
            offset = offset - times(inverse(weight.sum(0)), times(weight, offset).sum(0))
            moment = times(weight, offset)
            # The leading direction of scatter relative to noise, whatever the units of each term.
            scaled = offset @ np.linalg.cholesky(weight.sum(0))
            trust = (inverse(weight.sum(0)) * weight).sum((1, 2))
            order = np.argsort(scaled @ np.linalg.eigh(scaled.T * trust @ scaled)[1][:, -1], kind="stable")
            left, right = np.cumsum(weight[order], 0)[:-1], np.cumsum(weight[order][::-1], 0)[-2::-1]
            gain = quadratic(inverse(left) + inverse(right), np.cumsum(moment[order], 0)[:-1])
            taken = np.arange(1, len(tasks))
            gain -= (2.0 + WORTH_A_SPLIT * np.minimum(taken, taken[::-1])) * values.shape[1] ** 0.5
            cut = int(gain.argmax()) + 1
            if gain[cut - 1] > 0:
                work += [tasks[order[:cut]], tasks[order[cut:]]]
                continue
        label[tasks], size = size, size + 1
    return label


def _merge_order(values: Array, precision: Array, label: Array) -> tuple[list[tuple[int, int]], list[float]]:
    """Greedy merges down to one cluster, and the change in the criterion at each. Holds one neighbour a group."""
    total, centre = pool(precision, values, label)
    variance, count = inverse(total), np.bincount(label).astype(float)
    alive = np.ones(len(count), dtype=bool)
    neighbour, cost = np.zeros(len(count), dtype=int), np.zeros(len(count))
    price = cluster_price(*values.shape)

    def look(k: int) -> None:
        others = np.flatnonzero(alive)
        n, both = count[others], count[others] + count[k]
        change = quadratic(inverse(variance[others] + variance[k]), centre[others] - centre[k])
        change -= 2 * (both * np.log(both) - n * np.log(n) - count[k] * np.log(count[k])) + price
        change[others == k] = np.inf
        neighbour[k], cost[k] = others[change.argmin()], change.min()

    for k in range(len(count)):
        look(k)
    merges, costs = [], []
    for _ in range(len(count) - 1):
        kept = int(cost.argmin())
        gone = int(neighbour[kept])
        merges.append((kept, gone))
        costs.append(float(cost[kept]))
        total[kept] += total[gone]
        variance[kept] = inverse(total[kept])
        centre[kept] += variance[kept] @ total[gone] @ (centre[gone] - centre[kept])
        count[kept] += count[gone]
        alive[gone], cost[gone] = False, np.inf
        for k in np.flatnonzero(alive & ((neighbour == kept) | (neighbour == gone))).tolist():
            look(k)
    return merges, costs
