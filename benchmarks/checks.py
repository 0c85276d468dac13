"""How often `check` passes sound analyses and fails biased ones."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from joblib import cpu_count
from numpy.random import Generator
from scipy.special import expit

import orthofuse
from benchmarks.calibration import panels, real, rows
from benchmarks.calibration.trial import Trial
from benchmarks.common import EXTRACT, generator, table
from orthofuse.parallel import each

SEED, DATA_SETS = 2029, 10


def curved(rng: Generator, bend: float, **options: Any) -> Trial:
    """10 tasks of 200 rows. A covariate's square drives the treatment and the outcome, by this much."""
    x, arms = rng.normal(size=(2000, 2)), options.get("model") == "ate"
    pull = x[:, 1] / 2 + bend * (x[:, 0] ** 2 - 1)
    t = 1 * (rng.random(2000) < 0.1 + 0.8 * expit(pull)) if arms else pull + rng.normal(size=2000)
    y = t + pull + rng.exponential(size=2000)
    return rows.trial(np.arange(2000) // 200, np.ones(10), {"t": t, "y": y, **rows.named(x)}, **options)


DESIGNS: dict[str, Callable[[Generator], Trial]] = {
    "curved confounding, the default learner": partial(curved, bend=0.5),
    "straight confounding, a straight line": partial(curved, bend=0, learner="linear"),
    "3% events": partial(rows.events, m=15),
    "skewed spending, did": partial(rows.spending, model="did"),
    "1 instrument, F near 40": partial(rows.instrumented, instruments=1, f=40, m=10),
    "autocorrelation of 0.6, shared shocks": partial(panels.series, rho=0.6, shared=0.5),
    "curved confounding, a straight line": partial(curved, bend=0.5, learner="linear"),
    "slightly curved confounding, a straight line": partial(curved, bend=0.25, learner="linear"),
    "curved confounding, a straight line, ate": partial(
        curved, bend=0.7, model="ate", learner="linear", classifier="linear"
    ),
    "RECS covariates, planted slope, learner='own'": partial(real.planted, learner="own"),
}


def run(work: tuple[str, int]) -> tuple[float, bool]:
    """The analysis's own pooled error, in standard errors, and whether its check passed."""
    name, k = work
    trial = DESIGNS[name](generator(SEED, name, k))
    options = {"treatment": "t", "covariates": "rest", "executor": 1, "seed": k} | trial.options
    with warnings.catch_warnings(action="ignore", category=orthofuse.OrthofuseWarning):
        outcome = orthofuse.check(trial.frame, "task", "y", **options)
    tasks = outcome.result.tasks
    return (tasks["estimate"] - trial.truth.ravel()[tasks["task"]]).mean() / tasks["se"].mean(), outcome.passed


def main(only: str = "", replicates: int = DATA_SETS, workers: int | None = None) -> None:
    """`replicates` is the number of data sets for each design. RECS, which is slow, gets half as many."""

    def row(name: str) -> list[object]:
        work = [(name, k) for k in range(max(replicates // 2, 1) if "RECS" in name else replicates)]
        errors, passed = np.transpose([found for _, found in each(run, work, workers or cpu_count())])
        return [name, f"{errors.mean():z.1f}", f"{passed.sum():.0f} of {len(work)}"]

    names = [name for name in DESIGNS if re.search(only, name) and ("RECS" not in name or EXTRACT.exists())]
    table("Analysis | Its pooled bias, in errors | Checks passed", map(row, names))
