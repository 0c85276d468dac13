"""Synthetic rows, of the kinds that Gaussian noise does not test."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from benchmarks.calibration.trial import Design, Trial
from orthofuse.arrays import Array, renumber


def trial(task: Array, truth: Array, columns: dict[str, Array], exact: bool = True, **options: Any) -> Trial:
    cluster = renumber(truth) if exact else None
    return Trial(truth, cluster, pd.DataFrame({"task": task, **columns}), options)


def named(x: Array, prefix: str = "x") -> dict[str, Array]:
    return {f"{prefix}{k}": column for k, column in enumerate(x.T)}


def events(
    rng: Generator,
    control: float | tuple[float, float] = 0.03,
    ratio: float = 1,
    share: float = 0.2,
    m: int = 30,
    n: int = 150,
    covariates: int = 0,
    model: Any = "ate",
    added: float = 0,
) -> Trial:
    """A randomised trial with a binary outcome. The `control` rate is one number, or a range over the sites."""
    task, x = np.arange(m * n) // n, rng.normal(size=(m * n, covariates))
    rate = np.full(m, control) if isinstance(control, float) else np.exp(rng.uniform(*np.log(control), m))
    t = 1 * (rng.random(m * n) < share)
    chance = rate[task] * ratio**t * (2 * expit(x[:, 0]) if covariates else 1) + added * t
    columns = {"t": t, "y": 1 * (rng.random(m * n) < chance), **named(x)}
    return trial(task, rate * (ratio - 1) + added, columns, isinstance(control, float) or ratio == 1, model=model)


def _spending(rng: Generator, size: int) -> Array:
    """Nothing for four in ten and lognormal for the others, with a mean of 1."""
    return (rng.random(size) < 0.6) * rng.lognormal(-(1.5**2) / 2, 1.5, size) / 0.6


def spending(
    rng: Generator,
    gap: float = 0,
    spread: float = 0,
    scales: float = 0,
    arms: int = 2,
    covariates: int = 0,
    model: str = "ate",
) -> Trial:
    """30 sites of 100 to 300 rows, with a fifth in each treated arm. `scales` is the log deviation of their units."""
    task = np.repeat(np.arange(30), rng.integers(100, 300, 30))
    effect = (gap * rng.integers(3, size=30) + spread * rng.normal(size=30))[:, None] * np.arange(1, arms)
    t, x = rng.choice(arms, len(task), p=[1.2 - 0.2 * arms] + [0.2] * (arms - 1)), rng.normal(size=len(task))
    y = _spending(rng, len(task)) * 2 * expit(x) * rng.lognormal(0, scales, 30)[task]
    y += np.pad(effect, ((0, 0), (1, 0)))[task, t]
    columns = {"t": t, "y": y, **named(x[:, None][:, :covariates])}
    columns |= {"before": rng.normal(size=len(task)) / 4} if model == "did" else {}
    return trial(task, effect, columns, not spread, model=model, pre_outcome="before" if model == "did" else None)


def proportional(rng: Generator) -> Trial:
    """60 sites of 200 rows, whose typical spending differs. The treatment raises it by a third everywhere."""
    task, typical, t = np.arange(12000) // 200, rng.lognormal(0, 0.8, 60), 1 * (rng.random(12000) < 0.3)
    y = typical[task] * (1 + t / 3) * rng.lognormal(-0.5, 1, 12000)
    return trial(task, typical / 3, {"t": t, "y": y}, False, model="ate")


def buyers(rng: Generator, n: int, chance: float, tail: float = 1.5, m: int = 60) -> Trial:
    """Alike sites, where the treatment doubles the `chance` of a purchase. Its size is lognormal, with a mean of 1."""
    task, t = np.arange(m * n) // n, np.arange(m * n) % 2
    y = (rng.random(m * n) < chance * (1 + t)) * rng.lognormal(-(tail**2) / 2, tail, m * n)
    return trial(task, np.full(m, chance), {"t": t, "y": y}, model="ate")


def unequal_arms(rng: Generator, spread: float) -> Trial:
    """40 sites of 200 rows. From site to site, the treated arm is a third to three times as noisy as the other."""
    task, t, truth = np.arange(8000) // 200, 1 * (rng.random(8000) < 0.2), spread * rng.normal(size=40)
    y = truth[task] * t + (3 ** rng.uniform(-1, 1, 40))[task] ** t * rng.normal(size=8000)
    return trial(task, truth, {"t": t, "y": y}, not spread, model="ate")


def unequal_sites(rng: Generator, spread: float = 0, outlier: float = 0, rows: int = 12) -> Trial:
    """60 sites, whose noise has a lognormal size with a log deviation of 0.7."""
    task, t = np.arange(60 * rows) // rows, rng.normal(size=60 * rows)
    noise = rng.lognormal(0, 0.7, 60)[task] * rng.normal(size=len(t))
    truth = 0.2 + spread * rng.normal(size=60) + outlier * (np.arange(60) == 0)
    return trial(task, truth, {"t": t, "y": truth[task] * t + noise}, not spread)


def grouped(rng: Generator, model: str, spread: float = 0, sizes: tuple[int, int] = (20, 20)) -> Trial:
    """20 tasks of 10 to 40 groups, half of them treated. The three covariates belong to the groups."""
    count = rng.integers(10, 41, 20)
    task, x = np.repeat(np.arange(20), count), rng.normal(size=(count.sum(), 3))
    t, truth = np.concatenate([rng.permutation(k) % 2 for k in count]), 0.5 + spread * rng.normal(size=20)
    mean = truth[task] * t + x @ [0.5, 0.3, 0] + 0.5 * rng.normal(size=len(t))
    group = np.repeat(np.arange(len(t)), rng.integers(sizes[0], sizes[1] + 1, len(t)))
    columns = {"t": t[group], "y": mean[group] + rng.normal(size=len(group)), "group": group, **named(x[group])}
    return trial(task[group], truth, columns, not spread, model=model, groups="group")


def instrumented(
    rng: Generator, instruments: int, f: float, gap: float = 0, spread: float = 0, m: int = 40, covariates: int = 0
) -> Trial:
    """Tasks of 400 rows. The treatment's noise and the outcome's correlate at 0.8."""
    task, truth = np.arange(400 * m) // 400, 1 + gap * rng.integers(3, size=m) + spread * rng.normal(size=m)
    z, x = rng.normal(size=(400 * m, instruments)), rng.normal(size=(400 * m, covariates))
    shared, own = rng.normal(size=(2, 400 * m))
    t = z.sum(1) * np.sqrt((f - 1) / 400) + x.sum(1) / 2 + shared
    columns = {"t": t, "y": truth[task] * t + x.sum(1) + 0.8 * shared + 0.6 * own, **named(x), **named(z, "z")}
    return trial(task, truth, columns, not spread, model="pliv", instrument=list(named(z, "z")))


def encouraged(rng: Generator) -> Trial:
    """20 tasks of 40 groups of 10 rows, with two treatments. The three instruments and a shock belong to the groups."""
    task, group = np.arange(8000) // 400, np.arange(8000) // 10
    z, shock = rng.normal(size=(800, 3))[group], rng.normal(size=800)[group]
    t = z @ [[1, 0], [0, 1], [0.5, 0.5]] + shock[:, None] * [1, 0.5] + rng.normal(size=(8000, 2))
    columns = {"y": t @ [1, -1] + shock + _spending(rng, 8000), "group": group, **named(t, "t"), **named(z, "z")}
    options = {"treatment": ["t0", "t1"], "instrument": ["z0", "z1", "z2"], "groups": "group"}
    return trial(task, np.tile([1.0, -1.0], (20, 1)), columns, model="pliv", **options)


def overlapping(rng: Generator, model: str, slope: float) -> Trial:
    """15 tasks of 400 rows. One covariate drives the treatment by this logit slope, and the outcome by its square."""
    task, x = np.arange(6000) // 400, rng.normal(size=(6000, 2))
    t, before = 1 * (rng.random(6000) < expit(slope * x[:, 0])), x[:, 1] + rng.normal(size=6000)
    columns = {"t": t, "y": before + t + x[:, 0] + x[:, 0] ** 2 + rng.normal(size=6000), **named(x)}
    extra = {"pre_outcome": "before"} if model == "did" else {}
    return trial(task, np.ones(15), columns | dict.fromkeys(extra.values(), before), model=model, **extra)


def weighted(rng: Generator, model: str, gap: float = 0) -> Trial:
    """20 tasks of 300 rows, whose survey weights are lognormal with a log deviation of 1.5."""
    task, x, truth = np.arange(6000) // 300, rng.normal(size=(6000, 3)), 1 + gap * rng.integers(3, size=20)
    t = 1 * (rng.random(6000) < expit(x[:, 0] / 2)) if model == "ate" else x[:, 0] / 2 + rng.normal(size=6000)
    y = truth[task] * t + x[:, 0] + np.sin(x[:, 1]) + rng.normal(size=6000)
    columns = {"t": t, "y": y, "w": rng.lognormal(0, 1.5, 6000), **named(x)}
    return trial(task, truth, columns, model=model, weights="w")


def targeted(rng: Generator, model: str) -> Trial:
    """The effect is 1 + x everywhere, but half of the 12 sites treat nearly all with low x, and half with high x.

    Under `plm` the truth is that model's own estimand. Its clusters are not differences in effects, so none is true.
    """
    task, x = np.arange(7200) // 600, rng.choice([-1.0, 1.0], 7200)
    side = np.arange(12) % 2 * 2 - 1
    t = 1 * (rng.random(7200) < np.where(x == side[task], 0.9, 0.5))
    truth = 1 - side * (0.25 - 0.09) / (0.25 + 0.09) if model == "plm" else np.ones(12)
    columns = {"t": t, "y": (1 + x) * t + x + rng.normal(size=7200), "x": x}
    controls = {"product": x * (t if model == "ate" else side[task])}
    return replace(trial(task, truth, columns, model == "ate", model=model), controls=controls)


def small(rng: Generator, gap: float = 0, spread: float = 0) -> Trial:
    """50 tasks of 30 rows, with five covariates, two of which confound."""
    task, x = np.arange(1500) // 30, rng.normal(size=(1500, 5))
    truth = gap * rng.integers(3, size=50) + spread * rng.normal(size=50)
    t = (x[:, 0] + x[:, 1]) / 2 + rng.normal(size=1500)
    y = truth[task] * t + x[:, 0] + np.sin(x[:, 1]) + rng.normal(size=1500)
    return trial(task, truth, {"t": t, "y": y, **named(x)}, not spread)


def dosed(rng: Generator, effect: Callable[[Array], Array], exact: bool = True) -> Trial:
    """40 tasks of 200 rows. The treatment is skewed, its variation differs tenfold, and the noise grows with it."""
    task, reach = np.arange(8000) // 200, 0.2 * 10 ** rng.random(40)
    dose, truth = rng.lognormal(0, 0.7, 8000), effect(1 / (reach * np.sqrt(200)))
    y = truth[task] * dose * reach[task] + np.sqrt(dose) * (rng.exponential(size=8000) - 1) / 2
    return trial(task, truth, {"t": dose * reach[task], "y": y}, exact)


def classes(rng: Generator) -> Trial:
    """20 schools, each with three treated and three control classes of 20 pupils."""
    group = np.arange(2400) // 20
    y = 0.2 * (group % 2) + 0.4 * rng.normal(size=120)[group] + rng.normal(size=2400)
    return trial(group // 6, np.full(20, 0.2), {"t": group % 2, "y": y, "group": group}, model="ate", groups="group")


def lopsided(rng: Generator, spread: float) -> Trial:
    """60 sites whose sizes follow a power law, from 12 rows to 3,000."""
    task = np.repeat(np.arange(60), np.minimum(12 * (1 + rng.pareto(1, 60)), 3000).astype(int))
    t, truth = rng.normal(size=len(task)), 0.06 + spread * rng.normal(size=60)
    return trial(task, truth, {"t": t, "y": truth[task] * t + rng.normal(size=len(t))}, not spread)


def tiny(rng: Generator) -> Trial:
    """60 trials of 12 to 30 rows, with three covariates, and effects that vary by a third of the noise."""
    task = np.repeat(np.arange(60), 2 * rng.integers(6, 16, 60))
    t, x, truth = np.arange(len(task)) % 2, rng.normal(size=(len(task), 3)), 0.33 * rng.normal(size=60)
    y = truth[task] * t + x @ [0.8, 0.5, 0.3] + rng.normal(size=len(task))
    return trial(task, truth, {"t": t, "y": y, **named(x)}, False)


DESIGNS = {
    "three classes an arm": Design(classes),
    "sizes by a power law, one effect": Design(partial(lopsided, spread=0)),
    "sizes by a power law, spread of 0.1": Design(partial(lopsided, spread=0.1)),
    "12 to 30 rows, spread of 0.33": Design(tiny),
    "3% events, no effect": Design(events),
    "3% events, no effect, plm, 2 covariates": Design(partial(events, model="plm", covariates=2)),
    "3% events, no effect, 200 sites": Design(partial(events, m=200)),
    "1% against 4% events": Design(partial(events, control=0.01, ratio=4, share=0.5)),
    "0.5% against 2% events, 100 rows": Design(partial(events, control=0.005, ratio=4, share=0.5, n=100)),
    "1% against 4% events, 40 rows, 1 covariate": Design(
        partial(events, control=0.01, ratio=4, share=0.5, m=60, n=40, covariates=1)
    ),
    "1% to 20% events, no effect": Design(partial(events, control=(0.01, 0.2))),
    "1% to 20% events, 5 points more": Design(
        partial(events, control=(0.01, 0.2), added=0.05, share=0.3), unequal=True
    ),
    "1% to 20% events, doubled": Design(
        partial(events, control=(0.01, 0.2), ratio=2, share=0.3), follows=True, unequal=True
    ),
    "skewed spending, no effect, 1 covariate": Design(partial(spending, covariates=1)),
    "skewed spending, unequal scales, plm": Design(partial(spending, scales=1, model="plm")),
    "skewed spending, did": Design(partial(spending, model="did")),
    "skewed spending, three arms": Design(partial(spending, arms=3)),
    "skewed spending, clusters 8 apart, plm": Design(partial(spending, gap=8, model="plm")),
    "skewed spending, spread of 0.5, plm": Design(partial(spending, spread=0.5, model="plm")),
    "spending raised by a third": Design(proportional, follows=True, unequal=True),
    "twice the buyers, 20 rows": Design(partial(buyers, n=20, chance=0.1)),
    "twice the buyers, 200 rows": Design(partial(buyers, n=200, chance=0.2, m=30)),
    "unequally noisy arms, no effect": Design(partial(unequal_arms, spread=0)),
    "unequally noisy arms, spread of 0.3": Design(partial(unequal_arms, spread=0.3), unequal=True),
    "unequally noisy sites of 12 rows": Design(unequal_sites, unequal=True),
    "unequally noisy sites of 12 rows, one outlier": Design(partial(unequal_sites, outlier=2), unequal=True),
    "unequally noisy sites of 6 rows, spread of 0.5": Design(partial(unequal_sites, spread=0.5, rows=6), unequal=True),
    "randomised groups, ate": Design(partial(grouped, model="ate")),
    "randomised groups, plm": Design(partial(grouped, model="plm")),
    "groups of 5 to 60, spread of 0.3, plm": Design(partial(grouped, model="plm", spread=0.3, sizes=(5, 60))),
    "10 instruments, F near 20": Design(partial(instrumented, instruments=10, f=20)),
    "1 instrument, F near 40, 1 covariate": Design(partial(instrumented, instruments=1, f=40, covariates=1)),
    "1 instrument, F near 15": Design(partial(instrumented, instruments=1, f=15, m=20)),
    "1 instrument, F near 40, clusters": Design(partial(instrumented, instruments=1, f=40, gap=2, m=20)),
    "3 instruments, F near 15, spread of 0.4": Design(partial(instrumented, instruments=3, f=15, spread=0.4, m=20)),
    "3 instruments by group, two treatments": Design(encouraged),
    "1 instrument, F near 3": Design(partial(instrumented, instruments=1, f=3, m=20), estimable=False),
    "logit slope 2, did": Design(partial(overlapping, model="did", slope=2)),
    "logit slope 2, ate": Design(partial(overlapping, model="ate", slope=2)),
    "logit slope 4, did": Design(partial(overlapping, model="did", slope=4), estimable=False),
    "lognormal weights, plm": Design(partial(weighted, model="plm")),
    "lognormal weights, ate": Design(partial(weighted, model="ate")),
    "lognormal weights, clusters, plm": Design(partial(weighted, model="plm", gap=2)),
    "unequal targeting, plm": Design(partial(targeted, model="plm")),
    "unequal targeting, ate": Design(partial(targeted, model="ate")),
    "30 rows, one effect": Design(small),
    "30 rows, clusters 0.3 apart": Design(partial(small, gap=0.3)),
    "30 rows, clusters 1 apart": Design(partial(small, gap=1)),
    "30 rows, spread of 0.3": Design(partial(small, spread=0.3)),
    "skewed doses, one effect": Design(partial(dosed, effect=np.ones_like)),
    "skewed doses, effect = 0.1 + error": Design(
        partial(dosed, effect=lambda error: 0.1 + error, exact=False), 0.7, follows=True
    ),
}
