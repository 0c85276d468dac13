"""How much of the tasks' spread their mixes of people explain."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import ndtr, stdtrit

from orthofuse.arrays import CELLS_AT_ONCE, Array, ratio
from orthofuse.inference.estimates import Estimates, Term
from orthofuse.inference.meta import reml
from orthofuse.inference.verdict import heterogeneity
from orthofuse.nuisance.task import FEWEST_TASKS
from orthofuse.summaries.transport import Mix

RESAMPLES = 2000  # of the bootstrap over tasks, as Efron and Tibshirani use for intervals
COLUMNS = ["term", "covariate", "share", "share_low", "share_high", "sd_observed", "sd_left"]


def composition(observed: Estimates, mixed: Estimates, mix: Mix, terms: list[str], level: float) -> pd.DataFrame:
    """For each term, the share for all covariates, then each one's own.

    A share is the fall in the variance of true effects over the larger of the two variances, so that one below zero
    is the part that the mix hides. There is none unless the tasks differ as observed, and by enough to rule out some
    shares: it would be noise over noise.
    """
    rows, m = [], len(observed.values)
    for k, (name, before, after) in enumerate(zip(terms, observed.terms(), mixed.terms(), strict=True)):
        if m < FEWEST_TASKS:
            rows.append([name, "all", *[np.nan] * 5])
            continue
        order, rng = np.lexsort((after.values, before.values)), np.random.default_rng(0)
        # Both variances are over the same weights, or their ratio would compare different tasks.
        weight = 1 / (after.steady + reml(before, np.ones((m, 1))))[order]
        study = before.take(order), after.take(order), mix, k, order
        variances, found = (each[0] for each in _shares(*study, weight[None]))
        step = min(max(CELLS_AT_ONCE // m, 1), RESAMPLES)
        counts = (rng.multinomial(m, np.full(m, 1 / m), step) for _ in range(0, RESAMPLES, step))
        drawn = np.vstack([_shares(*study, each * weight, rng)[1] for each in counts])
        # Hesterberg's expanded percentiles, since a plain bootstrap is too narrow for few tasks.
        tail = ndtr(np.sqrt(m / (m - 1)) * stdtrit(m - 1, (1 - level) / 2))
        low = np.minimum(np.quantile(np.nan_to_num(drawn, nan=-1), tail, 0, method="lower"), found)
        high = np.maximum(np.quantile(np.nan_to_num(drawn, nan=1), 1 - tail, 0, method="higher"), found)
        if not variances[0] or high[0] - low[0] == 2 or heterogeneity(_alone(observed, k)).p_value > 1 - level:
            rows.append([name, "all", *[np.nan] * 3, *np.sqrt(variances)])
            continue
        rows.append([name, "all", found[0], low[0], high[0], *np.sqrt(variances)])
        for j in 1 + np.argsort(-found[1:], kind="stable"):
            rows.append([name, mix.covariates[j - 1], found[j], low[j], high[j], np.nan, np.nan])
    return pd.DataFrame(rows, columns=COLUMNS)


def _alone(own: Estimates, k: int) -> Estimates:
    at = slice(k, k + 1)
    variances = {"separate": own.separate[:, at, at], "sandwich": own.sandwich[:, at, at]}
    return replace(own, values=own.values[:, at], loadings=own.loadings[:, at], **variances)


def _shares(
    before: Term, after: Term, mix: Mix, k: int, order: Array, weights: Array, rng: Generator | None = None
) -> tuple[Array, Array]:
    """For each of (S, m) weights: the two variances (S, 2), and the shares (S, 1 + covariates).

    Resampling tasks would hold fixed what they learnt together, so with `rng` the noise of that is drawn afresh. It is
    then in the values twice, and is taken out twice.
    """
    weights = weights / weights.sum(1, keepdims=True)
    loadings, means, root = mix.loadings[order, k], mix.means[order, k], mix.roots[k]
    values, slopes, again = after.values, mix.slopes[k], 0.0
    if rng is not None:
        values = values + rng.standard_normal((len(weights), loadings.shape[1])) @ loadings.T
        slopes, again = slopes + rng.standard_normal((len(weights), len(root))) @ root.T, 1.0
    twice = replace(after, loadings=np.hstack([after.loadings, again * loadings]))
    variances = np.column_stack([_between(before, before.values, weights), _between(twice, values, weights)])
    whole, left = np.maximum(variances, 0).T
    # Taking the moves out changes the variance by their covariance with the sum of the values before and after.
    both = 2 * before.values - slopes @ means.T
    both, moved = both - (weights * both).sum(1, keepdims=True), means @ root @ root.T
    noise = weights @ (means * moved) - (weights @ means) * (weights @ moved)
    parts = slopes * ((weights * both) @ means) + (1 + again) * noise
    parts = ratio(parts, 1 - (weights**2).sum(1, keepdims=True)) @ np.eye(len(mix.covariates))[mix.owners]
    shares = ratio(np.column_stack([whole - left, parts]), np.maximum(whole, left)[:, None], np.nan)
    return np.column_stack([whole, left]), np.clip(shares, -1, 1)


def _between(term: Term, values: Array, weights: Array) -> Array:
    """DerSimonian and Kacker's moment estimate of the variance of true effects, for (S, m) weights that add up to 1."""
    scatter = (weights * (values - (weights * values).sum(1, keepdims=True)) ** 2).sum(1)
    shared, free = weights @ term.loadings**2 - (weights @ term.loadings) ** 2, weights * (1 - weights)
    return ratio(scatter - shared.sum(1) - free @ term.sandwich, free.sum(1))
