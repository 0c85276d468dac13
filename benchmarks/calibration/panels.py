"""Synthetic panels and series, and confounding that one task's rows cannot learn."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.special import expit

from benchmarks.calibration.rows import named, trial
from benchmarks.calibration.trial import Design, Trial
from orthofuse.arrays import Array


def _skewed(rng: Generator, *shape: int) -> Array:
    return rng.exponential(size=shape) - 1


def short(rng: Generator, periods: int, model: str = "plm", grouped: bool = False) -> Trial:
    """12 tasks of 40 firms, whose own effects drive the covariate, the treatment and the outcome."""
    firm = np.arange(480 * periods) // periods
    level = rng.normal(size=480)[firm]
    x = level / 2 + rng.normal(size=len(firm))
    t = level + x / 2 + rng.normal(size=len(firm))
    t = 1 * (rng.random(len(firm)) < expit((level + x) / 2)) if model == "ate" else t
    columns = {"t": t, "y": t + 2 * level + x + _skewed(rng, len(firm)), "x": x, "firm": pd.Categorical(firm)}
    options = {"model": model, "covariates": ["x", "firm"], "groups": "firm" if grouped else None}
    return trial(firm // 40, np.ones(12), columns, **options)


def classes(
    rng: Generator, model: str, m: int, levels: int, n: int, names: int = 0, pool: int = 0, curved: bool = False
) -> Trial:
    """Each task has so many `levels` of n rows, whose own effects drive the treatment and the outcome.

    They may go by a few `names` that recur from task to task, or be drawn from a `pool` that all tasks share.
    """
    task, level = np.arange(size := m * levels * n) // (levels * n), np.arange(size) // n
    level = rng.integers(pool, size=m * levels)[level] if pool else level
    own, x, w = (
        rng.normal(size=size)[level],
        rng.normal(size=m)[task] / 2 + rng.normal(size=size),
        rng.normal(size=size),
    )
    both = x + curved * 1.5 * np.cos(1.5 * w)
    t = (
        1 * (rng.random(size) < expit(both / 2 + 0.7 * own))
        if model == "ate"
        else (both + own) / 2 + rng.normal(size=size)
    )
    columns = {"t": t, "y": t / 2 + both + w / 2 + own + rng.normal(size=size), "x": x, "w": w}
    told = trial(task, np.full(m, 0.5), columns | {"class": pd.Categorical(level)}, model=model)
    frame = told.frame.assign(**{"class": pd.Categorical(level % names)}) if names else told.frame
    return replace(told, frame=frame, textbook=replace(told, controls={"both": both} if curved else {}))


def yearly(rng: Generator) -> Trial:
    """50 states in 30 years, whose effects drive the treatment and the outcome."""
    task, year = np.divmod(np.arange(1500), 30)
    shock = rng.normal(size=30)[year]
    t = shock + rng.normal(size=50)[task] + rng.normal(size=1500)
    y = t + 2 * shock + rng.normal(size=30)[year] + rng.normal(size=50)[task] + rng.normal(size=1500)
    return trial(task, np.ones(50), {"t": t, "y": y, "year": pd.Categorical(year)})


def series(
    rng: Generator, rho: float = 0, shared: float = 0, gap: float = 0, spread: float = 0, uneven: bool = False
) -> Trial:
    """30 stores in 100 weeks. Treatment and noise have this autocorrelation, and this share of them is common.

    If `uneven`, stores feel the common noise to different degrees.
    """

    def draw(loading: Array | float = 1.0) -> Array:
        parts = lfilter([np.sqrt(1 - rho**2)], [1, -rho], _skewed(rng, 31, 150))[:, 50:]
        return (np.sqrt(shared) * loading * parts[0] + np.sqrt(1 - shared) * parts[1:]).ravel()

    (task, week), truth = np.divmod(np.arange(3000), 100), gap * rng.integers(3, size=30) + spread * rng.normal(size=30)
    t, noise = draw(), draw(rng.uniform(0, 2, (30, 1)) if uneven else 1.0)
    return trial(task, truth, {"t": t, "y": truth[task] * t + noise, "week": week}, not spread, time="week")


def states(rng: Generator, years: int, rho: float, white: float = 0, trend: bool = False) -> Trial:
    """50 short series. The treatment's autocorrelation is 0.8, and the noise's is `rho` but for this `white` share."""

    def draw(rho: float) -> Array:
        return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(50, years + 50)))[:, 50:].ravel()

    task, year = np.divmod(np.arange(50 * years), years)
    t, noise = draw(0.8), np.sqrt(1 - white) * draw(rho) + np.sqrt(white) * draw(0)
    columns = {"t": t, "y": t + noise + trend * year / 10, "year": year}
    return trial(task, np.ones(50), columns | ({"x": year / 10} if trend else {}), time="year")


def two_way(rng: Generator) -> Trial:
    """10 tasks of 20 firms in 20 years. Treatment and noise each have a part for the firm and one for the year."""
    firm, year = np.divmod(np.arange(4000), 20)
    t, noise = (rng.normal(size=200)[firm] + rng.normal(size=20)[year] + _skewed(rng, 4000) for _ in range(2))
    return trial(firm // 20, np.ones(10), {"t": t, "y": t + noise, "firm": firm, "year": year}, groups=["firm", "year"])


def crowded(rng: Generator) -> Trial:
    """30 tasks of 100 rows, with 80 modest confounders and no effect."""
    x = rng.normal(size=(3000, 80))
    t, y = x.sum(1) / 9 + rng.normal(size=(2, 3000))
    return trial(np.arange(3000) // 100, np.zeros(30), {"t": t, "y": y, **named(x)})


DESIGNS = {
    "firm effects, 2 periods": Design(partial(short, periods=2)),
    "firm effects, 5 periods, firms as groups": Design(partial(short, periods=5, grouped=True)),
    "firm effects, 4 periods, ate": Design(partial(short, periods=4, model="ate")),
    **{
        f"{name}, {model}": Design(partial(classes, model=model, **given))
        for name, given in {
            "100 schools of 3 classes of 4 rows": {"m": 100, "levels": 3, "n": 4},
            "40 schools of 10 classes of 10 rows": {"m": 40, "levels": 10, "n": 10},
            "60 schools of 8 classes of 4 rows, curved": {"m": 60, "levels": 8, "n": 4, "curved": True},
        }.items()
        for model in ("plm", "ate")
    },
    "year effects, a row a state": Design(yearly),
    "shared shocks, one effect": Design(partial(series, shared=0.7)),
    "shared shocks, clusters 1.5 apart": Design(partial(series, shared=0.7, gap=1.5)),
    "uneven shared shocks, one effect": Design(partial(series, shared=0.7, uneven=True)),
    "uneven shared shocks, spread of 0.15": Design(partial(series, shared=0.7, uneven=True, spread=0.15)),
    "autocorrelation of 0.8": Design(partial(series, rho=0.8)),
    "autocorrelation of 0.6, shared shocks": Design(partial(series, rho=0.6, shared=0.5)),
    "15 years, autocorrelation of 0.7": Design(partial(states, years=15, rho=0.7)),
    "30 years, slow and white noise": Design(partial(states, years=30, rho=0.9, white=0.5)),
    "25 years, autocorrelation of 0.7, a trend": Design(partial(states, years=25, rho=0.7, trend=True)),
    "firms and years as groups": Design(two_way),
    "80 confounders, 100 rows": Design(crowded),
}
