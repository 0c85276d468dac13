"""The solver for vector effects: primal-dual Newton steps on a smoothed norm, certified by the duality gap.

Each |z| is replaced by sqrt(|z|^2 + mu^2), and mu is driven down. A pair whose force stays strictly below its
penalty is fused at the optimum, and its distance falls with mu, while other pairs keep theirs. Those pairs are given
one value, and that answer is returned only if the forces prove it optimal.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from orthofuse.arrays import MOST_STEPS, ROUNDING, SHORTER, SINGULAR, Array, inverse, quadratic, times
from orthofuse.errors import ConvergenceError
from orthofuse.fusion.problem import GAP, LAST_DIGITS, MOST_PAIRS, Convergence, Problem

FALL = 10  # the factor by which mu falls, as Boyd and Vandenberghe advise for a barrier
SETTLED = 0.01  # a change in the pairs' distances, as a share; with ten times this, mu can outrun the answer
FUSED_WITHIN = 100  # times mu: a force under 99.995% of the penalty
ARMIJO = 1e-4  # the share of the promised fall that a step must bring, as in Nocedal and Wright


def solve_by_newton(problem: Problem) -> tuple[Array, Convergence]:
    centre = problem.b.mean(0)
    a, b, penalty = problem.a, problem.b - centre, problem.penalty
    problem = Problem(a, b, problem.first, problem.second, penalty)
    edge = np.arange(len(penalty))
    difference = sparse.csr_array(
        (np.repeat([1.0, -1.0], len(edge)), (np.tile(edge, 2), np.concatenate([problem.first, problem.second]))),
        shape=(len(edge), len(b)),
    )
    gather = difference.T.tocsr()
    scale = float(np.abs(b).max())
    theta, share, mu = b.copy(), np.zeros((len(edge), b.shape[1])), scale
    gap = np.inf
    for step in range(1, MOST_STEPS + 1):
        z = difference @ theta
        length = np.sqrt(_dot(z, z) + mu**2)
        unit = z / length[:, None]
        gradient = 2 * times(a, theta - b) + gather @ (penalty[:, None] * unit)
        move = -_newton_solve(problem, penalty / length, share, unit, gradient)
        dz = difference @ move
        decrease = -float((gradient * move).sum())
        size = _step_size(problem, theta, move, z, dz, length, mu, decrease)
        theta = theta + size * move
        # `share` is each pair's force as a share of its penalty: the dual variable, kept inside the unit ball.
        target = unit + (dz - share * _dot(unit, dz)[:, None]) / length[:, None]
        change = np.sqrt((_dot(dz, dz) / length**2).max())
        share = target / np.maximum(np.sqrt(_dot(target, target)), 1)[:, None]
        settled, fine = change < SETTLED or size == 0, mu < ROUNDING * scale
        if fine and settled:
            answer = problem.snap(theta, FUSED_WITHIN * mu)
            gap = _duality_gap(problem, answer, penalty[:, None] * share, difference)
            if gap <= GAP:
                return answer + centre, Convergence("Newton", step, max(gap, 0.0))
        if settled or (size == 1 and not fine):
            mu = max(mu / FALL, LAST_DIGITS * scale)
    raise ConvergenceError(
        f"The fused solve stopped with a duality gap of {gap:.1e}. Put the effects on similar scales, or use 'auto'."
    )


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def _step_size(
    problem: Problem, theta: Array, move: Array, z: Array, dz: Array, length: Array, mu: float, decrease: float
) -> float:
    """Backtracks on the smoothed objective, whose change is written so that nothing cancels."""
    slope = 2 * (times(problem.a, theta - problem.b) * move).sum()
    bend, along, square = quadratic(problem.a, move).sum(), _dot(z, dz), _dot(dz, dz)
    for size in SHORTER:
        growth = 2 * size * along + size**2 * square
        longer = growth / (length + np.sqrt(np.maximum(length**2 + growth, mu**2)))
        if size * slope + size**2 * bend + problem.penalty @ longer <= -ARMIJO * size * decrease:
            return float(size)
    return 0.0


def _newton_solve(problem: Problem, stiffness: Array, share: Array, unit: Array, gradient: Array) -> Array:
    m, d = problem.b.shape
    # Pairs too slack to bend the objective still push through the gradient.
    softest = np.linalg.eigvalsh(problem.a)[:, 0]
    live = np.flatnonzero(stiffness * m > np.sqrt(SINGULAR) * softest.min())
    first, second = problem.first[live], problem.second[live]
    stiffness, share, unit = stiffness[live], share[live].T, unit[live].T
    entries = {}
    for i in range(d):
        for j in range(i + 1):
            block = stiffness * ((i == j) - (share[i] * unit[j] + share[j] * unit[i]) / 2)
            own = 2 * problem.a[:, i, j] + np.bincount(first, block, m) + np.bincount(second, block, m)
            entries[i, j] = np.concatenate([own * (1 + LAST_DIGITS * (i == j)), -block, -block])
    rows, columns = np.concatenate([np.arange(m), first, second]), np.concatenate([np.arange(m), second, first])
    if (m * d) ** 2 > MOST_PAIRS:
        blocks = [
            [sparse.coo_array((entries[max(i, j), min(i, j)], (rows, columns))) for j in range(d)] for i in range(d)
        ]
        return splu(sparse.block_array(blocks, format="csc")).solve(gradient.T.ravel()).reshape(d, m).T
    hessian = np.zeros((m * d, m * d), order="F")
    for (i, j), values in entries.items():
        hessian[i * m + rows, j * m + columns] = values
    try:
        factor = linalg.cho_factor(hessian, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        raise ConvergenceError("The fused solve is too ill-conditioned. Put the effects on similar scales.") from None
    return linalg.cho_solve(factor, gradient.T.ravel(), check_finite=False).reshape(d, m).T


def _duality_gap(problem: Problem, theta: Array, force: Array, difference: sparse.csr_array) -> float:
    """Objective minus the lower bound that the forces give, as a share of the objective."""
    z = difference @ theta
    imbalance = 2 * times(problem.a, theta - problem.b) + difference.T @ force
    slack = problem.penalty @ np.sqrt(_dot(z, z)) - (force * z).sum()
    return float((quadratic(inverse(problem.a), imbalance).sum() / 4 + slack) / problem.objective(theta))
