"""Tasks whose rows are series: serial correlation, and signs of shocks that tasks share."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from orthofuse.arrays import ROUNDING, TINY, Array, ByTask, inverse, orthonormal, ratio, scaled, sum_by, times
from orthofuse.models.model import Model
from orthofuse.nuisance.scores import ALONE, SERIAL, WANDERS, Scores
from orthofuse.nuisance.task import FEWEST_GROUPS
from orthofuse.summaries.minimum import row_gradients
from orthofuse.summaries.own import own_estimates
from orthofuse.summaries.persistence import Series

MOST_PERSISTENCE = 0.9  # nearer to a unit root, no correction can be trusted
WANDERING = MOST_PERSISTENCE**2  # the autocorrelation of scores whose treatment and noise are both so near


class _Periods(NamedTuple):
    """The T periods of all tasks, and the scores at each task's own estimate."""

    by: ByTask
    period: Array  # (T,)
    sums: Array  # (T, d), scaled so that their squares add to 1 in a task
    cell: Array  # (N,), each row's place among the T
    gradients: Array  # (N, d)
    hessian: Array  # (m, d, d)


def in_spells(model: Model, scores: Scores, d: int, period: Array) -> Scores:
    """Groups consecutive periods into spells, the same in all tasks, by which errors are then clustered.

    One autocorrelation of the scores, from all tasks together, sets the spells' length by Andrews' rule. Without any,
    a spell is one period. Each task gets a factor for what clustering by spells misses.
    """
    found = _by_period(model, scores, d, period)
    series, rho, lengths = found.by, _persistence(found), found.by.counts
    andrews = np.cbrt(6 * rho**2 / (1 - rho**2) ** 2 * np.median(lengths))  # for the Bartlett kernel
    span = max(1, min(int(andrews), int(lengths[lengths >= min(FEWEST_GROUPS, lengths.max())].min()) // FEWEST_GROUPS))
    noted = {SERIAL: _missed(found, scores, span), "periods a spell": np.full(len(series), float(span))}
    noted |= {WANDERS: np.ones(len(series))} if rho > WANDERING else {}
    spell, scores = period // span, replace(scores, diagnostics=scores.diagnostics | noted)
    if scores.links.second is None:
        return replace(scores, unit=spell)
    return replace(scores, links=replace(scores.links, second=spell))


def _missed(found: _Periods, scores: Scores, span: int) -> Array:
    """Each task's factor, in the term where it is highest.

    With two rows a period or more the scores are modelled. Otherwise the noise is, beside the task's own course of
    treatment. A task's own model is then taken to have fitted a trend, since most covariates of a series have one.
    """
    by, periods, cell, back = found.by, found.period, found.cell, inverse(found.hessian)[scores.by.task]
    moves, ones = times(back, found.gradients), np.ones(len(periods))
    if "riesz" not in scores.rows or len(cell) >= 2 * len(periods) * scores.repeats:
        series = Series(by, periods, 1 / np.sqrt(by.counts)[by.task, None])
        noises = (series.fitted(each, MOST_PERSISTENCE) for each in sum_by(cell, moves).T)
        return np.max([series.shortfall(ones, span, *noise) for noise in noises], 0)
    riesz = times(back, scaled(scores.weight, scores.rows["riesz"]))
    scale = ratio(1, scores.by.sum(riesz**2))[scores.by.task]  # so that no term's units matter
    residual = np.bincount(cell, ratio((scale * moves * riesz).sum(1), (scale * riesz**2).sum(1))) / np.bincount(cell)
    riesz, trend = sum_by(cell, riesz), periods * scores.noted(ALONE, 1)[by.task]
    series = Series(by, periods, orthonormal(by, np.column_stack([riesz, trend]), ones))
    noise = series.fitted(residual, 1 - np.sqrt(ROUNDING))
    return np.max([series.shortfall(each, span, *noise) for each in (riesz - by.mean(riesz)[by.task]).T], 0)


def _by_period(model: Model, scores: Scores, d: int, period: Array) -> _Periods:
    fit, (cell, by) = own_estimates(model, scores, d), scores.by.cells(period)
    sums = sum_by(cell, gradients := row_gradients(model, scores, fit.estimate))
    periods = np.empty(len(sums), dtype=int)
    periods[cell] = period
    return _Periods(by, periods, ratio(sums, np.sqrt(by.sum(sums**2))[by.task]), cell, gradients, fit.hessian)


def _persistence(found: _Periods) -> float:
    """The scores' first autocorrelation, in the term where it is highest, less Kendall's bias for short series."""
    series, sums = found.by, found.sums
    adjacent = (np.diff(found.period) == 1) & (np.diff(series.task) == 0)
    lengths, pairs = series.counts[series.task[1:]][adjacent], max(adjacent.sum(), 1)
    rho = np.max(lengths @ (sums[1:] * sums[:-1])[adjacent]) / pairs
    short = (1 / lengths).sum() / pairs
    # A score is a product of two residuals, each with a level of its own and so with a bias of its own.
    each = np.sqrt(max(rho + (1 + 3 * rho) * short, 0))
    return float(min(each**2 + 2 * each * (1 + 3 * each) * short, MOST_PERSISTENCE))


class UnusedPeriod(NamedTuple):
    """What the scores show over a column of periods that was given no role."""

    name: str
    wanders: bool
    p_value: float  # of Pesaran's test for cross-sectional dependence
    factor: float  # by which the variance of the tasks' average exceeds that under independence


def unused_period(model: Model, scores: Scores, d: int, name: str) -> UnusedPeriod:
    found = _by_period(model, scores, d, scores.links.unused_periods[name])
    total, squares, fourths = (sum_by(found.period, found.sums**power) for power in (1, 2, 4))
    z = (total**2 - squares).sum(0) / np.sqrt(np.maximum(2 * (squares**2 - fourths).sum(0), TINY))
    factor = (total**2).sum(0) / np.maximum(squares.sum(0), TINY)
    # In a few periods, the correction for a short series alone can make noise look persistent.
    wanders = bool(np.median(found.by.counts) >= 2 * FEWEST_GROUPS) and _persistence(found) > WANDERING
    return UnusedPeriod(name, wanders, float(min(d * ndtr(-z.max()), 1)), float(factor[z.argmax()]))
