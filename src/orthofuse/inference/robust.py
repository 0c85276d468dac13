"""Each task's effect and cluster, averaged over the accounts in `mixture`."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtr, softmax

from orthofuse.arrays import Array, diagonal, inverse, log_det, quadratic, sum_by, times
from orthofuse.fusion.partition import Candidate, label_costs
from orthofuse.inference.mixture import STRAYS, Account, Estimates, accounts, component_totals, standardise

MOST_CELLS = 600_000  # tasks times components in one account; finer partitions are left out of the average
NEGLIGIBLE = 2e-3


@dataclass(frozen=True)
class Robust:
    estimate: Array  # (m, d)
    low: Array  # (m, d)
    high: Array  # (m, d)
    belonging: sparse.csr_array  # (m, K): probability that a task is in each cluster of the chosen partition
    sharing: sparse.csr_array  # (m, F): sharing @ sharing.T is the probability that two tasks share a cluster
    no_clusters: float  # probability of one continuous spread of effects


def robust(values: Array, variance: Array, options: list[Candidate], chosen: Candidate) -> Robust:
    """From (m, d) estimates, their (m, d, d) variances, and the candidate partitions."""
    data = standardise(values, variance)
    starts = [
        option.label
        for option in options
        if (option.size <= min(4, chosen.size + 2) or abs(option.size - chosen.size) <= 1)
        and (option.size * values.size * values.shape[1] <= MOST_CELLS or option.size == 1)
    ]
    fitted = [account for label in starts for account in accounts(data, label)]
    likely = _likely(fitted)
    estimate, low, high = _summarise(data, likely)
    if any(label is chosen.label for label in starts):
        belonging, sharing = _shares(_likely([account for account in fitted if account.exact]), chosen.label)
    else:
        costs = label_costs(values, inverse(variance), chosen.label)
        belonging = sharing = sparse.vstack([_thin(softmax(-cost / 2, axis=1)) for cost in costs], format="csr")
    no_clusters = sum(weight for account, weight in likely if account.share.shape[1] == 1)
    return Robust(estimate, low, high, belonging, sharing, float(no_clusters))


def _likely(fitted: list[Account]) -> list[tuple[Account, float]]:
    weights = softmax([account.log_weight for account in fitted])
    weights[weights < NEGLIGIBLE] = 0
    return [(account, weight) for account, weight in zip(fitted, weights / weights.sum(), strict=True) if weight]


def _thin(probability: Array) -> sparse.csr_array:
    return sparse.csr_array(np.where(probability > 1e-6, probability, 0))


def _shares(exact: list[tuple[Account, float]], label: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Each component is credited to the chosen cluster that supplies most of it."""
    shares = np.hstack([account.share for account, _ in exact])
    weights = np.concatenate([np.full(account.share.shape[1], weight) for account, weight in exact])
    home = sum_by(label, shares).argmax(0)
    return _thin(sum_by(home, (shares * weights).T, int(label.max()) + 1).T), _thin(shares * np.sqrt(weights))


def _posterior(
    data: Estimates, account: Account, rows: slice, totals: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """Each task's effect as a normal mixture: weights (n, K + 1), means and deviations (n, K + 1, d).

    A task's prior is built from the other tasks alone, so that it cannot vouch for itself. The last component is
    the chance that it belongs nowhere.
    """
    values, variance, share = data.values[rows, None], data.variance[rows, None], account.share[rows]
    precision = inverse(variance + account.spread)
    total = np.concatenate([totals[0], inverse(data.reach)[None]])
    moment = np.concatenate([totals[1], np.zeros_like(totals[1][:1])])
    count = np.append(account.share.sum(0) + 0.5 / share.shape[1], STRAYS)
    share = np.pad(share, ((0, 0), (0, 1)))
    doubt = inverse(total - share[..., None, None] * precision)
    centre = times(doubt, moment - share[..., None] * times(precision, values))
    predictive = inverse(doubt + account.spread + variance)
    score = np.log(count - share) + 0.5 * (log_det(predictive) - quadratic(predictive, values - centre))
    gain = (doubt + account.spread) @ predictive
    mean = centre + times(gain, values - centre)
    deviation = np.sqrt(diagonal(data.unit @ gain @ variance @ data.unit.T))
    return softmax(score, axis=1), mean @ data.unit.T, deviation


def _summarise(data: Estimates, likely: list[tuple[Account, float]]) -> Array:
    """Posterior means and equal-tailed 95% limits, as (3, m, d)."""
    totals = [component_totals(data, inverse(data.variance + account.spread), account.share) for account, _ in likely]
    components = sum(account.share.shape[1] + 1 for account, _ in likely)
    step = max(1, 200_000 // (components * data.reach.size))
    summary = np.empty((3, *data.values.shape))
    for start in range(0, len(data.values), step):
        rows = slice(start, start + step)
        parts = [_posterior(data, account, rows, total) for (account, _), total in zip(likely, totals, strict=True)]
        weight = np.hstack([part[0] * weight for part, (_, weight) in zip(parts, likely, strict=True)])
        mean, deviation = (np.concatenate([part[i] for part in parts], axis=1) for i in (1, 2))
        for term in range(mean.shape[2]):
            summary[:, rows, term] = _mixture_summary(weight, mean[..., term], deviation[..., term])
    return summary + data.origin


def _mixture_summary(weight: Array, mean: Array, deviation: Array) -> Array:
    centre = (weight * mean).sum(1)
    spread = np.sqrt((weight * (deviation**2 + (mean - centre[:, None]) ** 2)).sum(1))
    task, part = np.nonzero(weight > 1e-7)
    weight, mean, deviation = weight[task, part], mean[task, part], deviation[task, part]
    limits = []
    for level in (0.025, 0.975):
        low, high = centre - 6.4 * spread, centre + 6.4 * spread  # Cantelli's inequality puts both limits inside
        below, above = np.zeros(len(centre)), np.ones(len(centre))
        for _ in range(14):
            middle = (low + high) / 2
            mass = np.bincount(task, weight * ndtr((middle[task] - mean) / deviation), len(centre))
            short = mass < level
            low, below = np.where(short, middle, low), np.where(short, mass, below)
            high, above = np.where(short, high, middle), np.where(short, above, mass)
        limits.append(low + (high - low) * (level - below) / (above - below))
    return np.stack([centre, *limits])
