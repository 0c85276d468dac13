"""The CVXPY back end."""

import warnings

import numpy as np

from orthofuse.arrays import SHORTER, Array
from orthofuse.errors import ConvergenceError
from orthofuse.fusion.problem import GAP, Convergence, Problem
from orthofuse.optional import naming_missing_packages


@naming_missing_packages()
def solve_by_cvxpy(problem: Problem) -> tuple[Array, Convergence]:
    import cvxpy as cp
    from scipy.sparse import block_diag

    # Clarabel's tolerances are partly absolute, so it is given effects and losses near 1.
    centre = problem.b.mean(0)
    scale, height = np.abs(problem.b - centre).max(), problem.a.mean(0).trace()
    theta = cp.Variable(problem.b.shape)
    root = block_diag(list(np.linalg.cholesky(problem.a / height).transpose(0, 2, 1)), format="csr")
    loss = cp.sum_squares(root @ cp.vec(theta - (problem.b - centre) / scale, order="C"))
    gaps = cp.norm(theta[problem.first] - theta[problem.second], 2, axis=1)
    task = cp.Problem(cp.Minimize(loss + (problem.penalty / (height * scale)) @ gaps))
    for tolerances in ({"tol_gap_abs": GAP, "tol_gap_rel": GAP}, {}):  # then Clarabel's own
        try:
            with warnings.catch_warnings(action="ignore"):
                task.solve(solver=cp.CLARABEL, **tolerances)
        except cp.SolverError:
            continue
        if task.status == cp.OPTIMAL:
            break
    else:
        raise ConvergenceError(f"CVXPY did not converge (status: {task.status}). Use the solver 'native'.")
    values = np.asarray(theta.value) * scale + centre
    # An interior-point answer is never exactly fused: take the coarsest reading that is no worse than it.
    ceiling = problem.objective(values) * (1 + GAP)
    readings = (problem.snap(values, radius * scale) for radius in SHORTER)
    best = next((reading for reading in readings if problem.objective(reading) <= ceiling), values)
    return best, Convergence("CVXPY with Clarabel", task.solver_stats.num_iters or 0, None)
