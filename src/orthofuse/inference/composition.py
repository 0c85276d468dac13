"""How much of the tasks' spread their mixes of people explain."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from orthofuse.arrays import Array, ratio
from orthofuse.inference.estimates import Estimates, Term
from orthofuse.inference.meta import reml
from orthofuse.nuisance.sharing import FEWEST_TASKS
from orthofuse.summaries.transport import Mix

RESAMPLES, CELLS_AT_ONCE = 2000, 2_000_000  # of the bootstrap over tasks


def composition(observed: Estimates, mixed: Estimates, mix: Mix, terms: list[str], level: float) -> pd.DataFrame:
    """For each term, the share for all covariates, then each one's part of it."""
    rows, (m, _) = [], observed.values.shape
    for k, (name, before, after) in enumerate(zip(terms, observed.terms(), mixed.terms(), strict=True)):
        if m < FEWEST_TASKS:
            rows.append([name, "all", *[np.nan] * 5])
            continue
        order, rng = np.lexsort((after.values, before.values)), np.random.default_rng(0)
        # Both variances are over the same weights, or their ratio would compare different tasks.
        weight = 1 / (after.steady + reml(before, np.ones((m, 1))))
        pair, even = (before.take(order), after.take(order)), np.full(m, 1 / m)
        whole, left = (_between(term, weight[None, order])[0] for term in pair)
        step = max(CELLS_AT_ONCE // m, 1)
        counts = (rng.multinomial(m, even, min(step, RESAMPLES)) for _ in range(0, RESAMPLES, step))
        drawn = np.hstack([[_between(term, each * weight[order]) for term in pair] for each in counts])
        shares = 1 - ratio(np.maximum(drawn[1], 0), drawn[0], np.inf)
        # Hesterberg's expanded percentiles, since a plain bootstrap is too narrow for few tasks.
        tail = ndtr(np.sqrt(m / (m - 1)) * stdtrit(m - 1, (1 - level) / 2))
        low, high = (
            np.quantile(shares, tail, method="lower"),
            np.quantile(np.where(drawn[0] > 0, shares, 1), 1 - tail, method="higher"),
        )
        share = 1 - max(left, 0) / whole if whole > 0 else np.nan
        rows.append([name, "all", share, low, high, *np.sqrt(np.maximum([whole, left], 0))])
        parts = mix.parts[:, k] - np.average(mix.parts[:, k], 0, weight)
        through = (weight * parts.sum(1)) @ parts
        for j in np.argsort(-through, kind="stable"):
            rows.append([name, mix.covariates[j], share * float(ratio(through[j], through.sum())), *[np.nan] * 4])
    return pd.DataFrame(
        rows, columns=["term", "covariate", "share", "share_low", "share_high", "sd_observed", "sd_left"]
    )


def _between(term: Term, weights: Array) -> Array:
    """DerSimonian and Kacker's moment estimate of the variance of true effects, for each of (S, m) weights."""
    weights = weights / weights.sum(1, keepdims=True)
    values = np.column_stack([term.values - np.median(term.values), term.loadings])
    spreads, free = weights @ values**2 - (weights @ values) ** 2, weights * (1 - weights)
    return ratio(spreads[:, 0] - spreads[:, 1:].sum(1) - free @ term.sandwich, free.sum(1))
