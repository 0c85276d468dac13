"""The weights of synthetic difference in differences: Arkhangelsky, Athey, Hirshberg, Imbens and Wager."""

import numpy as np
from scipy.optimize import minimize, nnls

from orthofuse.arrays import MOST_STEPS, ROUNDING, Array
from orthofuse.errors import ConvergenceError

PERIOD_RIDGE = 1e-6  # their penalty on the periods' weights, in deviations of the noise, which only breaks ties


def synthetic_weights(target: Array, donors: Array, before: Array, after: Array) -> tuple[Array, Array]:
    """For one (T,) path and (N, T) others: weights on those, and on the periods that the mask `before` marks."""
    earlier, noise = donors[:, before], np.diff(donors[:, before]).std(ddof=1) or 1.0
    paths, later = np.vstack([earlier, target[before]]) / noise, donors[:, after].mean(1) / noise
    # Each problem has a free intercept, and weights that sum to 1 turn its residual into a product with them.
    by_donor, by_period = (paths[:-1] - paths[-1]).T, paths[:-1] - later[:, None]
    units = ridge_on_simplex(by_donor - by_donor.mean(0), np.sqrt(after.sum()) * before.sum())
    return units, _nearest_in_hull(by_period - by_period.mean(0), PERIOD_RIDGE**2 * len(donors))


def ridge_on_simplex(matrix: Array, penalty: float) -> Array:
    """Minimises |M w|² + penalty |w|² over weights (N,), through its dual, which has a variable for each row of M."""
    matrix = matrix / np.sqrt(penalty)

    def dual(u: Array) -> tuple[float, Array]:
        weights = _onto_simplex(-u @ matrix)
        return u @ u / 2 - weights @ weights / 2 - u @ matrix @ weights, u - matrix @ weights

    def hessian(u: Array) -> Array:
        used = matrix[:, _onto_simplex(-u @ matrix) > 0]
        used = used - used.mean(1, keepdims=True)
        return np.eye(len(u)) + used @ used.T

    found = minimize(
        dual, np.zeros(len(matrix)), jac=True, hess=hessian, method="trust-exact", options={"gtol": ROUNDING}
    )
    weights = _onto_simplex(-found.x @ matrix)
    if found.jac @ found.jac > ROUNDING * (found.x @ found.x + weights @ weights):  # twice the duality gap
        raise ConvergenceError(
            "The donors' weights did not converge. Look for extreme outcomes, or use method 'plain'."
        )
    return weights


def _onto_simplex(values: Array) -> Array:
    falling = np.sort(values)[::-1]
    return np.maximum(values - np.max((falling.cumsum() - 1) / np.arange(1, len(values) + 1)), 0)


def _nearest_in_hull(matrix: Array, penalty: float) -> Array:
    """The same problem where the penalty is next to nothing, by Lawson and Hanson's non-negative least squares."""
    count = matrix.shape[1]
    factor = np.linalg.qr(np.vstack([matrix, np.sqrt(penalty) * np.eye(count)]), mode="r")
    system = np.vstack([factor / np.abs(factor).max(), np.ones(count)])
    found = nnls(system, np.eye(count + 1)[-1], maxiter=MOST_STEPS * count)[0]
    return found / found.sum()
