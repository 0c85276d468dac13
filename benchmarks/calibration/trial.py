"""What a design hands to the benchmark."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import orthofuse
from orthofuse.arrays import Array


@dataclass(frozen=True)
class Trial:
    """One replicate: a `frame` with the columns task (0, 1, ...), y and t, or else estimates and their errors."""

    truth: Array  # (m,) or (m, d)
    cluster: Array | None = None  # (m,), or None where the effects form no clusters
    frame: pd.DataFrame | None = None
    options: dict[str, Any] = field(default_factory=dict)
    summaries: tuple[Array, Array] | None = None
    traits: pd.DataFrame | None = None  # by task
    controls: dict[str, Array] = field(default_factory=dict)  # further terms that a regression needs to be valid
    slopes: tuple[float, ...] = ()  # of the true effects on them
    textbook: "Trial | None" = None  # the same data as the rival needs them, such as the complete rows
    counted: Array | None = None  # (m,), where whole tasks are treated: their treated periods, by any weights
    share: float | None = None  # of the variance of the observed effects, that the tasks' mixes of people explain

    def analyse(self) -> orthofuse.Result:
        return self._fit() if self.traits is None else self._fit().explain(self.traits)

    def rows(self) -> Array | None:
        """Each task's rows, or its survey weight."""
        if self.frame is None or self.counted is not None:
            return self.counted
        return np.bincount(
            self.frame["task"], self.frame[self.options["weights"]] if "weights" in self.options else None
        )

    def _fit(self) -> orthofuse.Result:
        if self.summaries is not None:
            return orthofuse.fuse(*self.summaries, **self.options)
        options = {"outcome": "y", "treatment": "t", "covariates": "rest", "executor": 1} | self.options
        with warnings.catch_warnings(action="ignore", category=orthofuse.OrthofuseWarning):
            return orthofuse.fit(self.frame, "task", **options)


@dataclass(frozen=True)
class Design:
    draw: Callable[[np.random.Generator], Trial]
    most_rmse: float = 1.02  # robust RMSE over that of no pooling
    most_width: float | None = None  # robust width over that of a task's own interval
    most_rejections: float = 0.08  # by Q, where there is one effect
    most_bias: float | None = None  # of the pooled estimates, in the effect's own units
    most_blups: float = 1.1  # robust RMSE over that of the BLUPs
    most_replicates: float = np.inf  # where a replicate is slow
    unequal: bool = False  # whether tasks differ in their noise, so that the textbook gives each its own variance
    estimable: bool = True  # if not, the product must recommend nothing
    follows: bool = False  # whether effects follow their errors, so that the random-effects mean is not their mean
