"""Variances from rows that are dependent in one way or two."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from orthofuse.arrays import Array, ByTask, diagonal, outer, ratio, scaled, sum_by, trace
from orthofuse.nuisance.scores import SECOND, Scores

MOST_LEVERAGE = 0.95  # beyond this the fit has used a group up, and its residual says nothing of its noise


@dataclass(frozen=True)
class Changes:
    """How each of K estimates is moved by each group of its rows."""

    owner: Array  # (U,) which estimate, in rising order
    group: Array  # (U,) even numbers for the units, and odd ones for a second way of grouping
    values: Array  # (U, d)
    twice: Array  # (K, d, d), the variance that both ways count

    @cached_property
    def by(self) -> ByTask:
        return ByTask(np.bincount(self.owner))

    @cached_property
    def variance(self) -> Array:
        """(K, d, d); Cameron, Gelbach and Miller's, for two ways."""
        return self.by.sum(outer(self.values, self.values)) - self.twice

    @property
    def widened(self) -> Array:
        """The variance, for Satterthwaite's degrees of freedom in the most uneven term."""
        by, d, second = self.by, self.values.shape[1], self.by.sum(self.group % 2)
        groups = np.minimum(by.counts - second, np.where(second > 0, second, by.counts))
        uneven = ratio(np.ones(1), by.kish(self.values**2)).max(1) - 1 / by.counts
        return scaled(student(np.clip(2 / np.maximum(uneven, 1e-12), 2, np.maximum(groups - d, 2))), self.variance)

    def added(self, weight: Array) -> "Changes":
        """For one (K,) weighted sum of the estimates, which may share groups."""
        numbers, group = np.unique(self.group, return_inverse=True)
        values, twice = sum_by(group, scaled(weight[self.owner], self.values)), scaled(weight**2, self.twice).sum(0)
        # Where tasks' changes cancel, what each counted twice may exceed what is left.
        most = (values[numbers % 2 == 1] ** 2).sum(0) / np.maximum(np.diag(twice), 1e-300)
        return Changes(np.zeros(len(numbers), dtype=int), numbers, values, twice[None] * min(most.min(), 1))


@dataclass(frozen=True)
class Leverage:
    """What the fit takes from each row's residual."""

    effect: Array  # (N, d, d), the row's share of the Hessian
    spent: Array | None = None  # (N,), its leverage on levels
    lever: Array | None = None  # (N, d), weighted and in units that do not matter; given with `spent`

    def of(self, group: Array) -> Array:
        """Each group's, along its lever. A level takes from a group only as far as its rows pull the same way."""
        share = sum_by(group, self.effect)
        found = ratio(trace(share @ share), trace(share))
        if self.spent is not None and self.lever is not None:
            together = (sum_by(group, self.lever) ** 2).sum(1)
            apart = np.bincount(group, np.linalg.norm(self.lever, axis=1)) ** 2
            found = found + np.bincount(group, self.spent) * ratio(together, apart, 1)
        return np.clip(found, 0, 1)


def changes_by_group(scores: Scores, owner: Array, influence: Array, leverage: Leverage | None = None) -> Changes:
    """From the (N, d) influence of each row on the estimate `owner` (N,). With `leverage` this is HC2, or CR2."""

    def by(codes: Array, corrected: bool = True) -> tuple[Array, Array, Array]:
        keys, group = np.unique(owner * (span := codes.max() + 1) + codes, return_inverse=True)
        sums = sum_by(group, influence)
        if leverage is not None and corrected:
            taken = leverage.of(group)
            sums = scaled(ratio(taken <= MOST_LEVERAGE, np.sqrt(1 - taken)), sums)
        return keys // span, keys % span, sums

    owners, numbers, first = by(scores.unit)
    count, d = owners[-1] + 1, influence.shape[1]
    if SECOND not in scores.links:
        return Changes(owners, 2 * numbers, first, np.zeros((count, d, d)))
    other = scores.links[SECOND]
    (more, others, second), (whose, _, both) = by(other), by(scores.unit * (other.max() + 1) + other, False)
    order = np.argsort(np.append(owners, more), kind="stable")
    parts = np.append(owners, more), np.append(2 * numbers, 2 * others + 1), np.vstack([first, second])
    whole = Changes(parts[0][order], parts[1][order], parts[2][order], np.zeros((count, d, d)))
    # The difference can be too small or negative by chance. It is then only taken as far as either way alone allows.
    twice, alone = sum_by(whose, outer(both, both)), np.array([sum_by(owners, first**2), sum_by(more, second**2)])
    size, part = np.sqrt(alone.max(0) + (alone.max(0) == 0)), np.zeros(count)
    room = np.minimum((alone.min(0) / np.maximum(diagonal(twice), 1e-300)).min(1), 1)
    for tried in (room, np.ones(count))[: 1 + (leverage is None)]:
        positive = np.linalg.eigvalsh((whole.variance - scaled(tried, twice)) / outer(size, size))[:, 0] > 0
        part = np.where(positive, tried, part)
    return replace(whole, twice=scaled(part, twice))


def student(df: Array | float) -> Array:
    """The factor on a variance that makes a normal 95% interval as long as Student's."""
    return (stdtrit(df, 0.975) / ndtri(0.975)) ** 2
