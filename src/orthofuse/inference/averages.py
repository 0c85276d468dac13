"""The overall effect under each weighting, and the rule for which of them leads."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, chdtri, ndtr, ndtri

from orthofuse.arrays import LEVEL, NOTE_BY_CHANCE, Array, kish, ratio
from orthofuse.inference.estimates import Term, as_chi_square, student
from orthofuse.inference.meta import Regression, meta_regression
from orthofuse.specification import check_weighting

NOISIER = 1.05  # times the width of the average by precision, from which the plain one no longer leads
WEAK_LEVEL = 0.1  # Egger's, for the tests here, which have little power
STRETCH_PRICE = 0.5  # in chi-square for each log of the cost, since a wider interval costs less than another estimate


@dataclass(frozen=True)
class Average:
    estimate: float
    se: float
    df: float


def shares(term: Term, weighting: str, between: float, rows: Array | None) -> Array:
    """Each task's (m,). `between` is the variance of true effects."""
    if weighting == "tasks":
        weight = np.ones(len(term.values))
    else:
        weight = rows if weighting == "rows" and rows is not None else 1 / (term.steady + between)
    return weight / weight.sum()


def averages(term: Term, mean: Regression | None, rows: Array | None) -> dict[str, Average]:
    """`mean` is that of random effects, which a lone task lacks."""
    found = {}
    for weighting in ("tasks", "rows")[: 1 + (rows is not None)]:
        share = shares(term, weighting, 0, rows)
        found[weighting] = Average(float(share @ term.values), float(term.variance_of(share)) ** 0.5, term.df_of(share))
    if mean is not None:
        found["random effects"] = Average(mean.estimate[0], mean.se[0], mean.df[0])
        share, (missed, df) = shares(term, "precision", mean.between, None), _missed(term, mean)
        # Meier (1953): weights favour the tasks that were quiet by chance, whose sandwiches are too small.
        meier = 4 * (1 - share) * term.steady / (term.steady + mean.between) / term.steady_df
        noise = replace(term, sandwich=(1 + meier) * term.sandwich).variance_of(share)
        found["precision"] = Average(float(share @ term.values), float(noise + missed) ** 0.5, df)
    return found


def _missed(term: Term, mean: Regression) -> tuple[float, float]:
    """The weights of random effects give the best linear predictor of these tasks' plain average, as for small areas.

    Returns the variance by which true effects set the two apart, and Satterthwaite's degrees of freedom with it.
    """
    share = shares(term, "precision", mean.between, None)
    gap, noise, model = share - share.mean(), _steady_variance(term, share), mean.nested
    missed = (
        (model.unit * model.reml[-1]) ** 2 * gap @ gap + model.of_effects(gap[None])[0]
        if model
        else mean.between * gap @ gap
    )
    return missed, float(ratio((noise + missed) ** 2, noise**2 / term.df_of(share) + missed**2 / mean.df[0], np.inf))


def _steady_variance(term: Term, share: Array) -> float:
    return float(share**2 @ term.steady + ((share @ term.loadings) ** 2).sum())


def leading(term: Term, mean: Regression | None, found: dict[str, Average], wanted: str) -> tuple[str, Average, bool]:
    """The weighting that leads, its average, and whether effects follow precision enough for a note.

    The plain average leads unless noisy tasks make it clearly wider than that by precision. That one misleads if
    effects follow their errors. So where Egger's test suggests this, its interval is stretched to take in that of
    his line, and where the test is clear, the plain one leads. The thresholds rise with what the plain one costs, as
    Foster and George's does. The error by precision rests on one spread for all tasks, unless they show otherwise.
    Adding a constant to every estimate changes none of this, so it cannot favour a finding.
    """
    check_weighting(wanted, tuple(found))
    if mean is None:
        return (lead := "tasks" if wanted == "auto" else wanted), found[lead], False
    plain, precise, missed = found["tasks"], found["precision"], _missed(term, mean)[0]
    even, precise_noise = (
        _steady_variance(term, shares(term, way, mean.between, None)) for way in ("tasks", "precision")
    )
    cost = even / (precise_noise + missed)
    (egger, line), clear = _egger(term) or (0.0, plain), chdtri(1, NOTE_BY_CHANCE)
    price, drowned = np.log(max(cost, 1)), cost * student(plain.df) > NOISIER**2 * student(precise.df)
    lead = wanted if wanted != "auto" else "precision" if drowned and egger <= clear + 2 * price else "tasks"
    se, dearer = found[lead].se, STRETCH_PRICE * price
    if lead == "precision":
        excess, chance = _uneven_spread(term, mean)
        if chance < ndtr(-np.sqrt(ndtri(WEAK_LEVEL) ** 2 + dearer)):
            se = np.sqrt(se**2 + excess)
        if egger > chdtri(1, WEAK_LEVEL) + dearer:
            se = max(line.se, se) + abs(line.estimate - precise.estimate) / ndtri((1 + LEVEL) / 2)
    return lead, replace(found[lead], se=se), egger > clear and abs(plain.estimate - precise.estimate) > plain.se


def _uneven_spread(term: Term, mean: Regression) -> tuple[float, float]:
    """What `_missed` gains if each task's squared residual stands for its spread, as in White's variance.

    REML takes the spread from the precise tasks, though the noisy ones may differ more. Also returns the chance of
    such a gain under one spread, by Satterthwaite's chi-square.
    """
    share = shares(term, "precision", mean.between, None)
    weight, common = (share - share.mean()) ** 2, mean.between + ((term.loadings - share @ term.loadings) ** 2).sum(1)
    excess = weight @ ((term.values - share @ term.values) ** 2 - term.sandwich - common)
    if excess <= 0:
        return 0.0, 1.0
    df = kish(expected := weight * (term.steady + common))
    return float(excess), float(chdtrc(df, df * (1 + excess / expected.sum())))


def _egger(term: Term) -> tuple[float, Average] | None:
    """The chi-square of the slope of effects on their standard errors, with Thompson and Sharp's additive spread.

    Also the line's mean over the tasks. Unlike the plain average, it holds little of any one wild estimate.
    """
    error = np.sqrt(term.steady)
    if len(error) <= 2 or np.allclose(error, error.mean(), atol=0):
        return None
    line = meta_regression(term, np.column_stack([np.ones(len(error)), (error - error.mean()) / error.std()]))
    statistic = as_chi_square((line.estimate[1] / line.se[1]) ** 2, line.df[1])
    return float(statistic), Average(line.estimate[0], line.se[0], line.df[0])
