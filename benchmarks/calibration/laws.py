"""Made-up laws with known effects, in real panels of states and in synthetic ones. Whole tasks are treated."""

from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import softmax

from benchmarks.calibration.trial import Design, Trial
from benchmarks.common import REAL_DATA
from orthofuse import DiD
from orthofuse.arrays import Array

PANELS = {
    "wages": ("cps_states.csv", "state", "year", "log_wage"),
    "unemployment": ("cps_states.csv", "state", "year", "urate"),
    "cigarettes": ("california_prop99.csv", "State", "Year", "PacksPerCapita"),
}


@cache
def _real(name: str) -> Array:
    file, site, period, outcome = PANELS[name]
    frame = pd.read_csv(REAL_DATA / file, sep=";").query("State != 'California'" if "prop99" in file else "year > 0")
    return frame.pivot(index=site, columns=period, values=outcome).to_numpy()


def markets(rng: Generator, sites: int = 60, periods: int = 24) -> tuple[Array, Array]:
    """Synthetic: noise that goes with sizes from 1 to 100, a persistent part that does not, and a season."""
    size = np.exp(rng.uniform(0, np.log(100), sites))
    drift = rng.normal(size=(sites, periods)).cumsum(1) / 30
    return rng.normal(size=(sites, periods)) / np.sqrt(size)[:, None] + drift + np.sin(np.arange(periods)), size


def laws(
    rng: Generator,
    m: int,
    panel: str = "wages",
    spread: float = 0,
    trend: int = 0,
    dates: int = 4,
    **options: str,
) -> Trial:
    """m sites adopt, at so many `dates`. Effects deviate by `spread` times a typical site's error.

    The chance of adoption rises with a site's slope over the first `trend` periods, if any.
    """
    y, size = markets(rng) if panel == "markets" else (_real(panel), None)
    (sites, periods), gap = y.shape, y - y.mean(0)
    slope = np.polyfit(np.arange(trend or periods), gap.T[: trend or periods], 1)[0]
    start = np.full(sites, periods)
    chosen = rng.choice(sites, m, replace=False, p=softmax(bool(trend) * slope / slope.std()))
    start[chosen] = periods * 3 // 4 - 2 * rng.integers(dates, size=m)
    unit = (gap[:, periods * 3 // 4 :].mean(1) - gap[:, periods * 3 // 4 - 1]).std()
    effect, treated = 0.1 + unit * spread * rng.normal(size=sites), np.arange(periods) >= start[:, None]
    task, period = np.indices(y.shape).reshape(2, -1)
    frame = pd.DataFrame({"task": task, "period": period, "t": 1 * treated.ravel()})
    frame["y"] = (y + effect[:, None] * treated).ravel()
    given = {"model": DiD(unit="task", time="period", **options), "covariates": []}
    if size is not None:
        frame["size"], given["weights"] = size[task], "size"
    cluster, counted = None if spread else np.zeros(sites, dtype=int), treated.sum(1) * (1 if size is None else size)
    return Trial(effect, cluster, frame, given, counted=counted)


def _design(m: int, **options: object) -> Design:
    return Design(partial(laws, m=m, **options))


ADOPTIONS = {
    "at random, plain": {},
    "at random, synthetic": {"method": "synthetic"},
    "by earlier trends, one date, synthetic": {"method": "synthetic", "trend": 24, "dates": 1},
    "by earlier trends, four dates, synthetic": {"method": "synthetic", "trend": 24},
}
DESIGNS = {
    **{f"{m} of 50 states' wages, {way}": _design(m, **given) for way, given in ADOPTIONS.items() for m in (1, 5, 20)},
    "20 of 50 states' wages, by later trends too, synthetic": _design(20, method="synthetic", trend=40),
    **{
        f"{m} of 50 states' wages, effects that differ, {method}": _design(m, spread=1.5, method=method)
        for method in ("plain", "synthetic")
        for m in (5, 20)
    },
    "20 of 50 states' wages, not yet treated": _design(20, comparison="not-yet"),
    "20 of 50 states' unemployment, one date": _design(20, panel="unemployment", dates=1),
    "1 of 38 states' cigarettes, plain": _design(1, panel="cigarettes", dates=1),
    "1 of 38 states' cigarettes, synthetic": _design(1, panel="cigarettes", dates=1, method="synthetic"),
    "5 of 60 synthetic markets of unequal size": _design(5, panel="markets"),
    "20 of 60 synthetic markets of unequal size": _design(20, panel="markets"),
}
