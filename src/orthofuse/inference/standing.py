"""Which tasks stand out: their ranks, and false discovery rates against no effect."""

import numpy as np
from scipy.special import stdtr

from orthofuse.arrays import Array
from orthofuse.inference.estimates import Term
from orthofuse.inference.robust import LEAST_DEVIATION

STOREY = 0.5  # p-values above this are taken to come from tasks with no effect


def rank_limits(term: Term, draws: Array, level: float) -> tuple[Array, Array]:
    """Laird and Louis's posterior intervals, from 1 for the lowest, from (S, m) draws of the true effects.

    Effects too close ever to be told apart count as tied, and a tie spans all of its ranks.
    """
    near, ranks = LEAST_DEVIATION * np.sqrt(term.variance), np.empty((2, *draws.shape), dtype=int)
    for k, (effects, ordered) in enumerate(zip(draws, np.sort(draws), strict=True)):
        ranks[:, k] = np.searchsorted(ordered, effects - near) + 1, np.searchsorted(ordered, effects + near, "right")
    low = np.quantile(ranks[0], (1 - level) / 2, axis=0, method="lower")
    return low, np.quantile(ranks[1], (1 + level) / 2, axis=0, method="higher")


def q_values(term: Term) -> Array:
    """Two-sided, from each task's own estimate, by Storey, Taylor and Siegmund; and never below the p-value.

    Their estimate of the share of tasks with no effect fails under dependence, where Benjamini and Hochberg's 1 holds.
    """
    df = np.minimum(term.df, term.shared_df if term.loadings.size else np.inf)
    p = 2 * stdtr(df, -np.abs(term.values) / np.sqrt(term.variance + (term.loadings**2).sum(1)))
    null = 1.0 if term.loadings.size else min(1.0, (1 + (p > STOREY).sum()) / ((1 - STOREY) * len(p)))
    falling, q = np.argsort(-p), np.empty(len(p))
    q[falling] = np.minimum.accumulate(null * len(p) * p[falling] / np.arange(len(p), 0, -1))
    return np.maximum(q, p)
