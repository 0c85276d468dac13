"""Sites that are too small to stand alone, beside the textbook analysis of the same table."""

import os
import sys

import numpy as np
import pandas as pd
import pytest
from reading import quiet_fit
from scipy import sparse
from scipy.special import expit
from support import X, shell, study

import orthofuse
from benchmarks.mixed import COVARIATES, Design
from orthofuse.cli import main
from orthofuse.nuisance.balancing import _gram_within


def least_squares(frame, covariates):
    columns = frame[["y", "t", *covariates]]
    left = (columns - columns.groupby(frame.site).transform("mean")).to_numpy()
    return np.linalg.lstsq(left[:, 1:], left[:, 0])[0][0]


@pytest.mark.parametrize("model", ["plm", "ate"])
def test_every_site_with_a_comparison_counts_and_is_covered(model):
    frame, truth = Design(model, 400, (2, 12)).draw(0)
    result, compared = quiet_fit(frame, COVARIATES, model=model), frame.groupby("site").t.nunique() > 1
    tasks, average = result.tasks, result.headline.iloc[0]
    assert list(tasks.task) == list(compared.index[compared]) and tasks.n.min() == 2
    assert set(result.left_out.task) == set(compared.index[~compared])
    assert tasks.robust_low.lt(truth[tasks.task]).mul(tasks.robust_high.gt(truth[tasks.task])).mean() > 0.88
    assert abs(average.estimate - truth.mean()) < 3 * average.se
    assert average.se < 1.3 * result.least_squares.se[0]


def test_without_covariates_a_site_gets_its_difference_of_means():
    frame = study(n=9, binary=True)
    means = frame.groupby(["site", "t"]).y.mean().unstack()
    np.testing.assert_allclose(quiet_fit(frame, [], model="ate").tasks.own_estimate, (means[1] - means[0]).dropna())


@pytest.mark.parametrize("options", [{}, {"model": "ate"}, {"learner": "own"}, {"learner": "lightgbm"}], ids=str)
def test_the_order_of_the_rows_changes_nothing(options):
    frame = study(n=120, binary="model" in options)
    first, second = (
        quiet_fit(rows, X, **options).tasks.set_index("task").sort_index()[["own_estimate", "robust_low"]]
        for rows in (frame, frame.sample(frac=1, random_state=0))
    )
    np.testing.assert_allclose(first, second, atol=1e-8)


def test_covariates_do_not_make_a_small_trial_noisier():
    errors = []
    for seed in range(12):
        frame = study([0.5] * 30, n=16, seed=seed).assign(t=lambda rows: 1.0 * (rows.index % 2))
        frame["y"] = 0.5 * frame.t + np.random.default_rng([1, seed]).normal(size=len(frame))
        errors.append([quiet_fit(frame, given, model="ate").headline.estimate[0] - 0.5 for given in (X, [])])
    adjusted, plain = np.sqrt(np.mean(np.square(errors), 0))
    assert adjusted < 1.05 * plain


def test_known_chances_undo_confounding_that_no_covariate_shows():
    rng, frame = np.random.default_rng(0), study([0] * 20, n=300)
    frame["chance"] = expit(frame.x1)
    frame["t"] = 1 * (rng.random(len(frame)) < frame.chance)
    frame["y"] = frame.t + frame.x1 + rng.normal(size=len(frame))
    known, even, plain = (
        quiet_fit(frame, [], model=orthofuse.ATE(propensity=given)).headline.estimate[0]
        for given in ("chance", 0.5, "randomised")
    )
    assert abs(known - 1) < 0.1 and plain > 1.6 and even == pytest.approx(plain)
    with pytest.raises(orthofuse.DataError, match="'x1' holds .* in task s0"):
        quiet_fit(frame, [], model=orthofuse.ATE(propensity="x1"))
    with pytest.raises(orthofuse.SettingsError, match="between 0 and 1"):
        quiet_fit(frame, [], model=orthofuse.ATE(propensity=50))


@pytest.mark.parametrize("text", ["0.5", "chance"])
@pytest.mark.scenario
def test_the_command_takes_a_known_chance_as_a_number_or_a_column(here, text):
    frame = study(n=20, binary=True).assign(chance=0.5)
    frame.to_csv("trial.csv", index=False)
    roles = "--task site --outcome y --treatment t --covariates x1 --model ate --out out"
    assert main(["fit", "trial.csv", *roles.split(), "--propensity", text]) == 0
    expected = quiet_fit(frame, ["x1"], model=orthofuse.ATE(propensity=0.5), folds=5)
    np.testing.assert_allclose(orthofuse.load("out").tasks.own_estimate, expected.tasks.own_estimate)


def shared_curve():
    rng, site = np.random.default_rng(0), np.arange(6000) // 60
    x, (dose, noise) = rng.normal(size=(6000, 3)), rng.normal(size=(2, 6000))
    curve = np.sin(x[:, 0] + x[:, 1]) * 2 * np.tanh(2 * x[:, 2]) + np.abs(x[:, 1])
    return pd.DataFrame(x, columns=X).assign(site=site, t=curve + dose, y=1.5 * curve + noise), curve, dose, noise


def test_repeats_win_back_some_of_the_width_that_balancing_costs():
    frame = shared_curve()[0]
    once, thrice = (quiet_fit(frame, X, repeats=repeats).tasks.own_se.mean() for repeats in (1, 3))
    assert thrice < 0.93 * once


def test_another_processors_rounding_does_not_move_the_balanced_estimates(here):
    (frame := shared_curve()[0]).to_pickle("rows.pkl")
    fit = f"orthofuse.fit(pandas.read_pickle('rows.pkl'), 'site', 'y', 't', {X}).tasks.to_pickle('tasks.pkl')"
    shell(sys.executable, "-c", f"import orthofuse, pandas; {fit}", env=os.environ | {"OPENBLAS_CORETYPE": "Nehalem"})
    ours = quiet_fit(frame, X, folds=5).tasks
    np.testing.assert_allclose(pd.read_pickle("tasks.pkl").own_estimate, ours.own_estimate, rtol=0, atol=1e-9)


def test_balancing_removes_a_shared_curve_and_least_squares_is_said_to_differ():
    frame, curve, dose, noise = shared_curve()
    result, shuffled = (quiet_fit(rows, X) for rows in (frame, frame.sample(frac=1, random_state=0)))
    average = result.headline.iloc[0]
    assert abs(average.estimate - dose @ noise / (dose @ dose)) < 1.5 * average.se < 0.04
    assert shuffled.headline.estimate[0] == pytest.approx(average.estimate, abs=1e-6)
    assert result.least_squares.estimate[0] == pytest.approx(least_squares(frame, X))
    assert "where least squares within tasks gives" in " ".join(result.notes)
    stronger = frame.assign(t=2 * curve + dose, y=6 * curve + noise)
    assert "may keep some of the learners' bias" in " ".join(quiet_fit(stronger, X).notes)


@pytest.mark.parametrize(("edge", "warned"), [(1.5, True), (0, False)])
def test_a_confounder_with_an_edge_draws_a_note_and_a_mild_curve_none(edge, warned):
    rng, site = np.random.default_rng(0), np.arange(6000) // 60
    x, (dose, noise) = rng.normal(size=(6000, 3)), rng.normal(size=(2, 6000))
    curve = edge * (np.hypot(x[:, 0], x[:, 1]) > 1.2) + x[:, 2] ** 2 / 2
    frame = pd.DataFrame(x, columns=X).assign(site=site, t=curve + dose, y=1.5 * curve + noise)
    assert ("may keep some of the learners' bias" in " ".join(quiet_fit(frame, X).notes)) == warned


def test_nothing_is_said_where_least_squares_is_right():
    frame, _ = Design("plm", 100, (20, 20)).draw(0)
    assert quiet_fit(frame, COVARIATES).notes == []


def test_a_few_tiny_sites_do_not_drown_the_headline():
    even, uneven = (quiet_fit(Design("plm", 60, rows).draw(0)[0], COVARIATES) for rows in ((50, 50), (2, 200)))
    assert [result.headline.weighting[0] for result in (even, uneven)] == ["tasks", "precision"]
    assert uneven.headline.se[0] < uneven.overall.se[0]


def test_the_sparse_gram_is_that_of_the_centred_flags():
    rng = np.random.default_rng(0)
    flags, cell = 1.0 * (rng.random((60, 7)) < 0.3), np.arange(60) // 6
    weight = rng.uniform(1, 3, 60) * (cell != 4) * (np.arange(60) % 5 > 0)
    root = np.sqrt(weight)[:, None]
    left = root * flags - (root * np.eye(10)[cell]) @ np.linalg.lstsq(root * np.eye(10)[cell], root * flags)[0]
    np.testing.assert_allclose(_gram_within(sparse.csr_array(flags), cell, weight), left.T @ left, atol=1e-10)


@pytest.mark.parametrize("levels", [3, 30])
def test_a_category_that_tiny_sites_share_is_learnt_from_them_all(levels):
    rng, site = np.random.default_rng(0), np.arange(2000) // 4
    pull = rng.normal(size=levels)[kind := rng.integers(levels, size=2000)]
    t = pull + rng.normal(size=2000)
    frame = pd.DataFrame({"site": site, "kind": pd.Categorical(kind), "t": t, "y": t + pull + rng.normal(size=2000)})
    result = quiet_fit(frame, ["kind"], folds=5)
    assert len(result.tasks) == 500 and not result.dropped and "'kind'" not in " ".join(result.notes)
    assert result.headline.estimate[0] == pytest.approx(1, abs=0.07)
    arms = quiet_fit(frame.assign(t=frame.index % 2), ["kind"], model="ate")
    assert len(arms.tasks) == 500
