"""The effect on the treated, ratios and mediation."""

import doubleml
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from support import X, study

import orthofuse
from benchmarks.calibration import effects
from orthofuse import ATE, Mediation

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
LINEAR = {"learner": LinearRegression(), "classifier": LogisticRegression()}


def test_the_effect_on_the_treated_matches_doubleml():
    frame = study([1], n=400, binary=True).assign(
        fold=lambda rows: rows.index % 4, y=lambda rows: rows.y + rows.t * rows.x1
    )
    ours = orthofuse.fit(frame, "site", "y", "t", X, model=ATE(target="treated"), folds="fold", **LINEAR).tasks
    theirs = doubleml.DoubleMLIRM(doubleml.DoubleMLData(frame, "y", "t", X), *LINEAR.values(), score="ATTE")
    theirs.set_sample_splitting([(np.flatnonzero(frame.fold != k), np.flatnonzero(frame.fold == k)) for k in range(4)])
    theirs.fit()
    assert [ours.own_estimate[0], ours.own_se[0]] == pytest.approx([theirs.coef[0], theirs.se[0]], abs=1e-8)


def test_each_of_several_arms_gets_the_effect_on_its_own_rows():
    rng = np.random.default_rng(0)
    x = rng.choice([0.0, 1.0], 9000)
    t = np.where(rng.random(9000) < 0.4, 0, np.where(rng.random(9000) < 0.2 + 0.6 * x, 1, 2))
    frame = {"site": np.arange(9000) % 3, "x": x, "t": t, "y": 5 * x * (t > 0) + 3 * x + rng.normal(size=9000)}
    found = orthofuse.fit(frame, "site", "y", "t", ["x"], model=ATE(target="treated")).overall
    assert found.query("weighting == 'tasks'").estimate.tolist() == pytest.approx([4, 1], abs=0.15)


def trials(counts, n=100):
    """For each site, the events among n controls and n treated."""
    y = np.concatenate([np.arange(n) < events for site in counts for events in site])
    return pd.DataFrame({"site": np.arange(len(y)) // (2 * n), "t": np.arange(len(y)) // n % 2, "y": 1 * y})


def test_a_sites_own_ratio_has_katzs_error_and_is_shown_as_a_ratio(tmp_path):
    result = orthofuse.fit(trials([(10, 30), (20, 45), (12, 20)]), "site", "y", "t", [], model=ATE(contrast="ratio"))
    assert result.tasks.own_estimate[0] == pytest.approx(np.log(3))
    assert result.tasks.own_se[0] == pytest.approx(np.sqrt(1 / 10 + 1 / 30 - 2 / 100), rel=0.03)
    assert f"y is {np.exp(result.overall.estimate[0]):.2f} times as high with t" in result.summary()
    assert "3.00 (" in result.report(tmp_path).read_text() and "above one in" in " ".join(result.summary().split())
    assert "2" in [label.get_text() for label in result.plot().axes[0].get_xticklabels()]


def test_sites_with_no_events_in_one_arm_count_in_the_pooled_ratio():
    counts = [(0, 3), (2, 4), (1, 0), (3, 5), (0, 2), (2, 2), (0, 0)]
    result = orthofuse.fit(trials(counts), "site", "y", "t", [], model=ATE(contrast="ratio"))
    assert np.exp(result.clusters.estimate.item()) == pytest.approx(16 / 8, rel=0.01)  # Mantel and Haenszel's
    assert np.isfinite(result.tasks.robust_high).all() and result.left_out.task.tolist() == [6]
    assert "no events in the arms" in result.left_out.reason[0]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (trials([(0, 3), (0, 4)]), {"contrast": "ratio"}, "no events in any task"),
        (study(binary=True, n=30), {"contrast": "ratio"}, "outcomes of 0 or more"),
        (None, {"contrast": "odds"}, "one of 'difference', 'ratio'"),
        (None, {"contrast": "ratio", "target": "treated"}, "for all rows"),
    ],
)
def test_a_ratio_that_cannot_be_had_says_why(frame, options, message):
    with pytest.raises(orthofuse.OrthofuseError, match=message):
        orthofuse.fit(frame, "site", "y", "t", [], model=ATE(**options))


def test_sites_with_higher_ratios_have_more_events_but_no_more_weight_in_the_random_effects():
    gaps = []
    for seed in range(3):
        trial = effects.risks(np.random.default_rng(seed), (0.04, 0.04), (0.4, 2.5), n=500)
        gaps.append(np.diff(trial.analyse().overall.estimate[[0, 2]]).item())
    assert abs(np.mean(gaps)) < 0.025


def test_the_error_of_an_average_of_sparse_unequal_ratios_is_its_scatter():
    """Over 1,000 replicates of these counts, the average misses by 0.161."""
    trials = (effects.risks(np.random.default_rng(seed), (0.01, 0.05), (1.5,), 300, 0.6) for seed in range(16))
    margins = [trial.analyse().overall.eval("ci_high - estimate")[0] for trial in trials]
    assert np.mean(margins) / 1.96 == pytest.approx(0.161, rel=0.1)


def test_mediation_is_the_mediation_formula_where_everything_is_discrete():
    frame = effects.mediated_events(np.random.default_rng(0)).frame.assign(
        task=0, y=lambda rows: rows.y + rows.m * rows.t
    )
    found = orthofuse.fit(frame, "task", "y", "t", [], model=Mediation("m"), folds=40).tasks
    means, share = frame.groupby(["t", "m"]).y.mean(), frame.groupby("t").m.mean()
    crossed, (neither, both) = means[1] @ [1 - share[0], share[0]], frame.groupby("t").y.mean()
    assert found.term.tolist() == ["direct", "indirect"]
    assert found.own_estimate.tolist() == pytest.approx([crossed - neither, both - crossed], abs=1e-3)


def test_mediation_recovers_a_closed_form_and_adds_up_to_the_whole_effect(tmp_path):
    trial = effects.mediated(np.random.default_rng(0), m=4, n=2000)
    result, whole = trial.analyse(), orthofuse.fit(trial.frame, "task", "y", "t", ["x"], model="ate")
    average = result.overall.query("weighting == 'tasks'")
    assert (np.abs(average.estimate - trial.truth[0]) < 2.5 * average.se).all() and average.se.max() < 0.06
    np.testing.assert_allclose(result.tasks.groupby("task").own_estimate.sum(), whole.tasks.own_estimate, atol=0.02)
    assert "nothing that the treatment changes drives both" in result.report(tmp_path).read_text()


def test_a_fixed_effect_that_drives_the_mediator_and_the_outcome_is_adjusted_for():
    trials = (effects.mediated_in_firms(np.random.default_rng(seed)) for seed in range(6))
    found = np.mean([trial.analyse().overall.query("weighting == 'tasks'").estimate for trial in trials], 0)
    assert found == pytest.approx([0.5, 0.6], abs=0.08)


@pytest.mark.parametrize(
    ("mediator", "message"), [(None, "needs a mediator"), ("x1", "cannot be a covariate"), ("z", "no column 'z'")]
)
def test_a_mediator_must_be_a_column_of_its_own(mediator, message):
    with pytest.raises(orthofuse.OrthofuseError, match=f"(?i){message}"):
        orthofuse.fit(study(binary=True, n=30), "site", "y", "t", ["x1"], model=Mediation(mediator))
