"""The paper's rival estimators, for scalar effects with task losses a[j] * (theta[j] - b[j])**2."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, minimize

from orthofuse.arrays import Array
from orthofuse.errors import ConvergenceError, DataError, SettingsError
from orthofuse.fusion.cuts import solve_uniform

MOST_TASKS = 1000  # ARMUL and flexible clustering hold tasks-by-tasks arrays


def _losses(a: ArrayLike, b: ArrayLike, most: float = np.inf, **settings: ArrayLike) -> tuple[Array, Array]:
    a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    if a.ndim != 1 or a.shape != b.shape or not len(a) or not (np.isfinite(a + b) & (a > 0)).all():
        raise DataError("a and b must be finite arrays of one length, with a above 0.")
    if len(a) > most:
        raise DataError(f"This estimator takes up to {most:,} tasks.")
    for name, value in settings.items():
        if not (np.isfinite(value) & (np.asarray(value) > 0)).all():
            raise SettingsError(f"{name} must be finite and above 0.")
    return a, b


def metag(a: ArrayLike, b: ArrayLike, penalty: float = 0.01) -> Array:
    """Han and Zhang's estimator: penalty * |theta_j - theta_k| over ordered pairs, so each pair counts twice."""
    return solve_uniform(*_losses(a, b, penalty=penalty), 2 * penalty)[0][:, 0]


def cluster_norm(
    a: ArrayLike, b: ArrayLike, penalty: float = 0.1, alpha: float = 0.1, beta: float = 2.0, gamma: float = 3.0
) -> Array:
    """Jacob, Vert and Bach's estimator, with alpha I <= Sigma <= beta I and trace Sigma = gamma.

    The centred effects span one direction, and the best Sigma gives it the largest eigenvalue that the constraints
    allow. What remains is ridge shrinkage towards the mean.
    """
    a, b = _losses(a, b, penalty=penalty, alpha=alpha)
    m = len(b)
    if not m * alpha <= gamma <= m * beta:
        raise SettingsError(f"For {m} tasks gamma must lie between {m * alpha:g} and {m * beta:g}.")
    ridge = penalty / min(beta, gamma - (m - 1) * alpha)
    kept = a / (a + ridge)
    return kept * b + (1 - kept) * (kept @ b) / kept.sum()


def armul(a: ArrayLike, b: ArrayLike, penalties: ArrayLike, clusters: int) -> tuple[Array, Array]:
    """Duan and Wang's estimator: penalties[j] * |theta_j - its centre|. Returns the estimates and the labels.

    Minimising out theta leaves a Huber loss about each centre. A task then goes to its nearest centre, so clusters
    are runs of the sorted b, and a dynamic programme finds the global optimum.
    """
    a, b = _losses(a, b, MOST_TASKS, penalties=penalties)
    if not 1 <= clusters <= len(b):
        raise SettingsError(f"clusters must lie between 1 and {len(b)}.")
    m, order = len(b), np.argsort(b, kind="stable")
    reach = (np.asarray(penalties) / (2 * a))[order]
    a, b = a[order], b[order]
    knots = np.sort(np.concatenate([b - reach, b + reach]))
    near = np.clip(knots - b[:, None], -reach[:, None], reach[:, None])
    slopes, values = 2 * a[:, None] * near, a[:, None] * near * (2 * (knots - b[:, None]) - near)
    cost, centre = np.full((m + 1, m + 1), np.inf), np.zeros((m + 1, m + 1))
    for start in range(m):
        # Between knots a run's slope is linear, so its root and the value there are exact.
        slope, value, run = slopes[start:].cumsum(0), values[start:].cumsum(0), np.arange(m - start)
        low = np.maximum((slope >= 0).argmax(1) - 1, 0)
        step = -slope[run, low] * (knots[low + 1] - knots[low]) / (slope[run, low + 1] - slope[run, low])
        centre[start, start + 1 :] = knots[low] + step
        cost[start, start + 1 :] = value[run, low] + slope[run, low] * step / 2
    best, starts = np.append(0.0, np.full(m, np.inf)), []
    for _ in range(clusters):
        starts.append((best[:, None] + cost).argmin(0))
        best = (best[:, None] + cost).min(0)
    theta, label, end = np.empty(m), np.empty(m, dtype=int), m
    for k in reversed(range(clusters)):
        members = slice(starts[k][end], end)
        theta[order[members]] = np.clip(centre[members.start, end], (b - reach)[members], (b + reach)[members])
        label[order[members]], end = k, members.start
    return theta, label


def flexible_clustering(a: ArrayLike, b: ArrayLike, penalty: float = 1.0, sparsity: float = 1.0) -> tuple[Array, Array]:
    """Zhou and Zhao's estimator. Returns the estimates and Z, whose column k shares task k among representatives.

    A row's norm is the minimum over r of |row|^2 / 2r + r / 2, and given r each column has a closed form. That leaves
    a smooth problem in theta and r. It is convex in each but not in both, so the answer is a local minimum, reached
    from the tasks' own estimates.
    """
    a, b = _losses(a, b, MOST_TASKS, penalty=penalty, sparsity=sparsity)
    m, root = len(b), np.sqrt(a + penalty)
    stretch = np.sqrt(sparsity / m)  # with `root`, brings all variables to a like curvature

    def shares(theta: Array, norms: Array) -> tuple[Array, Array, Array]:
        cost, width = penalty / 2 * (theta[:, None] - theta) ** 2, 2 * norms / sparsity
        order = np.argsort(cost, axis=0)
        level = ((1 + np.cumsum(width[order] * np.sort(cost, axis=0), 0)) / np.cumsum(width[order], 0)).min(0)
        margin = np.maximum(level - cost, 0)
        return width[:, None] * margin, margin, cost

    def objective(x: Array) -> tuple[float, Array]:
        theta, norms = b + x[:m] / root, x[m:] / stretch
        share, margin, cost = shares(theta, norms)
        links = share + share.T
        value = a @ (theta - b) ** 2 + (share * (cost + margin / 2)).sum() + sparsity / 4 * norms.sum()
        slope = 2 * a * (theta - b) + penalty * (links.sum(1) * theta - links @ theta)
        return value, np.concatenate([slope / root, (sparsity / 4 - (margin**2).sum(1) / sparsity) / stretch])

    x, lowest = np.append(np.zeros(m), np.full(m, stretch / np.sqrt(m))), np.repeat([-np.inf, 1e-12 * stretch], m)
    for _ in range(20):
        options = {"ftol": 1e-13, "gtol": 1e-7, "maxcor": 20, "maxls": 60}
        x = minimize(objective, x, jac=True, method="L-BFGS-B", bounds=Bounds(lowest, np.inf), options=options).x
        value, slope = objective(x)
        if ((np.maximum(x - slope, lowest) - x) ** 2).sum() <= 1e-7 * value:
            return b + x[:m] / root, shares(b + x[:m] / root, x[m:] / stretch)[0]
    raise ConvergenceError("Flexible clustering did not converge. Try other penalties.")
