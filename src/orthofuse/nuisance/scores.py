"""The tasks' cross-fitted scores, by row: all that their summaries need, so that no learner is refitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from orthofuse.arrays import Array, ByTask, concatenated, taken
from orthofuse.errors import Inestimable
from orthofuse.nuisance.task import Links, Replicates

Rows = dict[str, Array]
# Keys of the diagnostics that hold factors on every variance, the plain sandwich included.
ABSORBED, SERIAL, HALVES = "fixed effects factor", "serial factor", "half-panel factor"
WANDERS = "wanders"  # a diagnostic too: whether the series are like random walks
EVENTS = "events"  # their number, where the outcome is yes or no
NOISELESS = "noiseless"  # whether a level and the treatment give the outcome exactly, as where there are no events
# And of those that say whether a task added a model of its own, and whether it is too small to show its own error.
ALONE, SMALL = "own model", "borrowed variance"
BY_TASK, BY_ROW = ("n", "folds", "counts"), ("weight", "unit", "repeat", "links", "replicates")


@dataclass(frozen=True, eq=False)
class Scores:
    """Of m tasks, in one stack. Repeated splits are stacked too, and share the weights, so the loss is their mean."""

    names: list[Any]
    n: Array  # (m,) rows of each task
    folds: Array  # (m,) whose losses are summed: 1 under the single split
    counts: Array  # (m,) of its rows here
    rows: Rows  # (N, ...)
    weight: Array  # (N,)
    unit: Array  # (N,)
    repeat: Array  # (N,)
    diagnostics: dict[str, Array]  # (m,), NaN where a task has none
    links: Links
    replicates: Replicates | None = None

    @cached_property
    def by(self) -> ByTask:
        return ByTask(self.counts)

    @cached_property
    def repeats(self) -> int:
        return int(np.count_nonzero(np.bincount(self.repeat)))

    def noted(self, key: str, otherwise: float) -> Array:
        """One diagnostic (m,)."""
        return np.where(np.isnan(values := self.diagnostics.get(key, np.full(len(self.n), np.nan))), otherwise, values)

    @property
    def factor(self) -> Array:
        return self.noted(ABSORBED, 1) * self.noted(SERIAL, 1) * self.noted(HALVES, 1)

    def rows_of(self, j: int) -> Rows:
        """One task's, as its model returned them."""
        own = {key: values[self.by.slices[j]] for key, values in self.rows.items()}
        return {k: np.array(list(v)) if v.dtype == object else v for k, v in own.items() if v[0] is not None}

    def _at(self, index: Array, **changes: Any) -> "Scores":
        return replace(self, **taken({key: getattr(self, key) for key in ("rows", *BY_ROW)}, index), **changes)

    def take(self, keep: Array) -> "Scores":
        """The rows that a mask (N,) marks."""
        if not (counts := self.by.sum(keep)).all():
            raise Inestimable("a task is left with no rows")
        return self._at(keep, counts=counts)

    def select(self, tasks: Array) -> "Scores":
        """The tasks at these positions."""
        chosen = ByTask(self.counts[tasks])
        return self._at(
            np.arange(chosen.counts.sum()) + (self.by.starts[tasks] - chosen.starts)[chosen.task],
            names=[self.names[j] for j in tasks],
            diagnostics={key: values[tasks] for key, values in self.diagnostics.items()},
            **{key: getattr(self, key)[tasks] for key in BY_TASK},
        )

    def version(self, prefix: str) -> "Scores":
        """With the rows whose keys have this prefix; itself, where the model has one version only."""
        rows = {key.removeprefix(prefix): values for key, values in self.rows.items() if key.startswith(prefix)}
        return replace(self, rows=rows) if rows else self


def joined(parts: Sequence[Scores]) -> Scores:
    if len(parts) == 1:
        return parts[0]
    noted = dict.fromkeys(key for part in parts for key in part.diagnostics)
    return Scores(
        names=[name for part in parts for name in part.names],
        rows={key: _joined_rows(parts, key) for key in dict.fromkeys(key for part in parts for key in part.rows)},
        diagnostics={key: np.concatenate([part.noted(key, np.nan) for part in parts]) for key in noted},
        **{key: concatenated([getattr(part, key) for part in parts]) for key in BY_TASK + BY_ROW},
    )


def _joined_rows(parts: Sequence[Scores], key: str) -> Array:
    """A user's loss may return other arrays from task to task. Such rows are kept as objects."""
    if len({part.rows[key].shape[1:] if key in part.rows else None for part in parts}) == 1:
        return np.concatenate([part.rows[key] for part in parts])
    return np.fromiter((row for part in parts for row in part.rows.get(key, [None] * len(part.unit))), dtype=object)
