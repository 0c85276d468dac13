"""The derivative of each mean score in each nuisance, by central differences, on a population that is enumerated."""

from itertools import product

import numpy as np
import pytest

from orthofuse.models.ate import ate_score
from orthofuse.models.did import did_score
from orthofuse.models.pliv import pliv_score
from orthofuse.models.plm import plm_score

THETA = 0.7
x, first, second, noise = np.array(list(product([-1.0, 0.5, 2.0], [-1, 1], [-1, 1], [-1, 1]))).T
EVEN = np.full(len(x), 1 / len(x))
treated, chance = (first > 0).astype(int), 0.4 + 0.15 * x
BY_CHANCE = EVEN * 2 * np.where(treated, chance, 1 - chance)


def mean_score(rows, weight):
    return weight @ (rows["moment"][:, 0] - THETA * rows["curvature"][:, 0, 0])


def plm(h=0, m=0):
    t = x**2 + first
    y = THETA * t + np.sin(x) + noise
    return mean_score(plm_score(y - (THETA * x**2 + np.sin(x) + m), (t - (x**2 + h))[:, None]), EVEN)


def pliv(h=0, m=0, r=0):
    z = x + first
    t = z + second
    y = THETA * t + np.sin(x) + second + noise
    rows = pliv_score(y - ((THETA * x + np.sin(x)) + m), (t - (x + h))[:, None], (z - (x + r))[:, None], EVEN)
    return mean_score(rows, EVEN)


def ate(m0=0, m1=0, p=0):
    means = np.column_stack([x**2 + m0, x**2 + THETA + m1])
    rows = ate_score(THETA * treated + x**2 + noise, treated, means, np.column_stack([1 - chance - p, chance + p]))
    return mean_score(rows, BY_CHANCE)


def did(m=0, p=0):
    return mean_score(did_score(THETA * treated + x**2 + noise, treated, x**2 + m, chance + p, BY_CHANCE), BY_CHANCE)


def regression_plug_in(g=0):
    t = x**2 + first
    return EVEN @ (t * (noise - g))


def weighting_plug_in(p=0):
    y = THETA * treated + x**2 + noise
    return BY_CHANCE @ (y * treated / (chance + p) - y * (1 - treated) / (1 - chance - p)) - THETA


def slope(score, nuisance, step=1e-5):
    direction = 1 + np.cos(3 * x)
    return (score(**{nuisance: step * direction}) - score(**{nuisance: -step * direction})) / (2 * step)


@pytest.mark.parametrize(
    ("score", "nuisances"), [(plm, ["h", "m"]), (pliv, ["h", "m", "r"]), (ate, ["m0", "m1", "p"]), (did, ["m", "p"])]
)
def test_built_in_scores_are_orthogonal(score, nuisances):
    assert score() == pytest.approx(0, abs=1e-12)
    assert max(abs(slope(score, nuisance)) for nuisance in nuisances) < 1e-7


@pytest.mark.parametrize(("score", "nuisance"), [(regression_plug_in, "g"), (weighting_plug_in, "p")])
def test_the_same_check_catches_a_plug_in(score, nuisance):
    assert score() == pytest.approx(0, abs=1e-12)
    assert abs(slope(score, nuisance)) > 0.5
