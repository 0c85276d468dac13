"""The overall effect, the spread, and the columns that come from the posterior."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr, stdtrit

from orthofuse.arrays import Array
from orthofuse.inference.estimates import Estimates, Term
from orthofuse.inference.grouping import student
from orthofuse.inference.meta import Regression, meta_regression
from orthofuse.inference.robust import Interval, Robust
from orthofuse.inference.spread import deviation_limits, distribution, new_task_limits
from orthofuse.inference.standing import q_values, rank_limits

Tables = dict[str, pd.DataFrame]
INFERENCE = ["estimate", "se", "ci_low", "ci_high", "p_value"]
SPREAD = ["sd", "sd_low", "sd_high", "new_low", "new_high"]
DISAGREEMENT_BY_CHANCE = 0.01
NOISIER = 1.05  # times the error of random effects, from which the plain average no longer leads


def inference(estimate: Any, se: Any, level: float, df: float = np.inf) -> list[float]:
    """The values of the columns `INFERENCE`."""
    margin = stdtrit(df, (1 + level) / 2) * se
    return [estimate, se, estimate - margin, estimate + margin, 2 * stdtr(df, -abs(estimate / se))]


def overall_and_spread(own: Estimates, terms: list[str], posterior: Robust, level: float) -> tuple[Tables, list[str]]:
    """The tables overall, headline, spread and distribution, and notes on any weightings that disagree."""
    overall: list[list[object]] = []
    m, leading, spread, shapes, notes = len(own.values), [], [], [], []
    shares = {"tasks": np.full(m, 1 / m)} | ({} if own.rows is None else {"rows": own.rows / own.rows.sum()})
    for name, term, draws in zip(terms, own.terms(), posterior.draws, strict=True):
        leading.append(len(overall))
        for weighting, share in shares.items():
            overall.append([name, weighting, *inference(share @ term.values, term.variance_of(share) ** 0.5, level)])
        shapes.append(
            pd.DataFrame(dict(zip(("effect", "density"), distribution(term, draws), strict=True))).assign(term=name)
        )
        if m == 1:
            spread.append([name, *[np.nan] * len(SPREAD)])
            continue
        mean = meta_regression(term, np.ones((m, 1)))
        overall.append([name, "random effects", *inference(mean.estimate[0], mean.se[0], level, mean.df)])
        limits = *deviation_limits(term, mean, draws, level), *new_task_limits(draws, level)
        spread.append([name, np.sqrt(mean.between), *limits])
        if _follow_precision(term, shares["tasks"], mean.weights[0], mean.between):
            side = "above" if mean.estimate[0] > term.values.mean() else "below"
            notes.append(
                f"Effects{f' of {name}' * (len(terms) > 1)} follow precision: the tasks that are measured best pull "
                f"the random-effects and pooled averages {side} the plain one. For a typical task, quote the plain one."
            )
        elif _drowned(term, mean):
            leading[-1] = len(overall) - 1
    table = pd.DataFrame(overall, columns=["term", "weighting", *INFERENCE])
    return {
        "overall": table,
        "headline": table.iloc[leading].reset_index(drop=True),
        "spread": pd.DataFrame(spread, columns=["term", *SPREAD]),
        "distribution": pd.concat(shapes, ignore_index=True),
    }, notes


def headline_weights(own: Estimates, answers: Tables) -> list[Array]:
    """For each term, the tasks' (m,) shares of its headline."""
    found = []
    for term, weighting, sd in zip(own.terms(), answers["headline"]["weighting"], answers["spread"]["sd"], strict=True):
        weight = 1 / (term.steady + sd**2) if weighting == "random effects" else np.ones(len(term.values))
        found.append(weight / weight.sum())
    return found


def _drowned(term: Term, mean: Regression) -> bool:
    """Whether the noisiest tasks make the plain average clearly worse than random effects, for these very tasks.

    Only variances enter, so the choice cannot favour a finding.
    """
    weights, plain = mean.weights[0], 1 / len(term.values)
    weighted = weights**2 @ term.steady + mean.between * ((weights - plain) ** 2).sum()
    return bool(plain**2 * term.steady.sum() > NOISIER**2 * student(mean.df) * weighted)


def _follow_precision(term: Term, plain: Array, precise: Array, between: float) -> bool:
    """Whether two averages differ by more than chance, as in Hausman's test, and by more than an error."""
    gap, chance = abs((plain - precise) @ term.values), term.variance_of(plain - precise, between) ** 0.5
    return bool(gap > max(ndtri(1 - DISAGREEMENT_BY_CHANCE / 2) * chance, term.variance_of(plain) ** 0.5))


def task_columns(own: Estimates, posterior: Robust, label: Array, level: float) -> dict[str, Array]:
    """With a value for each task and term."""
    terms = own.terms()
    ranks = np.array([rank_limits(term, draws, level) for term, draws in zip(terms, posterior.draws, strict=True)])
    return {
        "membership": np.repeat(posterior.nearest[np.arange(len(label)), label], len(terms)),
        **robust_columns(posterior.tasks),
        "rank_low": ranks[:, 0].T.ravel(),
        "rank_high": ranks[:, 1].T.ravel(),
        "q_value": np.column_stack([q_values(term) for term in terms]).ravel(),
    }


def robust_columns(interval: Interval) -> dict[str, Array]:
    parts = {"robust_estimate": interval.estimate, "robust_low": interval.low, "robust_high": interval.high}
    return {name: values.ravel() for name, values in parts.items()}


def unbounded(table: pd.DataFrame, tasks: int) -> pd.DataFrame:
    """Where the data cannot bound an effect, the only interval that holds is the whole line."""
    widest = {"rank_low": 1, "rank_high": tasks, "q_value": np.nan, "sd_low": 0.0, "sd_high": np.inf}
    kinds = ["robust"] if "robust_low" in table else ["ci", "new"]  # a cluster's pooled columns are never withheld
    widest |= {f"{kind}_{end}": sign * np.inf for kind in kinds for end, sign in (("low", -1), ("high", 1))}
    widest |= {"p_value": np.nan} if "ci" in kinds else {}
    return table.assign(**{name: value for name, value in widest.items() if name in table})
