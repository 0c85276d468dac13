"""The weights towards a target, on synthetic scores."""

import numpy as np
from scipy.optimize import minimize

from orthofuse.arrays import outer
from orthofuse.models.plm import PLM
from orthofuse.nuisance.scores import Scores
from orthofuse.nuisance.task import Family, Learners, Links, Task, TaskData
from orthofuse.summaries.fitted_levels import FittedLevels
from orthofuse.summaries.linearised import Linearised
from orthofuse.summaries.minimum import minimise
from orthofuse.summaries.tilting import reweighted, tilted


def one_task(riesz, doses, outcome):
    rows = {"curvature": outer(riesz, doses), "moment": riesz * outcome[:, None], "riesz": riesz}
    n, unit, rows = np.array([len(doses)]), np.arange(len(doses)), rows | {"residual": outcome, "treatment": doses}
    return Scores(["a"], n, np.array([2]), n, rows, np.ones(len(unit)), unit, 0 * unit, {}, Links(unit))


def linearised(scores):
    unit, doses = scores.unit, scores.rows["treatment"]
    rows = TaskData("a", scores.rows["residual"], doses, doses[:, :0], scores.weight, unit, unit, scores.links, unit)
    task = Task(rows, Learners(), Family(None, rows.covariates, 0, False, False, False))
    return Linearised(FittedLevels(PLM(), [task], scores))


def test_the_weights_have_the_least_variance_and_squared_bias():
    rng, n = np.random.default_rng(0), 60
    z, scores = (rng.normal(size=(n, 2)) + [0.7, -0.3]) / 4, one_task(*np.ones((2, n, 1)), rng.normal(size=n))
    best = minimize(
        lambda w: w @ w / n + n * ((w @ z / n) ** 2).sum(),
        np.ones(n),
        bounds=[(0, None)] * n,
        constraints={"type": "eq", "fun": lambda w: w.mean() - 1},
        tol=1e-12,
    ).x
    assert (best < 1e-6).any()
    np.testing.assert_allclose(tilted(linearised(scores), z), best, atol=1e-4)


def test_a_row_with_curvature_below_zero_cannot_overturn_the_loss():
    z, riesz = np.append(np.linspace(-2, 0, 19), 60)[:, None], np.append(np.ones(19), -1)[:, None]
    scores = one_task(riesz, np.ones((20, 1)), np.arange(20.0))
    tilt = tilted(linearised(scores), z)
    assert tilt[-1] > 1 and tilt @ riesz[:, 0] >= tilt[:-1].mean() * 18 / 2


def test_several_balanced_doses_keep_their_exact_effects_under_new_weights():
    rng = np.random.default_rng(0)
    doses = rng.normal(size=(30, 2))
    scores = one_task(doses + rng.normal(size=(30, 2)) / 2, doses, doses @ [5, -3])
    np.testing.assert_allclose(minimise(PLM(), reweighted(scores, rng.exponential(size=30)), 2)[0], [[5, -3]])
