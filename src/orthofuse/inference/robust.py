"""Tasks' and clusters' effects from the posterior of `mixture`, which the choice of clusters does not bias."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri, softmax

from orthofuse.arrays import (
    CELLS_AT_ONCE,
    DIGITS,
    MOST_STEPS,
    ROUNDING,
    TINY,
    Array,
    cholesky,
    diagonal,
    inverse,
    log_det,
    scaled,
    times,
)
from orthofuse.fusion.partition import Candidate, candidates
from orthofuse.inference.estimates import Estimates, student
from orthofuse.inference.joint import Noise
from orthofuse.inference.mixture import CHAINS, SPARE_COMPONENTS, SWEEPS, sample
from orthofuse.inference.nesting import Nested

# Effects that differ by under a third of a standard error hide in the noise of hundreds of tasks, so no interval is
# narrower than that share of the unpooled one.
LEAST_DEVIATION = 1 / 3
MOST_TASKS_IN_CHAINS = 3200  # a limit on the work, which bears on the Monte Carlo error only


@dataclass(frozen=True)
class Interval:
    estimate: Array  # (m, d) or (K, d)
    low: Array
    high: Array


@dataclass(frozen=True)
class Robust:
    tasks: Interval
    clusters: Interval  # for the plain average of the members' effects
    nearest: sparse.csr_array  # (m, K): the chance that each cluster's estimate is the nearest to a task's effect
    all_nearest: float  # the chance that for every task this is its own cluster's
    draws: Array  # (d, S, m), of the tasks' true effects
    population: list[tuple[Array, Array]]  # with nests, for each term: draws of the mean and the deviation of all tasks


def robust(
    own: Estimates, start: Array, centres: Array, label: Array, level: float, traits: Array | None = None
) -> Robust:
    """The chains begin at the partition `start`. The clusters to be described are `label`, with estimates `centres`.

    With standardised `traits` (m, k), each task is shrunk towards tasks like it.
    Shared shocks cannot be told from effects, so the chains take them as part of these, and their variance is added.
    """
    values, variance, size, widened = own.values, own.separate, own.size, own.widened
    if own.shift is not None and own.gain is not None:
        values, variance = values + own.shift[:, None], scaled(own.gain, variance)
    origin, unit = _natural_units(values, variance)
    back, m, ones = np.linalg.inv(unit), len(values), np.ones(len(values))
    natural = (values - origin) @ back.T
    # Random numbers are drawn in an order that the data set, so that the order of the tasks changes nothing.
    order = np.lexsort([size.round(DIGITS), *natural.round(DIGITS).T])
    values, variance, natural, label = values[order], variance[order], natural[order], label[order]
    noise = Noise(widened.separate[order], widened.loadings[order])
    traits = np.empty((m, 0)) if traits is None else traits[order]
    first_seen = np.unique(start[order], return_index=True)[1]
    start = np.argsort(np.argsort(first_seen))[start[order]]
    chains = int(np.clip(MOST_TASKS_IN_CHAINS // m, 2, CHAINS))

    rng, centres = np.random.default_rng(1), (centres - origin) @ back.T
    means, variances, found, exact, log_ratio = [], [], [], [], []
    nests, population = None, []
    if own.nests is not None:
        design, terms = np.column_stack([ones, traits]), (term.take(order) for term in own.terms())
        drawn = [Nested(term, design).draws(SWEEPS * chains, rng) for term in terms]
        nests = np.stack([effects for *_, effects in drawn], 2).reshape(SWEEPS, chains, m, -1) @ back.T
        population = [(mean, np.linalg.norm(deviations, axis=1)) for deviations, mean, _ in drawn]
        left = natural - nests.mean((0, 1)) - traits @ np.linalg.lstsq(traits, natural - nests.mean((0, 1)))[0]
        start = starting_partition(candidates(left @ unit.T, inverse(noise.separate)), len(drawn))
    variance, size = back @ variance @ back.T, size[order] / np.median(size)
    for draws in sample(natural, variance, own.df[order], size, start, chains, traits, nests):
        effects = draws.mean + times(cholesky(draws.variance), rng.standard_normal(draws.mean.shape))
        if noise.loadings.size:
            effects += np.moveaxis(back @ noise.loadings @ rng.standard_normal((noise.loadings.shape[2], chains)), 2, 0)
        found.append(effects)
        exact.append(draws.exact @ unit.T + origin)
        log_ratio.append(draws.log_ratio)
        means.append(draws.mean @ unit.T + origin)
        variances.append(np.einsum("ij,...jk,ik->...i", unit, draws.variance, unit))
    mean, spread = np.concatenate(means), np.concatenate(variances)
    # Variances that follow the estimates bias their weighted mean, so it is benchmarked to that by steady weights, as
    # in You and Rao's pseudo-EBLUP. Where variances are known, the two agree.
    precision = np.column_stack([1 / term.steady for term in own.terms()])[order]
    sweeps, weight = np.concatenate([mean, *exact]), _truncated(np.append(np.zeros(len(mean)), log_ratio))
    bias = np.average(np.tensordot(weight, sweeps, 1) - values, 0, precision)
    mean, sweeps = mean - bias, sweeps - bias
    nearest = _nearest(np.concatenate(found) - back @ bias, centres)
    tasks = _averages(mean, spread, noise, order, level)
    estimate = _centres(sweeps, np.concatenate([spread, 0 * spread]), weight, precision)[np.argsort(order)]
    tasks = replace(tasks, estimate=np.clip(estimate, tasks.low, tasks.high))
    total = diagonal(own.sandwich).sum(0) * student(np.array([term.df_of(ones) for term in own.terms()]))
    clusters = _averages(mean, spread, noise, label, level, (own.values.sum(0), total))
    tasks = clusters if m == 1 else tasks  # a lone task has none to borrow from, and the prior must not stand in
    places = np.tile(order, len(nearest)), nearest.ravel()
    chances = sparse.csr_array((np.ones(nearest.size), places), (m, len(centres))) / len(nearest)
    effects = _draws(rng, mean, spread, noise)[..., np.argsort(order)]
    return Robust(tasks, clusters, chances, float((nearest == label).all(1).mean()), effects, population)


def _truncated(log_weight: Array) -> Array:
    """Ionides's truncated importance weights, without which one lucky sweep can outweigh all the others."""
    weight = np.minimum(softmax(log_weight), 1 / np.sqrt(len(log_weight)))
    return weight / weight.sum()


def _centres(sweeps: Array, scatter: Array, weight: Array, precision: Array) -> Array:
    """Each task's (m, d) estimate from (S, m, d) sweeps: the Bayes rule for a smooth, relative form of Huber's loss.

    It is their mean where they lie within the error of the tasks that carry the weight, and their median beyond. The
    loss is over that error's square plus `scatter`, the variance that a sweep gives the task about its centre.
    So it takes strong evidence to move a noisy task far from the rest. The sweeps include those with no deviations at
    all, which an interval cannot count on.
    """
    variances = 1 / precision.mean(0)
    terms = zip(sweeps.T, np.sqrt(variances), weight / (scatter + variances).T, strict=True)
    return np.column_stack([_quantile(each, error, 0.5, weights) for each, error, weights in terms])


def _nearest(effects: Array, centres: Array) -> Array:
    """The position of the nearest of (K, d) centres to each of (..., d) effects."""
    if centres.shape[1] > 1:
        return KDTree(centres).query(effects)[1]
    rising = np.argsort(centres[:, 0])
    return rising[np.searchsorted((centres[rising[1:], 0] + centres[rising[:-1], 0]) / 2, effects[..., 0])]


def _draws(rng: np.random.Generator, mean: Array, spread: Array, noise: Noise) -> Array:
    """Effects (d, S, m), with the shocks."""
    effects = mean + np.sqrt(spread) * rng.standard_normal(mean.shape)
    shocks = noise.loadings @ rng.standard_normal((noise.loadings.shape[2], len(mean)))
    return effects.transpose(2, 0, 1) + shocks.transpose(1, 2, 0)


def starting_partition(options: list[Candidate], d: int) -> Array:
    """The best of those whose components the chains have room for."""
    affordable = [
        option for option in options if (option.size + SPARE_COMPONENTS) * len(option.label) * d <= CELLS_AT_ONCE
    ]
    return min(affordable or options[:1], key=lambda option: option.criterion).label


def _natural_units(values: Array, variance: Array) -> tuple[Array, Array]:
    """The median (d,), and axes (d, d) as long as a typical standard error along which the estimates scatter apart."""
    size = np.exp(log_det(variance) / values.shape[1])
    root, origin = np.linalg.cholesky((variance / size[:, None, None]).mean(0) * np.median(size)), np.median(values, 0)
    natural = np.linalg.solve(root, (values - origin).T).T
    axes = np.linalg.eigh(natural.T @ natural)[1]
    return origin, root @ axes * np.where(((natural @ axes) ** 3).sum(0) < 0, -1, 1)


def _averages(
    mean: Array, spread: Array, noise: Noise, sets: Array, level: float, whole: tuple[Array, Array] | None = None
) -> Interval:
    """The average effect in each of the (m,) `sets`, from each sweep's (S, m, d) means and variances.

    Given the (d,) sum of all estimates and its variance, sweeps are benchmarked to that `whole`, as small-area
    estimates are: the sum needs no model. What a sweep makes of it instead is handed back to the sets in proportion to
    their variances, which removes any bias that weighting by precision brought in.
    """
    count, even = np.bincount(sets), np.ones(len(mean))
    member = sparse.csr_array((np.ones(len(sets)), (sets, np.arange(len(sets)))))
    limits = np.empty((3, len(count), mean.shape[2]))
    for term, variances in enumerate(diagonal(noise.separate).T):
        share = (member @ variances / variances.sum())[:, None]
        total, variance = member @ mean[..., term].T, member @ spread[..., term].T
        if whole is not None:
            total += share * (whole[0][term] - total.sum(0))
            variance = (1 - 2 * share) * variance + share**2 * (variance.sum(0) + whole[1][term])
        variance = np.maximum(variance, LEAST_DEVIATION**2 * share * variances.sum())
        variance += ((member @ noise.loadings[:, term]) ** 2).sum(1, keepdims=True)
        tails = [_quantile(total, np.sqrt(variance), (1 + side * level) / 2, even) for side in (-1, 1)]
        limits[..., term] = np.stack([total.mean(1), *tails]) / count
    return Interval(*limits)


def _quantile(mean: Array, deviation: Array, chance: float, weight: Array) -> Array:
    """Of each row's mixture of normals, by Newton steps on the probit scale, where a normal is a line."""
    target, deviation = ndtri(chance), np.broadcast_to(deviation, mean.shape)
    each, weight = mean + target * deviation, np.broadcast_to(weight / weight.sum(-1, keepdims=True), mean.shape)
    ends, found = np.stack([each.min(1), each.max(1)]), np.vecdot(each, weight)
    rows, close = np.arange(len(mean)), np.sqrt(ROUNDING) * np.vecdot(deviation, weight)
    for _ in range(MOST_STEPS):
        at, scale, share = found[rows], deviation[rows], weight[rows]
        z = (at[:, None] - mean[rows]) / scale
        reached = ndtri(np.clip(np.vecdot(ndtr(z), share), TINY, 1 - ROUNDING))
        ends[(reached > target).astype(int), rows] = at
        slope = np.vecdot(np.exp((reached[:, None] ** 2 - z**2) / 2) / scale, share)
        with np.errstate(over="ignore"):  # between two distant parts of a mixture
            moved = at + (target - reached) / (slope + TINY)
        found[rows] = np.where((ends[0, rows] <= moved) & (moved <= ends[1, rows]), moved, ends[:, rows].mean(0))
        if not len(rows := rows[np.abs(found[rows] - at) > close[rows]]):
            break
    return found
