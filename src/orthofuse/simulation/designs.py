"""The synthetic designs of Chen and Mukherjee's simulation study."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from orthofuse.arrays import Array
from orthofuse.errors import SettingsError

DESIGNS = ("plm", "ate", "did")
CLUSTERS = 3


@dataclass(frozen=True)
class Design:
    """`frame` has task, y, t, x1, x2, ... and for DiD y0. Tasks are numbered from 1, and differ in their covariates."""

    frame: pd.DataFrame
    covariates: dict[int, list[str]]
    theta: Array  # (m,) true effects
    cluster: Array  # (m,) true clusters


def sigmoid_sum(x: Array, ratio: float) -> Array:
    """The sum over r of ratio^r * sigma(x_r)."""
    return expit(x) @ ratio ** np.arange(1, x.shape[1] + 1)


def generate(
    model: str = "plm",
    delta: float = 1 / 3,
    *,
    seed: int = 0,
    tasks: int = 20,
    size: float = 1.0,
    noise: float = 1.0,
    spread: float = 0.0,
) -> Design:
    """Draws one synthetic study. The same seed gives the same covariates and noise at every delta.

    Task j has size * (3200 + 80 j) rows and 5 + j covariates. `noise` is the outcome's deviation. `spread` is the
    paper's xi: each effect lies uniformly within that distance of its cluster's centre.
    """
    if model not in DESIGNS:
        raise SettingsError(f"model must be one of {', '.join(DESIGNS)}, not {model!r}.")
    if tasks < 1 or size <= 0 or noise <= 0 or spread < 0:
        raise SettingsError("tasks, size and noise must be above 0, and spread at least 0.")
    rng = np.random.default_rng(seed)
    cluster = rng.integers(CLUSTERS, size=tasks)
    theta = (cluster + 1) * delta - (CLUSTERS + 1) * delta / 2 + spread * rng.uniform(-1, 1, tasks)
    parts, covariates = [], {}
    for j, effect in enumerate(theta, 1):
        n = round(size * (3200 + 80 * j))
        x = rng.normal(size=(n, 5 + j))
        if model == "plm":
            t = np.tanh(x.sum(1)) / 5 + rng.normal(size=n)
        else:
            t = 1.0 * (rng.random(n) < np.clip(expit(x[:, 3] * x[:, 4] - x[:, 0] * x[:, 1]), 0.05, 0.95))
        columns = {"task": j, "t": t}
        columns["y"] = effect * t + sigmoid_sum(x, -0.7 if model == "did" else -0.8) + noise * rng.normal(size=n)
        if model == "did":
            columns["y0"] = sigmoid_sum(x, 0.7) + noise * rng.normal(size=n)
        covariates[j] = [f"x{r}" for r in range(1, 6 + j)]
        parts.append(pd.DataFrame(columns | dict(zip(covariates[j], x.T, strict=True))))
    return Design(pd.concat(parts, ignore_index=True), covariates, theta, cluster)
