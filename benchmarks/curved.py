"""The average's bias where 200 synthetic sites of 100 rows share a curved confounder, beside an oracle."""

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import orthofuse
from benchmarks.common import table
from orthofuse.arrays import Array

SITES, ROWS, COLUMNS, EFFECT = 200, 100, 6, 0.3
SHAPES: dict[str, Callable[[Array], Array]] = {
    "a bump": lambda x: 3 * np.exp(-(x[0] ** 2 + x[1] ** 2 + x[2] ** 2) / 2),
    "the largest of three": lambda x: np.maximum(np.maximum(x[0], x[1]), x[2] - x[3]),
    "a ratio and a root": lambda x: x[0] / (1 + x[1] ** 2) + np.sqrt(np.abs(x[2] + x[3])),
    "a ring, with an edge": lambda x: 1.5 * (np.hypot(x[0], x[1]) > 1.2) + np.cos(2 * x[2]) * expit(3 * x[3]),
    # Of all settings of the learners and the balancing, only the split into two forests was tried on those below.
    "a saddle": lambda x: np.tanh(x[0] ** 2 - x[1] ** 2) + 0.5 * x[2] * expit(2 * x[3]),
    "a wave across three": lambda x: np.sin(x[0] + x[1] - x[2]) + 0.5 * np.abs(x[4]),
    "the log of a sum": lambda x: np.log(np.exp(1.5 * x[0]) + np.exp(x[1] - x[2]) + x[3] ** 2),
    "steps in two": lambda x: 1.0 * (x[0] > 0.5) + 1.2 * (x[1] < 0) * (x[2] > -0.5),
}


def _errors(model: str, shape: str, repeats: int, replicate: int) -> tuple[float, float, float]:
    """Our estimate less the oracle's, our standard error, and the oracle's variance."""
    rng, site = np.random.default_rng([7, replicate]), np.repeat(np.arange(SITES), ROWS)
    x, (dose, noise) = rng.normal(size=(COLUMNS, len(site))), rng.normal(size=(2, len(site)))
    curve = SHAPES[shape](x) - SHAPES[shape](x).mean()
    if model == "plm":
        t, riesz = curve + dose, dose / np.bincount(site, dose**2)[site] / SITES
    else:
        t = 1.0 * (rng.random(len(site)) < (chance := expit(curve)))
        riesz = (t / chance - (1 - t) / (1 - chance)) / len(site)
    y, columns = EFFECT * t + 1.5 * curve + rng.normal(size=SITES)[site] + noise, [f"x{k}" for k in range(COLUMNS)]
    frame = pd.DataFrame(x.T, columns=columns).assign(site=site, t=t, y=y)
    with warnings.catch_warnings(action="ignore"):
        result = orthofuse.fit(frame, "site", "y", "t", columns, model=model, repeats=repeats, executor=1)
    ours = result.headline.iloc[0]
    gap = ours["estimate"] - EFFECT - riesz @ noise
    return gap, ours["se"], riesz @ riesz


def _row(model: str, shape: str, repeats: int, replicates: int, workers: int) -> list[str]:
    """An efficient oracle's error is unrelated to our distance from it, so their squares add."""
    runs = Parallel(workers)(delayed(_errors)(model, shape, repeats, k) for k in range(replicates))
    gap, se, least = np.array(runs).T
    error = np.sqrt(1 + np.mean(gap**2) / least.mean())
    figures = gap.mean() / se.mean(), error, se.mean() / np.sqrt(least.mean())
    return [f"`{model}`, {shape}" + f", {repeats} repeats" * (repeats > 1), *(f"{value:.2f}" for value in figures)]


def main(only: str = "", replicates: int = 5, workers: int = 2) -> None:
    cases = [*((shape, 1) for shape in SHAPES), ("a bump", 3), ("a wave across three", 3)]
    designs = [(model, *case) for model in ("plm", "ate") for case in cases if re.search(only, f"{model}, {case[0]}")]
    table(
        "Confounder | Bias, in standard errors | Error over the oracle's | Width over the oracle's",
        (_row(*design, replicates, workers) for design in designs),
    )
