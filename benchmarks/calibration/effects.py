"""Synthetic rows for the effect on the treated, ratios, mediation and staggered adoption."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from benchmarks.calibration.rows import events, proportional, trial
from benchmarks.calibration.trial import Design, Trial
from orthofuse import ATE, DiD, Mediation

RATIO, TREATED = ATE(contrast="ratio"), ATE(target="treated")
ALL_BASES: dict[str, Any] = {"base": "all", "comparison": "not-yet"}


def on_the_treated(rng: Generator) -> Trial:
    """12 tasks of 300 rows. The effect is 1 + x, and those with x = 1 are three times as likely to be treated."""
    task, x = np.arange(3600) // 300, rng.choice([-1.0, 1.0], 3600)
    t = 1 * (rng.random(3600) < 0.3 + 0.15 * x)
    columns = {"t": t, "y": (1 + x) * t + x + rng.exponential(size=3600), "x": x}
    return replace(
        trial(task, np.full(12, 1.5), columns, model=TREATED), controls={"product": t * (x - x[t == 1].mean())}
    )


def risks(rng: Generator, control: tuple[float, float], ratios: tuple[float, ...], n: int, spread: float = 0) -> Trial:
    """30 sites with 30% treated, whose rates range over `control`. Each has one of the ratios, plus a spread."""
    task, t = np.arange(30 * n) // n, 1 * (rng.random(30 * n) < 0.3)
    rate, truth = (
        np.exp(rng.uniform(*np.log(control), 30)),
        np.log(rng.choice(ratios, 30)) + spread * rng.normal(size=30),
    )
    y = 1 * (rng.random(30 * n) < rate[task] * np.exp(truth[task] * t))
    return trial(task, truth, {"t": t, "y": y}, not spread, model=RATIO)


def centres(rng: Generator) -> Trial:
    """8 centres of 6 to 40 patients an arm, in which 2% to 60% of the controls are cured. The ratio is 1.4."""
    task = np.repeat(np.arange(8), 2 * np.exp(rng.uniform(*np.log([6, 40]), 8)).astype(int))
    t, rate = np.arange(len(task)) % 2, rng.uniform(0.02, 0.6, 8)
    return trial(
        task, np.full(8, np.log(1.4)), {"t": t, "y": 1 * (rng.random(len(t)) < rate[task] * 1.4**t)}, model=RATIO
    )


def raised(rng: Generator) -> Trial:
    drawn = proportional(rng)
    return Trial(np.full(60, np.log(4 / 3)), np.zeros(60, dtype=int), drawn.frame, {"model": RATIO})


def mediated(rng: Generator, spread: float = 0, m: int = 8, n: int = 300) -> Trial:
    """The treatment raises a continuous mediator, whose effect is larger under treatment. A covariate confounds all."""
    task, x, reach = np.arange(m * n) // n, rng.normal(size=m * n), 0.6 + spread * rng.normal(size=m)
    t = 1 * (rng.random(m * n) < expit(x / 2))
    mediator = 1 + reach[task] * t + x / 2 + rng.normal(size=m * n)
    y = t / 2 + mediator * (0.7 + 0.3 * t) + x + rng.exponential(size=m * n)
    columns, truth = {"t": t, "y": y, "m": mediator, "x": x}, np.column_stack([np.full(m, 0.8), reach])
    found = trial(task, truth, columns, not spread, model=Mediation("m"))
    return replace(found, controls={"product": t * (mediator - 1)})


def mediated_events(rng: Generator) -> Trial:
    """12 trials of 400 rows. The treatment makes a binary mediator likelier, and that raises a 2% risk to 6%."""
    task, t = np.arange(4800) // 400, 1 * (rng.random(4800) < 0.4)
    mediator = 1 * (rng.random(4800) < 0.3 + 0.3 * t)
    columns = {"t": t, "y": 1 * (rng.random(4800) < 0.02 + 0.04 * mediator), "m": mediator}
    return trial(task, np.tile([0, 0.012], (12, 1)), columns, model=Mediation("m"))


def mediated_in_firms(rng: Generator) -> Trial:
    """5 tasks of 50 firms with 6 rows each. A firm's own effect drives the treatment, the mediator and the outcome."""
    firm = np.arange(1500) // 6
    level = rng.normal(size=250)[firm]
    t = 1 * (rng.random(1500) < expit(level / 2))
    mediator = 0.6 * t + level + rng.normal(size=1500)
    y = t / 2 + mediator + 2 * level + rng.exponential(size=1500)
    columns, options = {"t": t, "y": y, "m": mediator, "firm": pd.Categorical(firm)}, {"covariates": ["firm"]}
    return trial(firm // 50, np.tile([0.5, 0.6], (5, 1)), columns, model=Mediation("m"), groups="firm", **options)


def few_adopters(rng: Generator) -> Trial:
    """15 tasks of 30 units in 8 periods. Four units adopt, each at a date of its own. Noise is a skewed random walk."""
    unit, period = np.divmod(np.arange(3600), 8)
    t = 1 * (period >= np.where(unit % 30 < 4, 2 + unit % 30, 8))
    columns = {"t": t, "y": t + rng.exponential(size=(450, 8)).cumsum(1).ravel(), "unit": unit, "period": period}
    return trial(unit // 30, np.ones(15), columns, model=DiD(unit="unit", time="period"))


def staggered(
    rng: Generator,
    spread: float = 0,
    covariate: bool = False,
    rare: bool = False,
    seen: float = 1,
    m: int = 12,
    **options: Any,
) -> Trial:
    """Tasks of 90 units in 5 periods, of which two cohorts adopt. Noise is skewed and persistent, or a 3% event.

    A covariate may drive both adoption and the trend. In cross-sections, each unit's rows are different people.
    """
    unit, period = np.divmod(np.arange(450 * m), 5)
    x, effect = rng.normal(size=90 * m), (0 if rare else 1) + spread * rng.normal(size=m)
    adoption = np.where(rng.random(90 * m) < expit(covariate * x / 2), rng.integers(2, 4, 90 * m), 5)[unit]
    t, noise = 1 * (period >= adoption), (rng.exponential(size=(90 * m, 5)).cumsum(1) / 2).ravel()
    if options.get("sample") == "cross-sections":
        noise = rng.exponential(size=len(t))
    y = effect[unit // 90] * t + (adoption < 5) + covariate * x[unit] * period / 2 + noise
    columns = {"t": t, "y": 1 * (rng.random(len(t)) < 0.03) if rare else y, "unit": unit, "period": period}
    found = trial(unit // 90, effect, columns | ({"x": x[unit]} if covariate else {}), not spread)
    options, kept = {"model": DiD(unit="unit", time="period", **options)}, rng.random(len(t)) < seen
    return replace(found, frame=found.frame[kept], options=options, controls={"trend": (x[unit] * period)[kept]})  # type: ignore[index]


DESIGNS = {
    "on the treated, with effects that vary": Design(on_the_treated),
    "on the treated, 3% events": Design(partial(events, model=TREATED)),
    "ratio of 1, 3% events": Design(partial(events, model=RATIO)),
    "ratio of 2, 1% to 10% events": Design(partial(risks, control=(0.01, 0.1), ratios=(2,), n=150)),
    "ratios with a spread of 0.4, 3% to 10% events": Design(
        partial(risks, control=(0.03, 0.1), ratios=(1.5,), n=400, spread=0.4)
    ),
    "ratios with a spread of 0.6, 1% to 5% events": Design(
        partial(risks, control=(0.01, 0.05), ratios=(1.5,), n=300, spread=0.6)
    ),
    "ratios of 0.5 and 3, 10% to 20% events": Design(partial(risks, control=(0.1, 0.2), ratios=(0.5, 3), n=1000)),
    "ratio of 1.4, 8 small centres": Design(centres),
    "ratio of 4/3, skewed spending": Design(raised),
    "mediation, continuous": Design(mediated),
    "mediation, spread of 0.3": Design(partial(mediated, spread=0.3)),
    "mediation, binary, 2% to 6% events": Design(mediated_events),
    "mediation, firm effects": Design(mediated_in_firms),
    "staggered, confounded": Design(partial(staggered, covariate=True, m=6)),
    "staggered, unbalanced, not yet treated, spread of 0.3": Design(
        partial(staggered, spread=0.3, seen=0.85, comparison="not-yet")
    ),
    "staggered, 4 adopters a task": Design(few_adopters),
    "staggered, 3% events": Design(partial(staggered, rare=True)),
    "staggered, cross-sections": Design(partial(staggered, sample="cross-sections")),
    "staggered, 3% events, all bases": Design(partial(staggered, rare=True, **ALL_BASES)),
    "staggered, cross-sections, all bases": Design(partial(staggered, sample="cross-sections", **ALL_BASES)),
    "staggered, unbalanced, confounded, all bases": Design(
        partial(staggered, covariate=True, seen=0.85, m=6, **ALL_BASES)
    ),
}
