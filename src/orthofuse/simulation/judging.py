"""Holds the replicates to their limits. A measure fails only if it misses by more than Monte Carlo error explains."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc, stdtrit

from orthofuse.simulation.trials import PLACEBO

COLUMNS = ["test", "term", "measure", "value", "mc_error", "limit", "passed", "replicates", "advice"]
CHANCE = 0.01  # of failing a measure that lies just at its limit
MOST_BIAS = 0.5  # standard errors, at which a 95% interval still covers 92%
LEAST_SCATTER = 0.5  # standard errors; a few replicates that agree more closely than this do so by chance
SHORTFALL, MOST_REJECTIONS, MOST_REFUSED = 0.05, 0.10, 0.5
NOISE = (
    "The errors do not suit these outcomes. Name any dependence with groups or time, take the logarithm of a skewed "
    "outcome, or merge small tasks."
)
OTHER_LEARNER = "The learner leaves confounding. Try the default learner, which bends and borrows across tasks."
DEFAULT_LEARNER = (
    "The learner leaves confounding. Try more folds, or covariates that hold the confounders more directly. Failing "
    "that, report this bias beside the interval."
)
REFUSED = "The analysis can seldom estimate an effect on data like these. Read the notes of the result itself."
Measure = tuple[str, float, float, float, bool]


def judge_replicates(replicates: pd.DataFrame, level: float, default_learner: bool) -> pd.DataFrame:
    rows = []
    for (test, term), runs in replicates.groupby(["test", "term"], sort=False):
        done = runs.dropna(subset="error") if "error" in runs else runs[:0]
        refused = 1 - len(done) / len(runs)
        if refused > MOST_REFUSED or len(done) < 2:
            rows.append([test, term, "nothing quoted", refused, np.nan, MOST_REFUSED, False, len(runs), REFUSED])
            continue
        advice = NOISE if test == PLACEBO else DEFAULT_LEARNER if default_learner else OTHER_LEARNER
        rows += [[test, term, *each, len(done), "" if each[-1] else advice] for each in _measures(done, level)]
    return pd.DataFrame(rows, columns=COLUMNS)


def _measures(runs: pd.DataFrame, level: float) -> Iterator[Measure]:
    count, least = len(runs), level - SHORTFALL
    reach = stdtrit(count - 1, 1 - CHANCE)

    def bias(name: str, errors: pd.Series) -> Measure:
        noise = max(errors.std(), LEAST_SCATTER) / np.sqrt(count)
        return name, errors.mean(), noise, MOST_BIAS, abs(errors.mean()) - reach * noise <= MOST_BIAS

    def rate(hits: pd.Series) -> tuple[float, float]:
        """The error is Agresti and Coull's, which is not nil where all or none hit."""
        centre = (hits.sum() + 1) / (count + 2)
        return hits.mean(), np.sqrt(centre * (1 - centre) / count)

    yield "bias", runs["error"].mean(), runs["error"].sem(), np.nan, True
    yield bias("bias in errors", runs["error"] / runs["se"].mean())
    hits, tasks = runs["average_covered"], runs["tasks_covered"]
    yield "coverage of the average", *rate(hits), least, bdtr(hits.sum(), count, max(least, 0)) > CHANCE
    yield "coverage of tasks", tasks.mean(), tasks.sem(), least, tasks.mean() + reach * tasks.sem() >= least
    if "rejected" in runs and runs["rejected"].notna().all():
        yield bias("pooled bias in errors", runs["pooled_error"] / runs["pooled_se"].mean())
        hits = runs["rejected"]
        yield (
            "false heterogeneity",
            *rate(hits),
            MOST_REJECTIONS,
            bdtrc(hits.sum() - 1, count, MOST_REJECTIONS) > CHANCE,
        )
