"""The overall effect, the spread, the event study, and the columns that come from the posterior."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from orthofuse.arrays import CHANCE, SLIGHT, Array
from orthofuse.errors import some
from orthofuse.inference.averages import averages, leading, shares
from orthofuse.inference.estimates import Estimates
from orthofuse.inference.meta import meta_regression
from orthofuse.inference.robust import Interval, Robust
from orthofuse.inference.spread import (
    deviation_limits,
    distribution,
    new_task_limits,
    q_values,
    rank_limits,
    widened_for_nests,
)
from orthofuse.summaries.sites import SiteEffects
from orthofuse.summaries.summary import Summaries

Tables = dict[str, pd.DataFrame]
INFERENCE = ["estimate", "se", "ci_low", "ci_high", "p_value"]
SPREAD = ["sd", "sd_low", "sd_high", "new_low", "new_high"]


def inference(estimate: Any, se: Any, level: float, df: Any = np.inf) -> list[float]:
    """The values of the columns `INFERENCE`."""
    margin = stdtrit(df, (1 + level) / 2) * se
    return [estimate, se, estimate - margin, estimate + margin, 2 * stdtr(df, -abs(estimate / se))]


def overall_and_spread(
    own: Estimates, terms: list[str], posterior: Robust, level: float, weighting: str
) -> tuple[Tables, list[str]]:
    """The tables overall, headline, spread and distribution, and notes on any weightings that disagree."""
    m, overall, headline, spread, shapes, notes = len(own.values), [], [], [], [], []
    for k, (name, term, draws) in enumerate(zip(terms, own.terms(), posterior.draws, strict=True)):
        mean = meta_regression(term, np.ones((m, 1))) if m > 1 else None
        found = averages(term, mean, own.rows)
        lead, chosen, follow = leading(term, mean, found, weighting)
        overall += [
            [name, key, *inference(a.estimate, a.se, level, a.df)] for key, a in found.items() if key != "precision"
        ]
        headline.append([name, lead, *inference(chosen.estimate, chosen.se, level, chosen.df)])
        effect, density = distribution(term, draws)
        shapes.append(pd.DataFrame({"effect": effect, "density": density, "term": name}))
        if mean is None:
            spread.append([name, *[np.nan] * len(SPREAD)])
            continue
        limits = *deviation_limits(term, mean, draws, level), *new_task_limits(draws, level)
        limits = widened_for_nests(limits, *posterior.population[k], level) if posterior.population else limits
        spread.append([name, np.sqrt(mean.between), *limits])
        if lead == "precision" and (most := shares(term, lead, mean.between, None).max()) > 1 - SLIGHT:
            notes.append(
                f"One task holds {most:.0%} of the weight in the headline{f' for {name}' * (len(terms) > 1)}, which "
                "says little of the others. For a typical task, quote the plain average."
            )
        if follow:
            side = "above" if mean.estimate[0] > term.values.mean() else "below"
            notes.append(
                f"Effects{f' of {name}' * (len(terms) > 1)} follow precision: the tasks that are measured best pull "
                f"the random-effects and pooled averages {side} the plain one. For a typical task, quote the plain one."
            )
    return {
        "overall": pd.DataFrame(overall, columns=["term", "weighting", *INFERENCE]),
        "headline": pd.DataFrame(headline, columns=["term", "weighting", *INFERENCE]),
        "spread": pd.DataFrame(spread, columns=["term", *SPREAD]),
        "distribution": pd.concat(shapes, ignore_index=True),
    }, notes


def headline_weights(own: Estimates, headline: pd.DataFrame, spread: pd.DataFrame) -> list[Array]:
    """For each term, the tasks' (m,) shares of its headline."""
    each = zip(own.terms(), headline["weighting"], spread["sd"], strict=True)
    return [shares(term, weighting, sd**2, own.rows) for term, weighting, sd in each]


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


def event_tables(summaries: Summaries | SiteEffects | None, level: float) -> tuple[Tables, list[str]]:
    """The tables events and group_time, or where whole tasks are treated events, paths and donors; and notes."""
    if summaries is None or (study := summaries.events) is None:
        return {}, []
    rows = [[since, *inference(estimate, error, level, df)] for since, estimate, error, df in study.events]
    events, notes = pd.DataFrame(rows, columns=["periods_since", *INFERENCE]), []
    group_time = pd.DataFrame(study.cells, columns=["task", "cohort", "period", "periods_since", "estimate", "se"])
    # Half of the chance of a false alarm goes to the periods, and half to the tasks, each by Bonferroni.
    earlier = events["p_value"][events["periods_since"] < 0]
    odd = [name for name, p_value in study.trends if p_value * len(study.trends) < CHANCE / 2]
    if odd or (earlier * len(earlier) < CHANCE / 2).any():
        notes.append(
            f"The treated were already on a different trend before adoption{f', in task {some(odd)}' * bool(odd)}. "
            "The effects then hold that trend too. Look at the event study, and for covariates that explain it."
        )
    if isinstance(summaries, SiteEffects):
        paths = pd.DataFrame(summaries.paths, columns=["task", "period", "periods_since", "observed", "counterfactual"])
        donors = pd.DataFrame(summaries.donors, columns=["task", "donor", "weight"])
        return {"events": events, "paths": paths} | ({"donors": donors} if summaries.donors else {}), notes
    if lost := np.nansum(summaries.diagnostics["periods without a comparison"]):
        notes.append(
            f"{lost:,.0f} treated row(s) are not in the average: too few controls are seen in their period, or their "
            "cohort is not seen just before adoption."
        )
    return {"events": events, "group_time": group_time}, notes
