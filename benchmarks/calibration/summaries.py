"""Synthetic estimates with known errors. Gaps and spreads are in a typical task's standard errors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from numpy.random import Generator

from benchmarks.calibration.trial import Design, Trial
from orthofuse.arrays import Array, renumber

# The gap between three clusters, the spread about their centres, and one task's distance.
CLUSTERED = {
    "13 apart": (13, 0, 0),
    "6 apart": (6, 0, 0),
    "4 apart": (4, 0, 0),
    "2 apart": (2, 0, 0),
    "1 apart": (1, 0, 0),
    "one effect": (0, 0, 0),
    "spread of 0.5": (0, 0.5, 0),
    "spread of 1": (0, 1, 0),
    "spread of 4": (0, 4, 0),
    "one outlier, at 8": (0, 0, 8),
    "13 apart, spread 0.25": (13, 0.25, 0),
    "13 apart, spread 0.5": (13, 0.5, 0),
}
SHAPES: dict[str, Callable[[Generator, int], Array]] = {
    "normal": lambda rng, m: 2 * rng.normal(size=m),
    "skewed": lambda rng, m: 2 * rng.exponential(size=m),
    "heavy-tailed": lambda rng, m: 1.2 * rng.standard_t(3, m),
    "mostly zero": lambda rng, m: (rng.random(m) < 0.2) * rng.normal(2, 2, m),
}


def _errors(rng: Generator, m: int, unequal: bool = True) -> Array:
    return 3 ** rng.uniform(-0.5, 0.5, m) if unequal else np.ones(m)


def _observed(rng: Generator, truth: Array, error: Array, cluster: Array | None = None, **options: float) -> Trial:
    return Trial(truth, cluster, options=options, summaries=(truth + error * rng.normal(size=error.shape), error))


def clustered(rng: Generator, name: str, m: int, unequal: bool = True) -> Trial:
    (gap, spread, outlier), error = CLUSTERED[name], _errors(rng, m, unequal)
    centre = gap * rng.integers(3, size=m) + outlier * (np.arange(m) == 0)
    return _observed(rng, centre + spread * rng.normal(size=m), error, renumber(centre) if gap or not spread else None)


def shaped(rng: Generator, shape: str, m: int) -> Trial:
    return _observed(rng, SHAPES[shape](rng, m), _errors(rng, m))


def following(rng: Generator, m: int, effect: Callable[[Array, Array], Array], logarithmic: bool = False) -> Trial:
    """`effect` takes the errors, which run from 0.03 to 0.3, and a standard normal draw for each task."""
    error = 0.03 * 10 ** rng.random(m) if logarithmic else rng.uniform(0.03, 0.3, m)
    return _observed(rng, effect(error, rng.normal(size=m)), error)


def spanning(rng: Generator, m: int, span: float, spread: float) -> Trial:
    """Errors are even in logarithms, from 1 to `span`."""
    truth = spread * rng.normal(size=m)
    return _observed(rng, truth, span ** rng.random(m), None if spread else renumber(truth))


def wild(rng: Generator, m: int) -> Trial:
    """Errors are those of a slope through two rows, whose doses may be nearly the same."""
    return _observed(rng, np.zeros(m), 1 / np.abs(rng.normal(size=m)), np.zeros(m, dtype=int))


def vectors(rng: Generator, m: int, gap: float, spread: float) -> Trial:
    """Two terms whose noise correlates at 0.5. The second varies a third as much as the first."""
    cluster, error = rng.integers(3 if gap else 1, size=m), _errors(rng, m)[:, None] * 1.5 ** rng.normal(0, 0.5, (m, 2))
    truth = (gap * cluster[:, None] + spread * rng.normal(size=(m, 2))) * [1, 1 / 3]
    variance = error[:, :, None] * error[:, None] * np.array([[1, 0.5], [0.5, 1]])
    noise = (np.linalg.cholesky(variance) @ rng.normal(size=(m, 2, 1)))[..., 0]
    return Trial(truth, None if spread else renumber(cluster), summaries=(truth + noise, variance))


def with_traits(rng: Generator, m: int, shape: str | None) -> Trial:
    """Effects rise with a skewed trait and with a flag, and deviate from that in this shape. A third trait is idle."""
    traits = pd.DataFrame({"size": rng.exponential(size=m), "flag": np.arange(m) % 4 == 0, "idle": rng.normal(size=m)})
    truth = traits.to_numpy(float) @ (slopes := (2.0, -3.0, 0.0)) + (SHAPES[shape](rng, m) / 2 if shape else 0)
    return replace(_observed(rng, truth, _errors(rng, m)), traits=traits, slopes=slopes)


DESIGNS: dict[str, Design] = {}
for name, m, unequal in product(CLUSTERED, (20, 200), (False, True)):
    DESIGNS[f"{name}; {m} tasks, {'unequal' if unequal else 'equal'} errors"] = Design(
        partial(clustered, name=name, m=m, unequal=unequal), most_width=0.6 if (name, m) == ("13 apart", 200) else None
    )
DESIGNS["13 apart; 50 tasks"] = Design(partial(clustered, name="13 apart", m=50), most_width=0.6)
for name in ("one effect", "spread of 1", "spread of 4"):
    DESIGNS[f"{name}; 5 tasks"] = Design(partial(clustered, name=name, m=5))
for name in ("13 apart, spread 0.25", "2 apart"):
    DESIGNS[f"{name}; 1,000 tasks"] = Design(partial(clustered, name=name, m=1000))
for shape, m in product(SHAPES, (40, 200)):
    DESIGNS[f"{shape} effects; {m} tasks"] = Design(partial(shaped, shape=shape, m=m))
for m, span, spread in ((30, 10, 1), (30, 100, 1), (30, 100, 0), (100, 30, 3), (8, 10, 1)):
    DESIGNS[f"errors from 1 to {span}, spread of {spread}; {m} tasks"] = Design(
        partial(spanning, m=m, span=span, spread=spread), most_blups=1.3 if span >= 30 else 1.1
    )
DESIGNS |= {
    "effect = 0.1 + error; 40 tasks": Design(partial(following, m=40, effect=lambda e, z: 0.1 + e), 0.7, follows=True),
    "effect = 0.1 + error, even in logs; 40 tasks": Design(
        partial(following, m=40, effect=lambda e, z: 0.1 + e, logarithmic=True), 0.7, follows=True
    ),
    "effect = 0.1 + 3 errors; 200 tasks": Design(
        partial(following, m=200, effect=lambda e, z: 0.1 + 3 * e), 0.7, follows=True
    ),
    "effect follows the log error; 200 tasks": Design(
        partial(following, m=200, effect=lambda e, z: 0.2 * np.log(e) + 0.03 * z, logarithmic=True), 0.7, follows=True
    ),
    "effect follows the variance; 200 tasks": Design(
        partial(following, m=200, effect=lambda e, z: 6 * e**2), 0.7, follows=True
    ),
    "only the noisiest fifth have an effect, of one error; 60 tasks": Design(
        partial(following, m=60, effect=lambda e, z: 0.25 * (e > 0.19), logarithmic=True), follows=True
    ),
    "traits explain all; 40 tasks": Design(partial(with_traits, m=40, shape=None), 0.7),
    "traits, and a normal rest; 12 tasks": Design(partial(with_traits, m=12, shape="normal")),
    "traits, and a skewed rest; 100 tasks": Design(partial(with_traits, m=100, shape="skewed")),
    "spread follows the error; 40 tasks": Design(partial(following, m=40, effect=lambda e, z: 1.5 * e * z)),
    "only the noisiest tasks differ; 200 tasks": Design(
        partial(following, m=200, effect=lambda e, z: (e > 0.24) * e * z)
    ),
    "one effect, a few wild errors; 200 tasks": Design(partial(wild, m=200), most_blups=1.3),
    "two terms, one effect; 40 tasks": Design(partial(vectors, m=40, gap=0, spread=0)),
    "two terms, 13 apart; 60 tasks": Design(partial(vectors, m=60, gap=13, spread=0), most_width=0.6),
    "two terms, 3 apart; 40 tasks": Design(partial(vectors, m=40, gap=3, spread=0)),
    "two terms, spread of 2; 40 tasks": Design(partial(vectors, m=40, gap=0, spread=2)),
}
