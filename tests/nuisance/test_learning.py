import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from orthofuse.nuisance.boosting import BoostedRidge
from orthofuse.nuisance.encoding import as_column, encode
from orthofuse.nuisance.folds import draw_folds
from orthofuse.nuisance.ridge import Ridge

SHAPES = {
    "line": lambda x: x[:, 0] - x[:, 1],
    "curve": lambda x: 1.5 * np.sin(2 * x[:, 0]),
    "product": lambda x: x[:, 0] * x[:, 1],
    "steps": lambda x: 3.0 * ((x[:, 0] > 0) & (x[:, 1] > 0) & (x[:, 2] > -0.5)),
}


def predict(x, y, new, binary=False):
    learner = BoostedRidge(x, np.ones(len(y)), np.arange(len(y)))
    return expit(learner.log_odds(y, new)) if binary else learner.predict(y, new)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_default_learner_finds_each_shape(shape):
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 3000, 8))
    truth = SHAPES[shape]
    assert np.mean((predict(x, truth(x) + rng.normal(size=3000), new) - truth(new)) ** 2) < 0.15 * truth(new).var()
    arm = 1.0 * (rng.random(3000) < expit(2 * truth(x)))
    assert np.mean((predict(x, arm, new, True) - expit(2 * truth(new))) ** 2) < 0.4 * expit(2 * truth(new)).var()


@pytest.mark.parametrize(("n", "p"), [(30, 60), (200, 150), (2000, 20)])
def test_it_does_not_fit_noise(n, p):
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, n, p))
    assert np.median([np.mean(predict(x, rng.normal(size=n), new) ** 2) for _ in range(5)]) < 6 / n**0.8


def test_leave_one_out_predictions_are_those_of_refitting():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(25, 3))
    y = x.sum(1) + rng.normal(size=25)
    refitted = [LinearRegression().fit(np.delete(x, k, 0), np.delete(y, k)).predict(x[[k]])[0] for k in range(25)]
    np.testing.assert_allclose(Ridge(x, np.ones(25)).regress(y)[1], refitted, atol=0.08)


def test_folds_deal_arms_evenly_and_keep_groups_whole():
    arm, draw = np.repeat([0, 1, 2], [85, 10, 5]), np.arange(100)
    assert (pd.crosstab(draw_folds(5, np.arange(100), arm, draw), arm).to_numpy() == [17, 2, 1]).all()
    assert (pd.Series(draw_folds(5, np.arange(100) % 17, arm, draw)).groupby(np.arange(100) % 17).nunique() == 1).all()


def test_missing_numbers_get_a_flag_and_rare_levels_none():
    columns = [pd.Series([1, np.nan, 3, 5, 5]), pd.Series(["a", "a", None, None, "rare"])]
    matrix, source = encode([as_column(column) for column in columns], np.arange(5))
    assert matrix.T.tolist() == [[1, 4, 3, 5, 5], [0, 1, 0, 0, 0], [0, 0, 1, 1, 0], [1, 1, 0, 0, 0]]
    assert source.tolist() == [0, 0, 1, 1]
