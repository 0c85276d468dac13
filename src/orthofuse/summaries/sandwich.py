"""Variances from rows that are dependent in one way or two, or from a survey's strata or replicate weights.

Small samples get Bell and McCaffrey's CR2, or HC2 without groups.
With the hat matrix U U' and a group's M = U_g' U_g, its residuals are multiplied by
(I - U_g U_g')^(-1/2) = I + U_g f(M) U_g', where f(x) = ((1 - x)^(-1/2) - 1) / x. So no matrix is larger than M.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from orthofuse.arrays import (
    DIGITS,
    ROUNDING,
    Array,
    ByTask,
    diagonal,
    outer,
    ratio,
    renumber,
    scaled,
    sum_by,
    times,
    trace,
)
from orthofuse.nuisance.task import Links


@dataclass(frozen=True)
class Influences:
    """How each of K estimates is moved by each group of its rows."""

    owner: Array  # (G,) which estimate, in rising order
    group: Array  # (G,) even numbers for the units, and odd ones for a second way of grouping
    values: Array  # (G, d)
    twice: Array  # (K, d, d), the variance that both ways count

    @cached_property
    def by(self) -> ByTask:
        return ByTask(np.bincount(self.owner))

    @cached_property
    def variance(self) -> Array:
        """(K, d, d); Cameron, Gelbach and Miller's, for two ways."""
        return self.by.sum(outer(self.values, self.values)) - self.twice

    def scaled(self, factor: Array) -> Self:
        """With each of the K variances times its factor."""
        return replace(self, values=scaled(np.sqrt(factor)[self.owner], self.values), twice=scaled(factor, self.twice))

    def summed(self) -> tuple[Array, Array]:
        """The variance (d,) of the sum of estimates that share groups, and Pan and Wall's degrees of freedom."""
        numbers, group = np.unique(self.group, return_inverse=True)
        squares, second = sum_by(group, self.values) ** 2, numbers % 2 == 1
        # Where tasks' changes cancel, what each counted twice may exceed what is left.
        variance = squares.sum(0) - np.minimum(diagonal(self.twice).sum(0), squares[second].sum(0))
        groups = min((~second).sum(), second.sum() or len(second))
        return variance, np.clip(ratio(2 * squares.sum(0) ** 2, len(squares) * squares.var(0)), 1, max(groups - 1, 1))


@dataclass(frozen=True)
class Hat:
    """What the fit takes from the residuals e, for an estimate whose error is l' e. Each is a sum over rows."""

    leverage: Array  # (N, p, p), U'U
    riesz: Array  # (N, p, d), U'l
    residual: Array  # (N, p), U'e

    def correction(self, group: Array) -> Array:
        """What CR2 adds to each group's change, as (G, d)."""
        bent = times(bending(sum_by(group, self.leverage)), sum_by(group, self.residual))
        return (sum_by(group, self.riesz) * bent[..., None]).sum(1)

    def degrees_of_freedom(self, group: Array, by: ByTask, squares: Array, fitted: Array) -> tuple[Array, Array]:
        """Bell and McCaffrey's (m, d), and the share of each variance that residuals can show at all.

        `squares` (G, d) is each group's l'l. In tasks that `fitted` (m,) does not mark, residuals are held out.
        """
        leverage, riesz = sum_by(group, self.leverage), scaled(fitted[by.task], sum_by(group, self.riesz))
        bent = bending(leverage) @ riesz
        taken = riesz + leverage @ bent
        whole, lost = squares + (bent * (riesz + taken)).sum(1), (taken**2).sum(1)
        across = (by.sum(taken[:, :, None] * taken[:, None]) ** 2).sum((1, 2))
        seen = ratio(by.sum(whole - lost), total := by.sum(squares)).round(DIGITS)
        return ratio((seen * total) ** 2, by.sum(whole**2 - 2 * whole * lost) + across), seen


def bending(leverage: Array) -> Array:
    """The f above, of (G, p, p). A direction that the fit has used up is left out, as in Pustejovsky and Tipton."""

    def of(x: Array) -> Array:
        root = np.sqrt(np.maximum(1 - x, 0))
        return np.where(1 - x > ROUNDING, ratio(np.ones(1), root * (1 + root)), -1 / np.maximum(x, 1))

    # Each may have one direction only, as a single row has.
    if np.allclose((leverage**2).sum((1, 2)), trace(leverage) ** 2, ROUNDING, 0):
        return scaled(of(trace(leverage)), np.eye(leverage.shape[1])[None])
    values, axes = np.linalg.eigh(leverage)
    return axes * of(values)[:, None] @ axes.transpose(0, 2, 1)


def influences_by_group(
    unit: Array, links: Links, owner: Array, influence: Array, hat: Hat | None = None
) -> Influences:
    """From the (N, d) influence of each row on the estimate `owner` (N,). With a `hat` this is CR2."""

    def by(codes: Array, hat: Hat | None) -> tuple[Array, Array, Array]:
        keys, group = np.unique(owner * (span := codes.max() + 1) + codes, return_inverse=True)
        return keys // span, keys % span, sum_by(group, influence) + (hat.correction(group) if hat else 0)

    owners, numbers, first = by(unit, hat)
    count, d = owners[-1] + 1, influence.shape[1]
    if links.stratum is not None:
        return _within_strata(unit, links.stratum, owners, numbers, first)
    if (other := links.second) is None:
        return Influences(owners, 2 * numbers, first, np.zeros((count, d, d)))
    (more, others, second), (whose, _, both) = by(other, hat), by(unit * (other.max() + 1) + other, None)
    order = np.argsort(np.append(owners, more), kind="stable")
    parts = np.append(owners, more), np.append(2 * numbers, 2 * others + 1), np.vstack([first, second])
    whole = Influences(parts[0][order], parts[1][order], parts[2][order], np.zeros((count, d, d)))
    # The difference can be too small or negative by chance. It is then only taken as far as either way alone allows.
    twice, alone = sum_by(whose, outer(both, both)), np.array([sum_by(owners, first**2), sum_by(more, second**2)])
    size, part = np.sqrt(alone.max(0) + (alone.max(0) == 0)), np.zeros(count)
    room = np.minimum(ratio(alone.min(0), diagonal(twice)).min(1), 1)
    for tried in (room, np.ones(count))[: 1 + (hat is None)]:
        positive = np.linalg.eigvalsh((whole.variance - scaled(tried, twice)) / outer(size, size))[:, 0] > 0
        part = np.where(positive, tried, part)
    return replace(whole, twice=scaled(part, twice))


def _within_strata(row_unit: Array, row_stratum: Array, owner: Array, unit: Array, values: Array) -> Influences:
    """Binder's variance: each unit's change less its stratum's mean, times the root of n / (n - 1).

    A unit that has no rows in a task counts with a change of zero. A stratum's only unit is left as it is.
    """
    units, first = np.unique(row_unit, return_index=True)
    stratum, at, d = renumber(row_stratum[first]), np.searchsorted(units, unit), values.shape[1]
    size, count = np.bincount(stratum), owner[-1] + 1
    root, share = np.sqrt(size / np.maximum(size - 1, 1)), (size > 1) / size
    values = scaled(root[stratum[at]], values)
    cells, cell = np.unique(owner * len(size) + stratum[at], return_inverse=True)
    whose, which, totals = cells // len(size), cells % len(size), sum_by(cell, values)
    if len(unit) == len(units):  # no unit lies in two tasks, so the zeros need not be written out
        return Influences(owner, 2 * unit, values, sum_by(whose, scaled(share[which], outer(totals, totals))))
    whole = np.zeros((count, len(size), d))
    whole[whose, which] = scaled(share[which], totals)
    whole = -whole[:, stratum]
    whole[owner, at] += values
    owner, unit = np.repeat(np.arange(count), len(units)), np.tile(units, count)
    return Influences(owner, 2 * unit, whole.reshape(-1, d), np.zeros((count, d, d)))


def replicate_sums(by: ByTask, ratios: Array, gradients: Array, hessians: Array) -> tuple[Array, Array]:
    """Under each replicate, the change in each task's gradient (m, R, d), and its Hessian (m, R, d, d)."""
    gradient = np.array([(ratios[rows].T - 1) @ gradients[rows] for rows in by.slices])
    return gradient, np.array([np.tensordot(ratios[rows].T, hessians[rows], 1) for rows in by.slices])


def replicate_influences(gradient: Array, hessian: Array, scale: float) -> tuple[Influences, Array]:
    """How each of K estimates changes under each replicate, times the root of the survey's scale.

    It is one Newton step, which for a quadratic loss is the replicate's own estimate. The second array (K, R) marks
    the replicates that leave an estimate no rows. The nuisances are held fixed, since the score is orthogonal.
    """
    d, empty = gradient.shape[2], np.linalg.slogdet(hessian)[0] <= 0
    changes = np.linalg.solve(np.where(empty[..., None, None], np.eye(d), hessian), gradient[..., None]).reshape(-1, d)
    owner, replicate = np.indices(empty.shape).reshape(2, -1)
    changes = scaled(~empty.ravel() * np.sqrt(scale), changes)
    return Influences(owner, 2 * replicate, changes, np.zeros((len(empty), d, d))), empty
