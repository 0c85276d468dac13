from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from orthofuse.simulation import armul, cluster_norm, flexible_clustering, metag


def losses(seed, m=7):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.5, 2, m), rng.integers(3, size=m) / 3 + rng.normal(0, 0.08, m)


@pytest.mark.parametrize("seed", range(4))
def test_metag_matches_cvxpy(seed):
    (a, b), theta = losses(seed), cp.Variable(7)
    pairs = sum(cp.abs(theta[j] - theta[k]) for j, k in product(range(7), repeat=2))
    cp.Problem(cp.Minimize(a @ (theta - b) ** 2 + 0.02 * pairs)).solve("CLARABEL")
    np.testing.assert_allclose(metag(a, b, 0.02), theta.value, atol=1e-5)


@pytest.mark.parametrize("gamma", [1.0, 3.0])
def test_cluster_norm_matches_the_semidefinite_programme(gamma):
    (a, b), theta, sigma = losses(0), cp.Variable(7), cp.Variable((7, 7), symmetric=True)
    spread = cp.matrix_frac(theta - cp.sum(theta) / 7, sigma)
    bounds = [sigma >> 0.1 * np.eye(7), sigma << 2 * np.eye(7), cp.trace(sigma) == gamma]
    cp.Problem(cp.Minimize(a @ (theta - b) ** 2 + 0.1 * spread), bounds).solve("CLARABEL")
    np.testing.assert_allclose(cluster_norm(a, b, gamma=gamma), theta.value, atol=1e-4)


@pytest.mark.parametrize(("seed", "clusters", "size"), list(product(range(2), (1, 2, 3), (0.03, 0.3, 3))))
def test_armul_matches_enumeration(seed, clusters, size):
    a, b = losses(seed, 6)
    penalties = size * np.random.default_rng(seed).uniform(0.5, 2, 6)

    def at_best_centre(members, theta=None):
        def cost(centre):
            near = np.clip(centre, b - penalties / (2 * a), b + penalties / (2 * a)) if theta is None else theta
            return (a * (near - b) ** 2 + penalties * np.abs(near - centre))[members].sum()

        return min(
            minimize_scalar(cost, bounds=(-1, 2), options={"xatol": 1e-12}).fun,
            *map(cost, b if theta is None else theta),
        )

    costs = {members: at_best_centre(np.array(members)) for members in product([False, True], repeat=6)}
    best = min(sum(costs[tuple(np.equal(c, k))] for k in range(clusters)) for c in product(range(clusters), repeat=6))
    theta, label = armul(a, b, penalties, clusters)
    assert sum(at_best_centre(label == k, theta) for k in range(clusters)) == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize(("penalty", "sparsity"), [(0.1, 0.1), (10, 0.1), (1, 1), (10, 10)])
def test_flexible_clustering_is_optimal_in_each_block(penalty, sparsity):
    a, b = losses(1)
    theta, shares = flexible_clustering(a, b, penalty, sparsity)

    def objective(theta, shares):
        gaps = cp.reshape(theta, (7, 1), "C") - cp.reshape(theta, (1, 7), "C")
        pull = penalty / 2 * cp.sum(cp.multiply(shares, gaps**2))
        return a @ (theta - b) ** 2 + pull + sparsity / 2 * cp.sum(cp.norm(shares, 2, axis=1))

    free, reached = cp.Variable((7, 7), nonneg=True), objective(theta, shares).value
    np.testing.assert_allclose(shares.sum(0), 1)
    assert reached <= cp.Problem(cp.Minimize(objective(theta, free)), [free.sum(0) == 1]).solve("CLARABEL") * (1 + 1e-5)
    assert reached <= cp.Problem(cp.Minimize(objective(cp.Variable(7), shares))).solve("CLARABEL") * (1 + 1e-5)
