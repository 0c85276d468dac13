"""How true effects lie: how much they vary, where a new task's would fall, their ranks, and which are not zero."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, stdtr, stdtrit

from orthofuse.arrays import ROUNDING, Array
from orthofuse.inference.estimates import Term
from orthofuse.inference.meta import Regression, q_profile
from orthofuse.inference.robust import LEAST_DEVIATION

BINS, TAIL = 120, 0.001  # of the figure, and the share that lies beyond each of its ends
WIDEST_KERNEL = 0.6  # of the effects' deviation
STOREY = 0.5  # p-values above this are taken to come from tasks with no effect


def deviation_limits(term: Term, mean: Regression, draws: Array, level: float) -> tuple[float, float]:
    """Spans the Q profile, which weights by precision, and the posterior of (S, m) effects, which weights equally."""
    drawn = np.quantile(draws.std(1, ddof=1), [(1 - level) / 2, (1 + level) / 2])
    low, high = q_profile(term, mean, level)
    sd, hidden = np.sqrt(mean.between), LEAST_DEVIATION * np.sqrt(np.median(term.variance))
    return min(low, drawn[0], sd), max(high, drawn[1], sd, hidden)


def new_task_limits(draws: Array, level: float) -> tuple[float, float]:
    """Spans Student's prediction interval, averaged over the (S, m) draws, and the draws' own quantiles.

    The first allows for having seen few tasks, and the second for skew, clusters and heavy tails.
    """
    m, chances = draws.shape[1], ((1 - level) / 2, (1 + level) / 2)
    centre, scale = draws.mean(1), draws.std(1, ddof=1) * np.sqrt(1 + 1 / m)

    def student(chance: float) -> float:
        each = centre + stdtrit(m - 1, chance) * scale
        low, high = each.min() - scale.min(), each.max() + scale.min()
        return float(
            brentq(
                lambda at: stdtr(m - 1, (at - centre) / scale).mean() - chance, low, high, xtol=ROUNDING * (high - low)
            )
        )

    low, high = np.quantile(draws, chances)
    return min(low, student(chances[0])), max(high, student(chances[1]))


def widened_for_nests(
    limits: Sequence[float], mean: Array, sd: Array, level: float
) -> tuple[float, float, float, float]:
    """The limits of the deviation and of a new task, to span those from (S,) draws of a population with new nests."""
    chances = (1 - level) / 2, (1 + level) / 2
    low, high = np.quantile(sd, chances)
    new = np.quantile(mean[:, None] + sd[:, None] * ndtri((np.arange(BINS) + 0.5) / BINS), chances)
    return min(limits[0], low), max(limits[1], high), min(limits[2], new[0]), max(limits[3], new[1])


def distribution(term: Term, draws: Array) -> tuple[Array, Array]:
    """Even points, and the density of the tasks' true effects at each.

    Bumps narrower than a standard error come from the mixture and not from the data, so a normal kernel smooths them
    away. The draws are first drawn together, which leaves their variance as it was.
    """
    width = min(np.sqrt(np.median(term.variance)), WIDEST_KERNEL * draws.std())
    draws = draws.mean() + (draws - draws.mean()) * np.sqrt(1 - width**2 / draws.var())
    low, high = np.quantile(draws, [TAIL, 1 - TAIL]) + ndtri([TAIL, 1 - TAIL]) * width
    counts, edges = np.histogram(draws, BINS, (low, high))
    points, step = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    kernel = np.exp(-(((points[:, None] - points) / width) ** 2) / 2)
    return points, kernel / kernel.sum(0) @ counts / (draws.size * step)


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
