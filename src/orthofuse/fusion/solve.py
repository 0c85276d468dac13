"""Minimises the fused objective: the sum of the tasks' losses plus the penalised distances between them."""

from collections.abc import Callable
from dataclasses import replace
from math import isqrt

import numpy as np

from orthofuse.arrays import (
    CELLS_AT_ONCE,
    MOST_STEPS,
    SHORTER,
    SINGULAR,
    Array,
    inverse,
    one_thread,
    quadratic,
    renumber,
    times,
)
from orthofuse.errors import ConvergenceError, SettingsError
from orthofuse.fusion.conic import solve_by_cvxpy
from orthofuse.fusion.cuts import solve_by_cuts, solve_uniform
from orthofuse.fusion.newton import solve_by_newton
from orthofuse.fusion.penalties import Penalties, distances, total
from orthofuse.fusion.problem import LAST_DIGITS, Convergence, Problem, contract, with_floor

LIST_ALL_PAIRS_UP_TO = isqrt(2 * CELLS_AT_ONCE)  # tasks
Expansion = Callable[[Array], tuple[float, Array, Array]]  # theta (m, d) -> loss, gradients (m, d), Hessians (m, d, d)


def solve_quadratic(a: Array, b: Array, penalties: Penalties, solver: str = "native") -> tuple[Array, Convergence]:
    """Losses (theta - b)' a (theta - b), with a (m, d, d) and b (m, d). Fused tasks get identical values."""
    problem, node = contract(a, b, penalties)
    count = np.bincount(node)
    if not penalties.floor or len(count) == 1:
        theta, record = _solve(problem, solver)
    elif len(count) <= LIST_ALL_PAIRS_UP_TO:
        theta, record = _solve(with_floor(problem, penalties.floor, count), solver)
    elif b.shape[1] == 1 and len(count) == len(b) and not len(problem.penalty):
        theta, record = solve_uniform(problem.a[:, 0, 0], problem.b[:, 0], penalties.floor)
    else:
        theta, record = _solve_with_slight_floor(problem, penalties.floor, count, solver)
    return theta[node], record


def _solve(problem: Problem, solver: str) -> tuple[Array, Convergence]:
    if not len(problem.penalty) or (problem.b == problem.b[0]).all():
        return problem.b, Convergence("closed form", 0, 0.0)
    if solver == "cvxpy":
        return solve_by_cvxpy(problem)
    if problem.b.shape[1] == 1:
        return solve_by_cuts(problem)
    with one_thread():
        return solve_by_newton(problem)


def _solve_with_slight_floor(problem: Problem, floor: float, count: Array, solver: str) -> tuple[Array, Convergence]:
    """A floor too slight to fuse anything is a constant force between clusters, so its pairs need no list."""
    theta, _ = _solve(problem, solver)
    force = np.empty_like(theta)
    for start, distance in distances(theta):
        weight = np.divide(count, distance, out=np.zeros_like(distance), where=distance > 0)
        rows = slice(start, start + len(weight))
        force[rows] = floor * count[rows, None] * (weight @ theta - weight.sum(1)[:, None] * theta[rows])
    moved, record = _solve(replace(problem, b=problem.b + times(inverse(problem.a), force) / 2), solver)
    if (
        np.abs(moved - theta).max() > np.sqrt(SINGULAR) * np.ptp(problem.b)
        or renumber(moved).max() != renumber(theta).max()
    ):
        raise SettingsError(
            f"A penalty of {floor:g} on every pair can be solved for up to {LIST_ALL_PAIRS_UP_TO:,} tasks. "
            "Lower it, or use the rule 'auto'."
        )
    return moved, replace(record, gap=None)


def solve_smooth(expand: Expansion, start: Array, penalties: Penalties, solver: str) -> tuple[Array, Convergence]:
    """Any smooth convex losses, by proximal Newton: each step solves the fused problem of their quadratic models."""
    theta = start
    loss, gradient, hessian = expand(theta)
    value = np.inf
    for step in range(1, MOST_STEPS + 1):
        if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian).min() <= 0:
            raise ConvergenceError("A task's loss is not strictly convex on the way to the fused optimum.")
        target, record = solve_quadratic(hessian / 2, theta - times(inverse(hessian), gradient), penalties, solver)
        move = target - theta
        reach = quadratic(hessian, start - start.mean(0)).sum() + quadratic(hessian, start).sum()
        if quadratic(hessian, move).sum() <= LAST_DIGITS * reach:
            return target, Convergence(f"proximal Newton over {record.solver}", step, None)
        for size in SHORTER:
            trial = target if size == 1 else theta + size * move
            loss, gradient, hessian = expand(trial)
            cost = loss + total(penalties, trial)
            if cost <= value + SINGULAR * abs(value):  # a user's loss may rise by rounding
                break
        theta, value = trial, cost
    raise ConvergenceError("The fused solve did not converge. Check the loss's gradient and Hessian against it.")
