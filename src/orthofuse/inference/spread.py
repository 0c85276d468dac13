"""How much true effects vary, and where a new task's would fall."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtr, stdtrit

from orthofuse.arrays import Array
from orthofuse.inference.estimates import Term
from orthofuse.inference.meta import Regression, q_profile
from orthofuse.inference.robust import LEAST_DEVIATION

BINS = 120
WIDEST_KERNEL = 0.6  # of the effects' deviation


def deviation_limits(term: Term, mean: Regression, draws: Array, level: float) -> tuple[float, float]:
    """Spans the Q profile, which weights by precision, and the posterior of (S, m) effects, which weights equally."""
    drawn = np.quantile(draws.std(1, ddof=1), [(1 - level) / 2, (1 + level) / 2])
    low, high = q_profile(term, mean, level)
    sd, hidden = np.sqrt(mean.between), LEAST_DEVIATION * np.sqrt(np.median(term.central))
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
            brentq(lambda at: stdtr(m - 1, (at - centre) / scale).mean() - chance, low, high, xtol=1e-9 * (high - low))
        )

    low, high = np.quantile(draws, chances)
    return min(low, student(chances[0])), max(high, student(chances[1]))


def distribution(term: Term, draws: Array) -> tuple[Array, Array]:
    """Even points, and the density of the tasks' true effects at each.

    Bumps narrower than a standard error come from the mixture and not from the data, so a normal kernel smooths them
    away. The draws are first drawn together, which leaves their variance as it was.
    """
    width = min(np.sqrt(np.median(term.central)), WIDEST_KERNEL * draws.std())
    draws = draws.mean() + (draws - draws.mean()) * np.sqrt(1 - width**2 / draws.var())
    low, high = np.quantile(draws, [0.001, 0.999])
    counts, edges = np.histogram(draws, BINS, (low - 2.5 * width, high + 2.5 * width))
    points, step = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    kernel = np.exp(-(((points[:, None] - points) / width) ** 2) / 2)
    return points, kernel / kernel.sum(0) @ counts / (draws.size * step)
