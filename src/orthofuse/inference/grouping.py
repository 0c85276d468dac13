"""Variances from rows that are dependent in one way or two."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from orthofuse.arrays import Array, kish, renumber, sum_by
from orthofuse.inference.scores import SECOND, Scores

MOST_LEVERAGE = 0.8  # beyond this one unit decides the estimate, and the jackknife's factor is only noise


@dataclass(frozen=True)
class Changes:
    """How an estimate would change without each group of rows."""

    group: Array  # (U,) even numbers for the units, and odd ones for a second way of grouping
    values: Array  # (U, d)
    twice: Array  # (d, d), the variance that both ways count

    @property
    def variance(self) -> Array:
        """Cameron, Gelbach and Miller's, for two ways."""
        return self.values.T @ self.values - self.twice

    @property
    def widened(self) -> Array:
        """The variance, for Satterthwaite's degrees of freedom in the most uneven term."""
        d, second = self.values.shape[1], int((self.group % 2).sum())
        groups = min(len(self.group) - second, second or len(self.group))
        uneven = max((1 / kish(term**2) for term in self.values.T if term.any()), default=1) - 1 / len(self.group)
        return self.variance * student(np.clip(2 / max(uneven, 1e-12), 2, max(groups - d, 2)))


def changes_by_group(tasks: list[Scores], influence: Array, leverage: Array | None = None) -> Changes:
    """From the (N, d) influence of the tasks' rows. With their `leverage` this is the jackknife, HC3 or CR3."""

    def by(codes: Array, corrected: bool = True) -> tuple[Array, Array]:
        numbers, group = np.unique(codes, return_inverse=True)
        if leverage is None or not corrected:
            return numbers, sum_by(group, influence)
        others = 1 - np.clip(np.bincount(group, leverage), 0, MOST_LEVERAGE)
        return numbers, sum_by(group, influence) / others[:, None]

    unit, d = np.concatenate([task.unit for task in tasks]), influence.shape[1]
    numbers, first = by(unit)
    if SECOND not in tasks[0].links:
        return Changes(2 * numbers, first, np.zeros((d, d)))
    other = np.concatenate([task.links[SECOND] for task in tasks])
    (others, second), both = by(other), by(renumber(unit) * (other.max() + 1) + other, False)[1]
    found = Changes(np.append(2 * numbers, 2 * others + 1), np.vstack([first, second]), both.T @ both)
    # The difference can be too small or negative by chance. It is then only taken as far as either way alone allows.
    alone = np.maximum((first**2).sum(0), (second**2).sum(0))
    size = np.sqrt(alone + (alone == 0))
    if np.linalg.eigvalsh(found.variance / np.outer(size, size))[0] > 0 and leverage is None:
        return found
    room = np.minimum((first**2).sum(0), (second**2).sum(0)) / np.maximum(np.diag(found.twice), 1e-300)
    for part in (min(room.min(), 1), 0):
        found = Changes(found.group, found.values, part * found.twice)
        if np.linalg.eigvalsh(found.variance / np.outer(size, size))[0] > 0:
            break
    return found


def added(parts: list[Changes]) -> Changes:
    """For the sum of several estimates, which may share groups."""
    numbers, group = np.unique(np.concatenate([part.group for part in parts]), return_inverse=True)
    values, twice = sum_by(group, np.vstack([part.values for part in parts])), np.sum([p.twice for p in parts], 0)
    # Where tasks' changes cancel, what each counted twice may exceed what is left.
    most = (values[numbers % 2 == 1] ** 2).sum(0) / np.maximum(np.diag(twice), 1e-300)
    return Changes(numbers, values, twice * min(most.min(), 1))


def student(df: Array | float) -> Array:
    """The factor on a variance that makes a normal 95% interval as long as Student's."""
    return (stdtrit(df, 0.975) / ndtri(0.975)) ** 2
