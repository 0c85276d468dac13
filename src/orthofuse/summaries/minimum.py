"""The tasks' losses and their derivatives, and the minimum of each."""

import numpy as np

from orthofuse.arrays import MOST_STEPS, ROUNDING, Array, diagonal, outer, ratio, scaled, times
from orthofuse.models.model import Model
from orthofuse.nuisance.scores import Scores


def _by_row(model: Model, scores: Scores, method: str, theta: Array, *shape: int) -> Array:
    return scaled(scores.weight, model.by_row(method, theta, scores).reshape(len(scores.weight), *shape))


def row_gradients(model: Model, scores: Scores, theta: Array) -> Array:
    """Weighted, as (N, d)."""
    return _by_row(model, scores, "gradient", theta, theta.shape[1])


def row_hessians(model: Model, scores: Scores, theta: Array) -> Array:
    """Weighted, as (N, d, d)."""
    return _by_row(model, scores, "hessian", theta, theta.shape[1], theta.shape[1])


def expand(model: Model, scores: Scores, theta: Array) -> tuple[Array, Array, Array]:
    """Each task's weighted sums of the loss (m,), its gradient (m, d) and its Hessian (m, d, d)."""
    with np.errstate(over="ignore", invalid="ignore"):
        loss, gradient = _by_row(model, scores, "loss", theta), row_gradients(model, scores, theta)
        hessian = scores.by.sum(row_hessians(model, scores, theta))
        return scores.by.sum(loss), scores.by.sum(gradient), (hessian + hessian.transpose(0, 2, 1)) / 2


def minimise(model: Model, scores: Scores, d: int) -> tuple[Array, Array, Array]:
    """Each task's own estimate by damped Newton steps (one, for a quadratic loss), and the Hessian there.

    The third array says why a task has none, or holds an empty text.
    """
    m = len(scores.names)
    theta, hessians, faults = np.zeros((m, d)), np.tile(np.eye(d), (m, 1, 1)), np.full(m, "", dtype=object)
    busy = np.arange(m)
    for _ in range(MOST_STEPS):
        part = scores if len(busy) == m else scores.select(busy)
        value, gradient, hessian = expand(model, part, theta[busy])
        finite = np.isfinite(gradient).all(1) & np.isfinite(hessian).all((1, 2))
        hessian[~finite] = np.eye(d)
        size = np.sqrt(np.maximum(diagonal(hessian), 0))
        single = np.linalg.eigvalsh(ratio(hessian, outer(size, size)))[:, 0] >= ROUNDING
        faults[busy[~single]], faults[busy[~finite]] = "its loss has no single minimum", "its loss is not finite"
        sound = finite & single
        hessians[busy[sound]] = hessian[sound]
        move = -times(np.linalg.inv(hessians[busy]), np.where(sound[:, None], gradient, 0))
        done = ~sound | model.built_in
        if not done.all():
            with np.errstate(over="ignore", invalid="ignore"):
                noise = np.sqrt(part.by.sum(row_gradients(model, part, theta[busy]) ** 2))
            done |= (np.abs(gradient) <= ROUNDING * noise).all(1)
            for _ in range(MOST_STEPS):
                lower = expand(model, part, theta[busy] + move)[0] <= value + ROUNDING * np.abs(value)
                if (done | lower).all():
                    break
                move[~(done | lower)] /= 2
        theta[busy] += move
        if not len(busy := busy[~done]):
            break
    faults[busy] = "its own estimate did not converge"
    return theta, hessians, faults
