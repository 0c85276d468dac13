"""Averages over accounts of how the tasks' effects are spread, for estimates that allow for wrong or absent clusters.

An account says that effects come from K normal components with a common spread: none for exact clusters, and K = 1
with some spread for no clusters at all. Each is fitted by EM and weighted by its Cheeseman-Stutz evidence. Nothing is
sampled, so the answer depends on no seed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from orthofuse.arrays import Array, inverse, log_det, pool, quadratic, times

APART = 5.0  # standard errors between centres, from which components count as distinct clusters
EXACT_IF_APART, EXACT_OTHERWISE = 0.48, 0.05  # prior probability that components have no spread
EACH_FURTHER_COMPONENT = 0.3  # prior odds
STRAYS = 0.1  # prior count of tasks that belong to no component
GRID = 7


@dataclass(frozen=True)
class Estimates:
    """Estimates in units of a typical standard error, about their median, with the prior on a component's centre."""

    values: Array  # (m, d)
    variance: Array  # (m, d, d)
    reach: Array  # (d, d)
    origin: Array  # (d,)
    unit: Array  # (d, d): original = origin + unit @ value


@dataclass(frozen=True)
class Account:
    spread: Array  # (d, d) covariance of effects within a component
    share: Array  # (m, K) probability of each task being in each component
    log_weight: float

    @property
    def exact(self) -> bool:
        return not self.spread.any()


def standardise(values: Array, variance: Array) -> Estimates:
    d = values.shape[1]
    size = np.exp(log_det(variance) / d)
    unit = np.linalg.cholesky((variance / size[:, None, None]).mean(0) * np.median(size))
    back, origin = np.linalg.inv(unit), np.median(values, 0)
    scaled = (values - origin) @ back.T
    scatter = scaled.T @ scaled / len(scaled) + np.eye(d)
    reach = scatter * max(1.0, quadratic(inverse(scatter), scaled).max())
    return Estimates(scaled, back @ variance @ back.T, reach, origin, unit)


def least_gap(values: Array, variance: Array, label: Array) -> float:
    """The smallest distance between two clusters' centres, in the standard errors of their typical members."""
    total, centres = pool(inverse(variance), values, label)
    typical = inverse(total / np.bincount(label)[:, None, None])
    gaps = (
        quadratic(inverse((typical[:k] + typical[k]) / 2), centres[:k] - centres[k]).min()
        for k in range(1, len(centres))
    )
    return float(np.sqrt(min(gaps, default=np.inf)))


def accounts(data: Estimates, label: Array) -> list[Account]:
    """The accounts that start from one partition: the exact one first, then a grid of spreads."""
    m, size = len(label), int(label.max()) + 1
    shape = _shape_of_spread(data, label)
    share, best, error = _likeliest_spread(data, np.eye(size)[label], shape)
    # log(1 + spread) has about the same standard error everywhere, so the grid is even in it.
    middle, half = np.log1p(best), 3.5 * max(error / (1 + best), np.sqrt(2 / m)) * np.sqrt(m / max(m - size, 1))
    edges = np.linspace(max(middle - half, 0), middle + min(half, 8), GRID + 1)
    spreads = np.concatenate([[0], np.expm1((edges[1:] + edges[:-1]) / 2)])[:, None, None] * shape
    if size == 1:  # half-Cauchy on the deviation, which leaves room for tasks that barely differ
        mass = np.diff(np.arctan(np.sqrt(np.expm1(edges) / (data.values.var(0).mean() + 1)))) * 2 / np.pi
    else:  # clusters that have a spread at all are given one that would matter
        mass = np.diff(1 - 1 / (1 + np.expm1(edges) ** 2))
    distinct = size > 1 and least_gap(data.values, data.variance, label) >= APART
    exact = EXACT_IF_APART if distinct else EXACT_OTHERWISE
    prior = np.log(np.concatenate([[exact], (1 - exact) * mass])) + (size - 1) * np.log(EACH_FURTHER_COMPONENT)

    precision = inverse(data.variance + spreads[:, None])
    shares, last = np.stack([np.eye(size)[label]] + [share] * GRID), np.full(GRID + 1, -np.inf)
    for _ in range(15):
        shares, likelihood, centres, total = _em_step(data, precision, shares)
        if np.abs(likelihood - last).max() < 0.02 or size == 1:
            break
        last = likelihood
    count = shares.sum(1)
    labels = (
        gammaln(size) + gammaln(size + 1) - gammaln(m + size) + (gammaln(count + 1) - xlogy(count, count / m)).sum(1)
    )
    places = -0.5 * (log_det(total) + log_det(data.reach) + quadratic(inverse(data.reach), centres)).sum(1)
    weights = prior + likelihood + labels + places
    return [Account(*parts) for parts in zip(spreads, shares, weights.tolist(), strict=True)]


def _shape_of_spread(data: Estimates, label: Array) -> Array:
    """For vector effects, the directions in which tasks stray from their centres by more than noise."""
    m, d = data.values.shape
    if d == 1:
        return np.ones((1, 1))
    offset = data.values - pool(inverse(data.variance), data.values, label)[1][label]
    excess, axes = np.linalg.eigh(offset.T @ offset / m - data.variance.mean(0))
    excess = np.maximum(excess, 0) + 2 * np.sqrt(2 / m)
    return axes * (excess / excess.mean()) @ axes.T


def component_totals(data: Estimates, precision: Array, share: Array) -> tuple[Array, Array]:
    """Each component's posterior precision (..., K, d, d), and that times its posterior mean (..., K, d)."""
    d, across = data.values.shape[1], np.swapaxes(share, -1, -2)
    total = across @ precision.reshape(*precision.shape[:-2], d * d)
    return total.reshape(*total.shape[:-1], d, d) + inverse(data.reach), across @ times(precision, data.values)


def _em_step(data: Estimates, precision: Array, share: Array) -> tuple[Array, Array, Array, Array]:
    """One step for a stack of spreads: precision (T, m, d, d) and share (T, m, K)."""
    total, moment = component_totals(data, precision, share)
    centres = times(inverse(total), moment)
    # Components lead the tasks here, because NumPy reduces slowly along a short last axis.
    score = -0.5 * quadratic(precision[:, None], data.values - centres[:, :, None])
    score += np.log(share.mean(1) + 1e-300)[:, :, None]
    top = score.max(1, keepdims=True)
    density = np.exp(score - top)
    whole = density.sum(1, keepdims=True)
    likelihood = (np.log(whole) + top).sum((1, 2)) + 0.5 * log_det(precision).sum(1)
    return np.swapaxes(density / whole, 1, 2), likelihood, centres, total


def _likeliest_spread(data: Estimates, share: Array, shape: Array) -> tuple[Array, float, float]:
    """EM with Fisher scoring for the spread. Returns the shares, the spread and its standard error."""
    spread, last = 0.0, -np.inf
    for step in range(40):
        precision = inverse(data.variance + spread * shape)
        moved, likelihood, centres, _ = _em_step(data, precision[None], share[None])
        share = moved[0] if step else share
        lean = precision @ shape
        information = (lean * np.swapaxes(lean, 1, 2)).sum()
        strain = (share * quadratic((lean @ precision)[:, None], data.values[:, None] - centres[0])).sum()
        spread = max(0.0, spread + (strain - np.trace(lean, axis1=1, axis2=2).sum()) / information)
        if abs(likelihood[0] - last) < 0.02:
            break
        last = likelihood[0]
    return share, spread, float(np.sqrt(2 / information))
