"""Synthetic tables with missing values, ids as numbers, lagged outcomes, wandering levels and strata."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from benchmarks.calibration.rows import named, trial
from benchmarks.calibration.trial import Design, Trial


def gaps(rng: Generator, columns: int = 1, share: float = 0.2, why: str = "chance", model: str = "plm") -> Trial:
    """20 sites of 150 rows. Each covariate is missing in this share of them. The rival takes the complete rows.

    If `why` is "trial" the covariates confound nothing, and if "absent" the missing values do not exist. The rival
    then fills the gaps, and flags them. If it is "outcome", it weights the complete rows by a logistic regression.
    """
    task, x = np.arange(3000) // 150, rng.normal(size=(3000, columns))
    gone = rng.random(x.shape) < share
    pull = (x * ~gone if why == "absent" else x).sum(1) / np.sqrt(columns)
    t = pull * (why != "trial") / 2 + rng.normal(size=3000)
    t = 1 * (t > 0) if model == "ate" else t
    y = 0.3 * t + pull / 2 + rng.exponential(size=3000) - 1
    if why == "outcome":
        gone = rng.random(x.shape) < expit(np.log(share / (1 - share)) + (y + t)[:, None] / 2)
    given = trial(task, np.full(20, 0.3), {"t": t, "y": y, **named(np.where(gone, np.nan, x))}, model=model)
    if why == "chance":
        return replace(given, textbook=replace(given, frame=given.frame.dropna()))
    if why == "outcome":
        both, seen = np.column_stack([y, t]), ~gone.any(1)
        frame = given.frame.assign(w=1 / LogisticRegression(C=np.inf).fit(both, seen).predict_proba(both)[:, 1])[seen]
        return replace(given, textbook=replace(given, frame=frame, options=given.options | {"weights": "w"}))
    known = np.hstack([x * ~gone, gone])
    return replace(given, textbook=trial(task, given.truth, {"t": t, "y": y, **named(known)}, model=model))


def unanswered(rng: Generator) -> Trial:
    """A trial whose effect and whose missing outcomes both follow a covariate. The rival is Lin's regression."""
    task, x, t = np.arange(3000) // 150, rng.normal(size=3000), rng.integers(2, size=3000)
    y, seen = (0.3 + 0.3 * x) * t + x + rng.normal(size=3000), rng.random(3000) > expit(x + t / 2 - 1.5)
    given = trial(task, np.full(20, 0.3), {"t": t, "y": np.where(seen, y, np.nan), "x": x}, model="ate")
    return replace(given, textbook=replace(given, frame=given.frame[seen], controls={"tx": (t * (x - x.mean()))[seen]}))


def movers(rng: Generator, model: str) -> Trial:
    """Workers, numbered and given as groups, move among firms. Both have effects that drive the treatment."""
    worker, firm = np.arange(2400) // 4, rng.integers(30, size=2400) + 30 * (np.arange(2400) // 400)
    level = (rng.normal(size=600)[worker] + rng.normal(size=180)[firm]) / 2
    t = level + rng.normal(size=2400)
    t = 1 * (t > 0) if model == "ate" else t
    columns = {"t": t, "y": t + 2 * level + rng.normal(size=2400), "worker": worker, "firm": pd.Categorical(firm)}
    given = trial(worker // 100, np.ones(6), columns, covariates=["worker", "firm"], groups="worker", model=model)
    return replace(given, textbook=replace(given, frame=given.frame.astype({"worker": "category"})))


def dynamic(rng: Generator, periods: int, firms: int) -> Trial:
    """Last period's outcome is the treatment, in 40 tasks. The rival is Anderson and Hsiao's instrument."""
    series = 40 * firms
    y = lfilter([1], [1, -0.6], rng.normal(size=(series, periods + 30)) + rng.normal(size=(series, 1)) / 2)[:, 29:]
    firm, year = np.divmod(np.arange(series * periods), periods)
    columns = {"t": y[:, :-1].ravel(), "y": y[:, 1:].ravel(), "year": year, "firm": firm}
    options = {"covariates": ["firm"], "groups": "firm"} if firms > 1 else {"covariates": [], "time": "year"}
    given, change = trial(firm // firms, np.full(40, 0.6), columns, **options), np.diff(y)
    columns = {"t": change[:, :-1].ravel(), "y": change[:, 1:].ravel(), "z": y[:, :-2].ravel(), "firm": firm[year > 0]}
    roles = {"covariates": [], "instrument": ["z"], "groups": options.get("groups")}
    return replace(given, textbook=trial(firm[year > 0] // firms, given.truth, columns, **roles))


def walks(rng: Generator, differenced: bool = False) -> Trial:
    """20 series of 60 periods, whose treatment and noise are random walks. The rival takes their changes."""
    (task, week), (t, noise) = np.divmod(np.arange(1200), 60), rng.normal(size=(2, 20, 60))
    levels = {"t": t.cumsum(1).ravel(), "y": (0.3 * t + noise).cumsum(1).ravel(), "week": week}
    given, changes = (
        trial(task, np.full(20, 0.3), levels, time="week"),
        {"t": t.ravel(), "y": (0.3 * t + noise).ravel()},
    )
    if differenced:
        given = replace(given, options=given.options | {"outcome": "diff(y)", "treatment": "diff(t)", "covariates": []})
    return replace(given, textbook=trial(task, given.truth, changes))


def stratified(rng: Generator) -> Trial:
    """8 tasks cut across 30 strata of two sampling units, whose effects differ. The rival takes them as clusters."""
    unit, task, t = np.arange(4800) // 80, np.arange(4800) % 8, rng.integers(2, size=4800)
    y = (0.3 + np.linspace(-0.3, 0.3, 30)[unit // 2] + rng.normal(size=60)[unit] / 10) * t + rng.normal(size=4800)
    columns = {"t": t, "y": y, "stratum": unit // 2, "psu": unit % 2, "unit": unit}
    given = trial(task, np.full(8, 0.3), columns, covariates=[], groups="psu", strata="stratum")
    return replace(given, textbook=replace(given, options={"covariates": [], "groups": "unit"}))


DESIGNS = {
    "a confounder missing in 20%": Design(gaps),
    "two confounders missing in 20%, ate": Design(partial(gaps, columns=2, model="ate")),
    "ten confounders missing in 8%": Design(partial(gaps, columns=10, share=0.08)),
    "a confounder missing by outcome and treatment": Design(partial(gaps, why="outcome")),
    "a confounder that does not apply to 30%": Design(partial(gaps, share=0.3, why="absent")),
    "a trial with three covariates missing in 20%": Design(partial(gaps, columns=3, why="trial", model="ate")),
    "outcomes missing by arm and covariate": Design(unanswered),
    "workers and firms, plm": Design(partial(movers, model="plm")),
    "workers and firms, ate": Design(partial(movers, model="ate")),
    "a lagged outcome, 12 periods": Design(partial(dynamic, periods=12, firms=1)),
    "a lagged outcome, 12 periods of 10 firms": Design(partial(dynamic, periods=12, firms=10)),
    "random walks": Design(walks, most_rejections=0.1),
    "random walks, taken by diff()": Design(partial(walks, differenced=True)),
    "30 strata of two units": Design(stratified),
}
