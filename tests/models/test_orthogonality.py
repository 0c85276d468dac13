"""The derivative of each mean score in each nuisance, by central differences, on a population that is enumerated."""

from functools import partial
from itertools import product

import numpy as np
import pytest

from orthofuse.arrays import ByTask
from orthofuse.models.ate import _responses, ate_score, treated_score
from orthofuse.models.did import did_score
from orthofuse.models.mediation import mediation_score
from orthofuse.models.pliv import pliv_score
from orthofuse.models.plm import plm_score
from orthofuse.models.ratio import _expanded
from orthofuse.models.staggered import cross_section_cell, panel_cell

THETA = 0.7
x, first, second, noise = np.array(list(product([-1.0, 0.5, 2.0], [-1, 1], [-1, 1], [-1, 1]))).T
EVEN = np.full(len(x), 1 / len(x))
treated, chance = (first > 0).astype(int), 0.4 + 0.15 * x
ONE_TASK = ByTask(np.array([len(x)]))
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


def inverses(p):
    return np.eye(2)[treated] / np.column_stack([1 - chance - p, chance + p])


def ate(m0=0, m1=0, p=0):
    means = np.column_stack([x**2 + m0, x**2 + THETA + m1])
    rows = ate_score(THETA * treated + x**2 + noise, treated, means, inverses(p))
    return mean_score(rows, BY_CHANCE)


def did(m=0, p=0):
    return mean_score(did_score(THETA * treated + noise - m, treated, chance + p, BY_CHANCE, ONE_TASK), BY_CHANCE)


def odds(p):
    return (chance + p) / (1 - chance - p)


def on_the_treated(m=0, p=0):
    rows = treated_score(THETA * treated + noise - m, treated[:, None], (odds(p) * (1 - treated))[:, None])
    return mean_score(rows, BY_CHANCE)


def ratio(m0=0, m1=0, p=0):
    means = np.column_stack([2 + x**2 + m0, (2 + x**2) * np.exp(THETA) + m1])
    y = (2 + x**2) * np.exp(THETA * treated) + noise
    rows = _responses(y, treated, means, inverses(p)) | {"outcome": y}
    return mean_score(_expanded(rows, ONE_TASK, np.ones((1, 1)), np.array([[THETA]]), np.ones(2)), BY_CHANCE)


def mediation(term, m0=0, m1=0, p=0, later=0, inner=0, outer=0):
    """The mediator is binary, and its effect is larger under treatment."""
    mediator, shares = 1 * (second > 0), np.array([0.3 + 0.1 * x, 0.6 + 0.1 * x])
    likelihood = np.where(mediator, shares, 1 - shares)
    weight, given = BY_CHANCE * 2 * likelihood[treated, np.arange(len(x))], likelihood * [1 - chance, chance]
    means = np.column_stack([x**2 + shares[0] + m0, x**2 + THETA + 2 * shares[1] + m1])
    nuisances = given[1] / given.sum(0) + later * (1 + mediator), x**2 + THETA + (2 + inner) * mediator + inner
    y = x**2 + THETA * treated + (1 + treated) * mediator + noise
    rows = mediation_score(y, treated, means, chance + p, *nuisances, x**2 + THETA + 2 * shares[0] + outer)
    return weight @ rows["moment"][:, term] - [THETA + EVEN @ shares[0], 0.6][term]


def cohort(m=0, p=0):
    cell = panel_cell(THETA * treated + x**2 + noise, treated == 1, treated == 0, x**2 + m, odds(p), BY_CHANCE)
    return BY_CHANCE @ (cell.moment - THETA * cell.count)


def cross_sections(now=0, before=0, p=0):
    when = np.array([second > 0, second < 0])
    residual = THETA * treated * when[0] + 3 * treated + noise - np.where(when[0], now, before)
    cell = cross_section_cell(residual, when & (treated == 1), when & (treated == 0), odds(p), BY_CHANCE)
    return BY_CHANCE @ (cell.moment - THETA * cell.count)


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
    ("score", "nuisances"),
    [
        (plm, ["h", "m"]),
        (pliv, ["h", "m", "r"]),
        (ate, ["m0", "m1", "p"]),
        (did, ["m", "p"]),
        (on_the_treated, ["m", "p"]),
        (ratio, ["m0", "m1", "p"]),
        *((partial(mediation, term), ["m0", "m1", "p", "later", "inner", "outer"]) for term in (0, 1)),
        (cohort, ["m", "p"]),
        (cross_sections, ["now", "before", "p"]),
    ],
)
def test_built_in_scores_are_orthogonal(score, nuisances):
    assert score() == pytest.approx(0, abs=1e-12)
    assert max(abs(slope(score, nuisance)) for nuisance in nuisances) < 1e-7


@pytest.mark.parametrize(("score", "nuisance"), [(regression_plug_in, "g"), (weighting_plug_in, "p")])
def test_the_same_check_catches_a_plug_in(score, nuisance):
    assert score() == pytest.approx(0, abs=1e-12)
    assert abs(slope(score, nuisance)) > 0.5
