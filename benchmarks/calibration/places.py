"""Synthetic sites that lie in larger places, and sites that serve different people."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

import orthofuse
from benchmarks.calibration.measures import Target, cell
from benchmarks.calibration.trial import Design, Trial

HEADER = "Design | True share | Given | Share | Its interval covers | Its width | Odd sites found | Others named"


def regions(rng: Generator, count: int, between: float = 1, districts: int = 0, each: int = 6) -> Trial:
    """About `each` sites to a region. A trait varies mostly by region, as the effects do, but does not move them."""
    region = np.repeat(np.arange(count), rng.integers(2, 2 * each - 1, count))
    m, nest = len(region), {"region": region}
    truth = between * rng.normal(size=count)[region] + 0.7 * rng.normal(size=m)
    if districts:
        nest["district"] = rng.integers(districts, size=m)
        truth += 0.7 * rng.normal(size=(count, districts))[region, nest["district"]]
    trait = pd.DataFrame({"trait": rng.normal(size=count)[region] + 0.3 * rng.normal(size=m)}).rename_axis("task")
    error = np.exp(rng.uniform(-0.5, 0.5, m))
    return Trial(truth, None, None, {"nest": nest}, (truth + error * rng.normal(size=m), error), trait, slopes=(0.0,))


SHAPES = {
    "none": lambda x, flag: 0 * x,
    "straight": lambda x, flag: 0.6 * x + 0.5 * flag,
    "curved": lambda x, flag: 0.8 * np.abs(x) + 0.8 * (x > 0.5) * flag,
}


def served(
    rng: Generator,
    model: str = "ate",
    shape: str = "straight",
    own: float = 0,
    odd: int = 0,
    own_slopes: float = 0,
    lumpy: bool = False,
    shift: float | None = None,
    m: int = 30,
    n: int = 200,
    cells: int = 0,
    **options: str,
) -> Trial:
    """Sites differ in a number, a flag and three idle covariates. Effects depend on the first two by `shape`.

    Sites' `own` effects have that deviation, and in so many `odd` ones they are 1 higher. With `own_slopes` no shared
    model of the effect is right, and in `lumpy` mixes no tilt is. With a `shift`, the target is a population whose
    number is higher by so much. Levels of so many rows, `cells`, have fixed effects.
    """
    task = np.repeat(np.arange(m), n)
    centres, flag = 0.5 * rng.normal(size=(m, 4)), 1.0 * (rng.random(m * n) < rng.uniform(0.2, 0.8, m)[task])
    x = centres[task] + rng.normal(size=(m * n, 4))
    if lumpy:
        x[:, 0] = np.where(
            rng.random(m * n) < expit(2 * centres[task, 0]), rng.exponential(size=m * n), -1 + x[:, 0] / 3
        )
    level, slope = 0.5 + own * rng.normal(size=m) + (np.arange(m) < odd), own_slopes * rng.normal(size=m)
    # Answers are for the given target, so effects are measured from it: every replicate then has one population.
    truth, wanted = level, x[:, 0] + (shift or 0)
    shared, apart = SHAPES[shape](x[:, 0], flag) - SHAPES[shape](wanted, flag).mean(), x[:, 0] - wanted.mean()
    effect = level[task] + shared + slope[task] * apart
    t = 1.0 * (rng.random(m * n) < expit(x[:, 0] / 2)) if model == "ate" else x[:, 0] / 2 + rng.normal(size=m * n)
    frame = pd.DataFrame(x).add_prefix("x").assign(flag=flag, task=task, t=t)
    frame["y"] = effect * t + (x[:, 0] + np.sin(x[:, 1]) + rng.normal(size=m * n))
    if cells:
        frame["level"] = pd.Categorical(code := np.arange(m * n) // cells)
        frame["y"] += rng.normal(size=m * n)[code]
    mix = "common" if shift is None else frame[["flag"]].assign(x0=wanted)
    cluster, options = None if own else 1 * (np.arange(m) < odd), {"model": model} | options
    controls = {"sine": np.sin(x[:, 1]), "shared": t * shared}
    controls |= {f"slope {j}": t * apart * (task == j) for j in np.flatnonzero(slope)}
    observed = (np.bincount(task, effect) / n).var()
    share = (observed - truth.var()) / max(observed, truth.var())
    told = Trial(truth, cluster, frame, options, controls=controls)
    return replace(told, options=options | {"mix": mix}, textbook=told, share=share)


def segregated(rng: Generator, m: int = 60, n: int = 60) -> Trial:
    """Most sites are nearly all of one kind of people. That kind has no bearing, but sites' own effects follow it."""
    task, part = np.repeat(np.arange(m), n), rng.beta(0.15, 0.3, m)
    truth, t = 0.3 * part + 0.35 * rng.normal(size=m), 1.0 * (rng.random(m * n) < 0.5)
    frame = pd.DataFrame({"task": task, "t": t, "flag": 1.0 * (rng.random(m * n) < part[task])})
    frame["x"] = rng.normal(size=m * n)
    frame["y"] = truth[task] * t + (frame["x"] + frame["flag"]) / 2 + rng.normal(size=m * n)
    told = Trial(truth, None, frame, {"model": "ate"})
    return replace(told, options=told.options | {"mix": "common"}, textbook=told, share=0.0)


def explained(result: orthofuse.Result, trial: Trial) -> dict[str, float]:
    """A site is found, or named, if its robust interval leaves out the effect that most sites share."""
    if trial.share is None or result.composition is None:
        return {}
    share, low, high = result.composition.loc[0, ["share", "share_low", "share_high"]]
    found = {"true": trial.share, "given": np.isfinite(share)}
    if found["given"]:
        found |= {"share": share, "covers": low - 1e-9 <= trial.share <= high + 1e-9, "width": high - low}
    if trial.cluster is not None and trial.cluster.any():
        tasks, usual = result.tasks, np.median(trial.truth)
        apart, odd = (tasks["robust_low"] > usual) | (tasks["robust_high"] < usual), trial.cluster[tasks["task"]] > 0
        found |= {"found": apart[odd].mean(), "named": apart[~odd].mean()}
    return found


def cells(runs: list[dict[str, float]]) -> list[str]:
    """Shares and widths are medians."""
    if not runs:
        return []
    frame = pd.DataFrame(runs, dtype=float)
    figures = frame.mean().to_dict() | frame.filter(["true", "share", "width"]).median().to_dict()
    targets = dict.fromkeys(("true", "given", "share", "covers", "width", "found", "named"), Target())
    targets |= {"covers": Target(0.92), "named": Target(high=0.08)}
    return [cell(figures.get(name), target) for name, target in targets.items()]


DESIGNS = {
    **{f"{count} regions": Design(partial(regions, count=count)) for count in (5, 10, 30)},
    "5 regions that hardly differ": Design(partial(regions, count=5, between=0.3)),
    "8 regions of 3 districts": Design(partial(regions, count=8, districts=3, each=10)),
    **{
        f"{name}, {model}": Design(partial(served, model=model, **given))
        for name, given in {
            "only the mix differs": {},
            "only the mix differs, curved effects": {"shape": "curved"},
            "sites differ too, curved effects": {"shape": "curved", "own": 0.3},
            "three sites are odd, curved effects": {"shape": "curved", "odd": 3},
            "effects' model wrong: sites have their own slopes": {"own": 0.2, "own_slopes": 0.4},
            "weights' model wrong: lumpy mixes, curved effects": {"shape": "curved", "lumpy": True},
        }.items()
        for model in ("ate", "plm")
    },
    "the mix differs but has no bearing, ate": Design(partial(served, shape="none", own=0.3)),
    "segregated sites, whose own effects follow their mix, ate": Design(segregated),
    "only the mix differs, 100 sites of 40 rows, ate": Design(partial(served, m=100, n=40)),
    "only the mix differs, 6 sites, ate": Design(partial(served, m=6, n=400)),
    "outcome's model wrong: linear learners, curved effects, ate": Design(
        partial(served, shape="curved", learner="linear")
    ),
    "another population, ate": Design(partial(served, shift=0.5)),
    "another population, 200 sites of 5 rows, plm": Design(partial(served, model="plm", m=200, n=5, shift=0.5)),
    **{
        f"another population, fixed effects of 4 rows, {model}": Design(
            partial(served, model=model, n=100, shift=0.5, cells=4)
        )
        for model in ("plm", "ate")
    },
    "another population, 150 sites of 8 rows, ate": Design(partial(served, m=150, n=8, shift=0.5)),
}
