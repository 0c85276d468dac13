"""How much true effects vary, and where a new task's would fall."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtr, stdtrit

from orthofuse.arrays import Array
from orthofuse.inference.estimates import Term
from orthofuse.inference.meta import Regression, q_profile
from orthofuse.inference.robust import LEAST_DEVIATION

BINS = 60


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
        return float(brentq(lambda at: stdtr(m - 1, (at - centre) / scale).mean() - chance, low, high, xtol=1e-9 * (high - low)))

    low, high = np.quantile(draws, chances)
    return min(low, student(chances[0])), max(high, student(chances[1]))


def distribution(draws: Array) -> tuple[Array, Array]:
    """The middles of even bins, and the density of the tasks' true effects in each."""
    density, edges = np.histogram(draws, BINS, tuple(np.quantile(draws, [0.001, 0.999])), density=True)
    return (edges[1:] + edges[:-1]) / 2, density
