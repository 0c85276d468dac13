"""A task's cross-fitted loss: all that fusion and inference need, so that no learner is refitted."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from orthofuse.arrays import Array
from orthofuse.errors import Inestimable
from orthofuse.models.loss import Loss, Quadratic, Rows

# Keys of `Scores.links`: a second way of grouping rows, the period's rank, and the start of an unused period's name.
SECOND, TIME, SUSPECT = "second", "time", "suspect "
ROW = "row"  # also a key of the links: each row's number in the table
# A key of the rows: a survey's (N, R) replicate weights over its full ones; and of the diagnostics: their factor.
REPLICATES, REPLICATE_SCALE = "replicates", "replicate scale"
# Keys of the diagnostics that hold factors on every variance, the plain sandwich included.
ABSORBED, SERIAL = "fixed effects factor", "serial factor"


@dataclass(frozen=True)
class Scores:
    """Repeated splits are stacked, with weights divided among them, so the loss is their average."""

    name: Any
    n: int  # rows of the task
    folds: int  # folds whose losses are summed: 1 under the single split
    rows: Rows  # (N, ...)
    weight: Array  # (N,)
    unit: Array  # (N,)
    repeat: Array  # (N,)
    diagnostics: dict[str, float]
    links: dict[str, Array] = field(default_factory=dict)  # (N,) codes, numbered over all tasks
    memo: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)  # a copy starts anew

    @property
    def factor(self) -> float:
        return self.diagnostics.get(ABSORBED, 1.0) * self.diagnostics.get(SERIAL, 1.0)

    def take(self, keep: Array) -> "Scores":
        rows = {key: values[keep] for key, values in self.rows.items()}
        links = {key: codes[keep] for key, codes in self.links.items()}
        weight, unit, repeat = self.weight[keep], self.unit[keep], self.repeat[keep]
        return replace(self, rows=rows, weight=weight, unit=unit, repeat=repeat, links=links)

    def version(self, prefix: str) -> "Scores":
        """With the rows whose keys have this prefix; itself, where the model has one version only."""
        rows = {key.removeprefix(prefix): values for key, values in self.rows.items() if key.startswith(prefix)}
        survey = {key: values for key, values in self.rows.items() if key == REPLICATES}
        return replace(self, rows=rows | survey) if rows else self


def expand(model: Loss, scores: Scores, theta: Array) -> tuple[float, Array, Array]:
    """The weighted sums of the loss, its gradient (d,) and its Hessian (d, d)."""
    weight, d = scores.weight, len(theta)
    with np.errstate(over="ignore", invalid="ignore"):
        hessian = (weight @ model.hessian(theta, scores.rows).reshape(len(weight), d * d)).reshape(d, d)
        gradient = weight @ model.gradient(theta, scores.rows).reshape(len(weight), d)
        return float(weight @ model.loss(theta, scores.rows)), gradient, (hessian + hessian.T) / 2


def row_gradients(model: Loss, scores: Scores, theta: Array) -> Array:
    """Weighted, as (N, d)."""
    return model.gradient(theta, scores.rows).reshape(len(scores.weight), len(theta)) * scores.weight[:, None]


def minimise(model: Loss, scores: Scores, d: int) -> tuple[Array, Array]:
    """The task's own estimate by damped Newton steps (one, for a quadratic loss), and the Hessian there."""
    theta = np.zeros(d)
    value, gradient, hessian = expand(model, scores, theta)
    for _ in range(100):
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            raise Inestimable("its loss is not finite")
        size = np.sqrt(np.maximum(np.diag(hessian), 0))
        if not size.all() or np.linalg.eigvalsh(hessian / np.outer(size, size))[0] < 1e-10:
            raise Inestimable("its loss has no single minimum")
        move = -np.linalg.solve(hessian, gradient)
        if isinstance(model, Quadratic):
            return move, hessian
        if (np.abs(gradient) <= 1e-8 * np.linalg.norm(row_gradients(model, scores, theta), axis=0)).all():
            return theta + move, hessian
        for step in 0.5 ** np.arange(50):
            trial = expand(model, scores, theta + step * move)
            if trial[0] <= value + 1e-12 * abs(value):
                break
        theta, (value, gradient, hessian) = theta + step * move, trial
    raise Inestimable("its own estimate did not converge")
