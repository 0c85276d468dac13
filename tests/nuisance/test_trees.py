import numpy as np
import pytest
from scipy.special import expit

from orthofuse.nuisance.trees import Trees


def grown(x, residual, new, level=None, unit=None):
    n = len(x)
    level, unit = np.zeros(n, dtype=int) if level is None else level, np.arange(n) if unit is None else unit
    return Trees(x).regress(residual, level, np.ones(n), unit, new) + np.zeros(len(new))


@pytest.mark.parametrize("columns", [4, 40])
def test_a_corner_is_found_among_few_columns_or_many(columns):
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 3000, columns))
    known, truth = (2.0 * ((each[:, 0] > 0) & (each[:, 1] > 0)) for each in (x, new))
    assert np.var(grown(x, known + rng.normal(size=3000), new) - truth) < 0.1 * truth.var()


def test_noise_seldom_gets_trees():
    """One standard error lets 0.16 through, and choosing the best round a little more."""
    rng, n = np.random.default_rng(0), 400
    x, even = rng.normal(size=(n, 4)), (np.zeros(n), np.ones(n), np.arange(n))
    assert np.mean([grown(x, rng.normal(size=n), x).any() for _ in range(60)]) < 0.3
    assert np.mean([np.any(Trees(x).classify(1.0 * (rng.random(n) < 0.5), *even, x)) for _ in range(60)]) < 0.3


def test_what_a_level_explains_is_not_put_down_to_covariates():
    rng, level = np.random.default_rng(0), np.arange(2000) // 100
    x = level[:, None] + rng.random((2000, 2))
    residual = rng.normal(size=20)[level] + rng.normal(size=2000)
    assert grown(x, residual, x, level).var() < 0.02 < 0.5 < grown(x, residual, x).var()


def test_a_group_does_not_vouch_for_its_own_noise():
    rng, group, found = np.random.default_rng(0), np.arange(1000) // 20, []
    for _ in range(10):
        x, residual = rng.normal(size=(50, 3))[group], rng.normal(size=50)[group]
        found.append([grown(x, residual, x, unit=unit).var() for unit in (group, None)])
    by_group, by_row = np.median(found, 0)
    assert by_group == 0 and by_row > 0.5


def test_trees_add_to_given_log_odds():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 3))
    given, step = x[:, 0], np.sign(x[:, 1])
    flag = 1.0 * (rng.random(6000) < expit(given + step))
    assert np.var(Trees(x).classify(flag, given, np.ones(6000), np.arange(6000), x) - step) < 0.2
