"""Draws new values for a column that keep its spread within each task, and its dependence in groups and periods."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import ndtr, ndtri

from orthofuse.arrays import Array, label_means, members, renumber

MOST_PERSISTENCE = 0.98


@dataclass(frozen=True)
class Dependence:
    task: Array  # (n,)
    groups: list[Array]  # (n,) codes for each way of grouping
    period: Array | None  # (n,) ranks

    def within_tasks(self, codes: Array) -> Array:
        return renumber(self.task * (codes.max() + 1) + codes)

    def constant_in(self, values: Array) -> list[Array]:
        """The cells of several rows, a task's groups or its periods, within which these (n,) values do not vary."""
        cells = [self.within_tasks(codes) for codes in (*self.groups, self.period) if codes is not None]
        return [
            cell for cell in cells if len(cell) > cell.max() + 1 == pd.MultiIndex.from_arrays([cell, values]).nunique()
        ]


@dataclass(frozen=True)
class Part:
    """Noise that rows with one code share. With a persistence, each code has a series over the periods."""

    variance: float
    codes: Array
    persistence: float | None = None


class Copula:
    """Gaussian, with a part for each way in which rows may be dependent, fitted to the values' normal scores."""

    def __init__(self, values: Array, dependence: Dependence) -> None:
        task, self._dependence = dependence.task, dependence
        self._count = np.bincount(task)[task]
        self._start, self._rising = np.searchsorted(np.sort(task), task), np.lexsort((values, task))
        scores = ndtri((_ranks(values, task) + 0.5) / self._count)
        scores = scores - label_means(task, scores[:, None])[:, 0]
        self._parts = _parts(scores / (scores.std() or 1), dependence)
        self._constant = dependence.constant_in(values)

    def _normal(self, rng: Generator) -> Array:
        total, period = np.zeros(len(self._count)), self._dependence.period
        for part in self._parts:
            if part.persistence is None or period is None:
                total += np.sqrt(part.variance) * rng.standard_normal(part.codes.max() + 1)[part.codes]
                continue
            state = rng.standard_normal(part.codes.max() + 1)
            for rows in members(period):
                state = part.persistence * state + np.sqrt(1 - part.persistence**2) * rng.standard_normal(len(state))
                total[rows] += np.sqrt(part.variance) * state[part.codes[rows]]
        for cell in self._constant:
            total = total[np.unique(cell, return_index=True)[1]][cell]
        return total

    def uniform(self, rng: Generator) -> Array:
        return ndtr(self._normal(rng))

    def shuffled(self, rng: Generator) -> Array:
        """For each row, the row of its task whose value it takes. Each is taken about once."""
        return self._rising[self._start + _ranks(self._normal(rng), self._dependence.task).astype(int)]

    def resampled(self, rng: Generator) -> Array:
        """The same, with replacement."""
        return self._rising[self._start + np.minimum(self.uniform(rng) * self._count, self._count - 1).astype(int)]


def _ranks(values: Array, task: Array) -> Array:
    """From 0 within each task, with ties at their middle."""
    return pd.Series(values).groupby(task).rank().to_numpy() - 1


def _parts(scores: Array, dependence: Dependence) -> list[Part]:
    """By the mean product of the pairs of rows that share each thing. Their variances add to 1."""

    def pairs(codes: Array) -> Array:
        count = np.bincount(codes)
        return np.array([(np.bincount(codes, scores) ** 2).sum() - scores @ scores, count @ (count - 1)])

    def across_and_within(codes: Array) -> tuple[float, float]:
        inside = pairs(dependence.within_tasks(codes))
        across, within = (max(total / max(count, 1), 0.0) for total, count in (pairs(codes) - inside, inside))
        return across, max(within - across, 0.0)

    parts, rest = list[Part](), Part(0.0, np.arange(len(scores)))
    for codes in dependence.groups:
        parts += map(Part, across_and_within(codes), (codes, dependence.within_tasks(codes)))
    if (period := dependence.period) is not None:
        (across, within), everyone = across_and_within(period), np.zeros(len(scores), dtype=int)
        series = dependence.within_tasks(dependence.groups[0]) if dependence.groups else dependence.task
        own = scores - label_means(period, scores[:, None])[:, 0] * (across > 0)
        own = own - label_means(series, own[:, None])[:, 0]
        parts.append(Part(across, everyone, _persistence(scores, everyone, period)))
        parts.append(Part(within, dependence.task, _persistence(own, dependence.task, period)))
        if len(np.unique(series * (period.max() + 1) + period)) == len(series):
            rest = Part(0.0, series, _persistence(own, series, period))
    total = max(sum(part.variance for part in parts), 1e-12)
    parts.append(Part(max(1 - total, 0.0), rest.codes, rest.persistence))
    return [Part(part.variance / max(total, 1), part.codes, part.persistence) for part in parts if part.variance]


def _persistence(values: Array, series: Array, period: Array) -> float:
    """The correlation of a series' means in consecutive periods."""
    cells, cell = np.unique(series * (period.max() + 2) + period, return_inverse=True)
    means, adjacent = np.bincount(cell, values) / np.bincount(cell), np.diff(cells) == 1
    if not adjacent.any() or not means.any():
        return 0.0
    return float(np.clip((means[1:] * means[:-1])[adjacent].mean() / np.mean(means**2), 0, MOST_PERSISTENCE))
