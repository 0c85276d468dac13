import warnings

import cvxpy as cp
import numpy as np
import pytest

import orthofuse
from orthofuse.fusion import newton, penalties, solve

RANGES = [(-12, 12), (-3, 1), (-12, -8), (-1, 3)]


def problem(seed, d):
    rng = np.random.default_rng(seed)
    m = rng.integers(2, 25)
    root = rng.normal(size=(m, d, d + 2))
    a = root @ root.transpose(0, 2, 1) * 10 ** rng.uniform(-2, 2, (m, 1, 1))
    b = rng.normal(size=(m, d)) * 10 ** rng.uniform(-2, 2)
    b[1] = b[0] if seed % 3 == 0 else b[1]
    upper = np.triu(10 ** rng.uniform(*RANGES[seed % 4], (m, m)) * (rng.random((m, m)) < rng.uniform(0.2, 1)), 1)
    upper[0, -1] = np.inf if seed % 5 == 0 else 1.0
    return a, b, upper + upper.T


def objective(a, b, matrix, theta):
    gaps = np.linalg.norm(theta[:, None] - theta, axis=2)
    return np.einsum("ji,jik,jk->", theta - b, a, theta - b) + matrix[gaps > 0] @ gaps[gaps > 0] / 2


def by_cvxpy(a, b, matrix):
    """The optimal value. Penalties above any pull in these problems are constraints, which Clarabel can handle."""
    theta, (first, second) = cp.Variable(b.shape), np.nonzero(np.triu(matrix, 1))
    hard = matrix[first, second] > 1e7
    loss = sum(cp.quad_form(theta[j] - b[j], a[j]) for j in range(len(b)))
    if not hard.all():
        loss += matrix[first, second][~hard] @ cp.norm(theta[first[~hard]] - theta[second[~hard]], 2, axis=1)
    with warnings.catch_warnings(action="ignore"):
        cp.Problem(cp.Minimize(loss), [theta[first[hard]] == theta[second[hard]]] * bool(hard.any())).solve("CLARABEL")
    values = theta.value
    for _ in b:  # make the constraints hold exactly, so that the value is one that a point attains
        for j, k in zip(first[hard], second[hard], strict=True):
            values[j] = values[k] = np.minimum(values[j], values[k])
    return objective(a, b, matrix, values)


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("seed", range(40))
def test_objective_is_never_above_cvxpys(seed, d):
    a, b, matrix = problem(seed, d)
    assert objective(a, b, matrix, orthofuse.solve_fused(a, b, matrix)) <= by_cvxpy(a, b, matrix) * (1 + 1e-7) + 1e-25


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("seed", range(12))
def test_task_order_and_back_end_change_nothing(seed, d):
    a, b, matrix = problem(seed, d)
    order, theta = np.random.default_rng(seed).permutation(len(b)), orthofuse.solve_fused(a, b, matrix)
    moved = orthofuse.solve_fused(a[order], b[order], matrix[np.ix_(order, order)])
    np.testing.assert_allclose(moved, theta[order], atol=1e-7 * np.ptp(b))
    assert len(np.unique(moved, axis=0)) == len(np.unique(theta, axis=0))
    np.testing.assert_allclose(orthofuse.solve_fused(a, b, matrix, solver="cvxpy"), theta, atol=1e-3 * np.ptp(b))


@pytest.mark.parametrize(
    ("penalty", "expected"), [(0, [0, 4]), (1e-12, [0, 4]), (2, [1, 11 / 3]), (6, [3, 3]), (np.inf, [3, 3])]
)
def test_two_tasks_have_a_closed_form(penalty, expected):
    theta = orthofuse.solve_fused([1, 3], [0, 4], [[0, penalty], [penalty, 0]])
    np.testing.assert_allclose(theta, expected, atol=1e-11)
    assert (theta[0] == theta[1]) == (penalty >= 6)


def test_one_task_keeps_its_value():
    assert orthofuse.solve_fused([2.0], [0.3], [[0]]).tolist() == [0.3]


def test_the_papers_rule_links_equal_and_near_pilots_only():
    between = penalties.adaptive(np.array([[0.0], [0.0], [0.05], [1.0]]), c_w=0.1, gamma=2, tau=10, epsilon=1e-3)
    ((first, second, extra),) = between.blocks()
    assert list(zip(first, second, strict=True)) == [(0, 1), (0, 2), (1, 2)]
    np.testing.assert_allclose(extra + between.floor, [np.inf, 40, 40])
    assert between.floor == 1e-3


@pytest.mark.parametrize(("rule", "d"), [("fixed", 1), ("paper", 1), ("paper", 2)])
def test_paths_for_many_tasks_agree_with_listing_every_pair(monkeypatch, rule, d):
    rng = np.random.default_rng(1)
    a, b = np.eye(d) * rng.uniform(1, 9, (60, 1, 1)), rng.normal(size=(60, d)) * 2
    between = penalties.fixed(0.2) if rule == "fixed" else penalties.adaptive(b, 0.1, 2, 10, 1e-7)
    listed = solve.solve_quadratic(a, b, between)[0]
    monkeypatch.setattr(solve, "LIST_ALL_PAIRS_UP_TO", 5)
    monkeypatch.setattr(penalties, "CELLS_AT_ONCE", 300)
    np.testing.assert_allclose(solve.solve_quadratic(a, b, between)[0], listed, atol=1e-10 if d == 1 else 1e-7)
    assert 5 < len(np.unique(listed, axis=0)) < 60


def test_newton_certifies_badly_scaled_problems_in_few_steps():
    for seed in range(600):
        a, b, matrix = problem(seed, 2 + seed % 3)
        record = solve.solve_quadratic(a, b, penalties.from_matrix(matrix))[1]
        assert record.gap <= 1e-10 and record.iterations < 50


def test_sparse_newton_agrees_with_dense(monkeypatch):
    dense = orthofuse.solve_fused(*problem(1, 3))
    monkeypatch.setattr(newton, "MOST_PAIRS", 0)
    np.testing.assert_allclose(orthofuse.solve_fused(*problem(1, 3)), dense, atol=1e-7)


def test_a_solve_cut_short_is_an_error(monkeypatch):
    monkeypatch.setattr(newton, "MOST_STEPS", 2)
    with pytest.raises(orthofuse.ConvergenceError):
        orthofuse.solve_fused(*problem(1, 3))


@pytest.mark.parametrize(
    ("a", "b", "matrix"),
    [
        ([1, 0], [0, 1], [[0, 1], [1, 0]]),
        ([1, 1], [0, np.nan], [[0, 1], [1, 0]]),
        ([1, 1], [0, 1], [[0, -1], [-1, 0]]),
        ([1, 1], [0, 1], [[0, np.nan], [np.nan, 0]]),
        ([1, 1], [0, 1], [[0, 1], [2, 0]]),
        ([1, 1], [0, 1], [[0]]),
    ],
)
def test_impossible_problems_are_refused(a, b, matrix):
    with pytest.raises(orthofuse.DataError):
        orthofuse.solve_fused(a, b, matrix)
