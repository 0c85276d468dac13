"""A task's cross-fitted loss: all that fusion and inference need, so that no learner is refitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orthofuse.arrays import Array, renumber, sum_by
from orthofuse.errors import Inestimable
from orthofuse.models.loss import Loss, Quadratic, Rows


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

    def take(self, keep: Array) -> "Scores":
        rows = {key: values[keep] for key, values in self.rows.items()}
        return replace(self, rows=rows, weight=self.weight[keep], unit=self.unit[keep], repeat=self.repeat[keep])


@dataclass(frozen=True)
class Own:
    """A task's unpooled estimate."""

    estimate: Array  # (d,)
    hessian: Array  # (d, d), of the weighted sum of losses
    variance: Array  # (d, d), the plain sandwich
    jackknife: Array  # (d, d), the sandwich corrected for leverage and for noise shared between folds
    df: float  # degrees of freedom of that variance
    design: float  # sum of weights over sum of their squares, which takes the weights out of a dispersion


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


def own_estimate(model: Loss, scores: Scores, d: int) -> Own:
    theta, hessian = minimise(model, scores, d)
    bread, unit = np.linalg.inv(hessian), renumber(scores.unit)
    influence = sum_by(unit, row_gradients(model, scores, theta)) @ bread
    variance = influence.T @ influence
    size = np.sqrt(np.diag(variance))
    if (size <= 1e-11 * np.abs(theta)).any() or np.linalg.eigvalsh(variance / np.outer(size, size))[0] < 1e-12:
        raise Inestimable("its outcome shows no noise, so it has no standard error")
    curvature = model.hessian(theta, scores.rows).reshape(len(unit), d * d)
    leverage = np.bincount(unit, scores.weight * (curvature @ bread.ravel())) / d
    influence = influence / (1 - np.clip(leverage, 0, 0.8))[:, None]
    # Satterthwaite's degrees of freedom, from the spread of the units' contributions.
    squares = influence**2 / (influence**2).sum(0)
    df = np.clip(2 / np.maximum((squares**2).sum(0) - 1 / len(squares), 1e-12).mean(), 2, max(len(squares) - d, 2))
    weight = np.bincount(unit, scores.weight)
    jackknife = influence.T @ influence * scores.diagnostics.get("variance inflation", 1.0)
    return Own(theta, hessian, variance, jackknife, float(df), float(weight.sum() / (weight @ weight)))
