from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from support import X, study

import orthofuse
from orthofuse import Fusion, OrthofuseWarning

NUMBERS = ["estimate", "se", "own_estimate", "own_se", "robust_estimate", "robust_low", "robust_high"]


def fit(frame=None, covariates=X, **options):
    return orthofuse.fit(study() if frame is None else frame, "site", "y", "t", covariates, **options)


def curved(**options):
    """Makes the default learner use its curves and its trees."""
    frame = study((0, 0, 2), n=800, **options)
    return frame.assign(y=frame.y + 3 * ((frame.x1 > 0) & (frame.x2 > 0) & (frame.x3 > 0)))


def test_the_tables_have_the_promised_columns():
    result = fit()
    assert " ".join(result.tasks) == (
        "task term n cluster estimate se ci_low ci_high own_estimate own_se membership robust_estimate robust_low "
        "robust_high rank_low rank_high q_value"
    )
    assert " ".join(result.clusters) == (
        "cluster term size n estimate se ci_low ci_high p_value members robust_estimate robust_low robust_high"
    )
    assert result.clusters.members.tolist() == [["s0", "s1", "s2"], ["s3", "s4", "s5"]]
    assert "Verdict: separated" in result.summary()


@pytest.mark.parametrize("model", ["plm", "ate"])
def test_row_order_and_task_names_change_nothing(model):
    frame = curved(binary=model == "ate").assign(fold=lambda rows: rows.index % 3)
    other = frame.sample(frac=1, random_state=0).replace({"s0": "z", "s1": "y", "s2": "x"})
    plain, moved = (fit(rows, folds="fold", model=model).tasks[NUMBERS] for rows in (frame, other))
    np.testing.assert_allclose(moved[::-1], plain, rtol=1e-7)


@pytest.mark.parametrize(("column", "factor"), [("y", 1000), ("y", 0.001), ("t", 1000), ("t", 0.001)])
def test_units_scale_the_estimates_and_keep_the_clusters(column, factor):
    frame = curved()
    plain, scaled = fit(frame).tasks, fit(frame.assign(**{column: frame[column] * factor})).tasks
    assert scaled.cluster.tolist() == plain.cluster.tolist() == [0, 0, 1]
    np.testing.assert_allclose(scaled[NUMBERS], plain[NUMBERS] * factor ** (1 if column == "y" else -1), rtol=1e-6)


def test_one_seed_fixes_everything_on_any_executor():
    learner = make_pipeline(RandomForestRegressor(3))
    plain = fit(learner=learner, executor=1).tasks
    with ThreadPoolExecutor(3) as threads:
        for executor in (3, threads):
            pd.testing.assert_frame_equal(fit(learner=learner, executor=executor).tasks, plain, check_exact=True)
    assert (fit(learner=learner, seed=1).tasks.own_estimate != plain.own_estimate).all()


@pytest.mark.parametrize("learner", [None, LinearRegression(), KNeighborsRegressor(), "lightgbm"])
def test_untidy_covariates_just_work(learner):
    frame = study()
    odd = {
        'a,"b"[c]': frame.x1.mask(frame.index % 9 == 0),
        "kind": np.where(frame.index == 3, "rare", np.where(frame.x2 > 0, "high", None)),
        "count": (frame.x2 * 3).round().astype("Int64").mask(frame.index % 7 == 0),
        "flag": frame.x3 > 0,
        "empty": np.nan,
        "same": 1,
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.index % 50, "D"),
    }
    result = fit(frame[["site", "y", "t"]].assign(**odd), "rest", learner=learner)
    assert result.tasks.cluster.tolist() == [0, 0, 0, 1, 1, 1]


def test_each_task_has_its_own_covariates_and_learner():
    learners = {f"s{k}": "own" for k in range(6)} | {"s1": DummyRegressor()}
    given = partial(fit, study().assign(fold=lambda frame: frame.index % 5), folds="fold")
    mixed = given(covariates={f"s{k}": X if k else [] for k in range(6)}, learner=learners).tasks
    none, full = given(covariates=[], learner=DummyRegressor()).tasks, given(learner="own").tasks
    np.testing.assert_allclose(mixed.own_estimate, [*none.own_estimate[:2], *full.own_estimate[2:]])


def test_tasks_and_rows_that_cannot_be_used_are_accounted_for():
    frame = study().iloc[195:].copy()
    frame.loc[frame.site == "s1", "t"] = 1.0
    frame.loc[frame.site == "s2", "y"] = np.nan
    frame.loc[frame.site == "s3", "t"] = 2 * frame.x1
    frame.loc[[1100, 1101], "y"], frame.loc[1102, "site"] = np.inf, None
    with pytest.warns(OrthofuseWarning) as caught:
        result = fit(frame)
    assert any("s1 (the treatment is constant)" in str(warning.message) for warning in caught)
    assert dict(zip(result.left_out.task, result.left_out.reason, strict=True)) == {
        "s1": "the treatment is constant",
        "s2": "none of its rows is complete",
        "s3": "the covariates determine the treatment",
    }
    assert result.tasks.set_index("task").n["s0"] == 5
    assert result.dropped == {"missing site": 1, "missing y": 200, "infinite y": 2}
    assert result.tasks.n.sum() + result.left_out.n.sum() + sum(result.dropped.values()) == len(frame)
    with pytest.raises(orthofuse.DataError, match="s1 .the treatment is constant"):
        fit(frame, strict=True)


def test_a_task_with_one_arm_is_left_out():
    frame = study(binary=True)
    with pytest.warns(OrthofuseWarning, match=r"s0 \(arm '1' has 0 rows"):
        assert len(fit(frame.assign(t=frame.t * (frame.site != "s0")), model="ate").tasks) == 5


def test_the_single_split_uses_half_the_rows_and_repeats_report_stability():
    whole, half, repeated = fit(), fit(folds="single"), fit(repeats=3)
    assert (half.tasks.own_se / whole.tasks.own_se).mean() == pytest.approx(np.sqrt(2), rel=0.12)
    np.testing.assert_allclose(repeated.tasks.se, whole.tasks.se, rtol=0.1)
    assert repeated.stability == {"repeats": 3, "same": 3, "mean_ari": 1.0} and whole.stability is None
    assert "3 of 3 repeated splits" in repeated.summary()


def test_pilots_decide_the_papers_penalties():
    given = fit(fusion=Fusion("paper", pilots={f"s{k}": k % 2 for k in range(6)}))
    assert sorted(given.clusters.members) == [["s0", "s2", "s4"], ["s1", "s3", "s5"]]
    assert given.verdict == "uncertain"
    for model in ("plm", "ate"):
        tasks = fit(study(binary=model == "ate"), model=model, fusion=Fusion("paper", pilots="plugin", tau=0.3)).tasks
        assert tasks.cluster.tolist() == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["x11"]}, "no column 'x11'. Did you mean 'x1'"),
        ({"covariates": "x1"}, "covariates must be a list"),
        ({"covariates": ["y"]}, "y cannot be a covariate"),
        ({"covariates": {"s0": X}}, "no entry for task s1"),
        ({"model": "plr"}, "Did you mean 'plm'"),
        ({"model": "ate"}, "1,200 different values"),
        ({"model": "did"}, "needs either pre_outcome"),
        ({"model": "pliv"}, "needs instrument"),
        ({"instrument": "x1", "covariates": []}, "goes with the model 'pliv'"),
        ({"folds": 1}, "folds must be a whole number"),
        ({"seed": None}, "seed must be a whole number"),
        ({"weights": "x1"}, "negative weights"),
        ({"fusion": "papr"}, "Did you mean 'paper'"),
        ({"learner": LogisticRegression()}, "must be a regressor"),
        ({"learner": KNeighborsRegressor(500)}, "In task s0"),
        ({"executor": 0}, "executor must be"),
        ({"frame": study().astype({"y": object}).replace({study().y[0]: "12 kg"})}, "'y' must hold numbers.*12 kg"),
        ({"frame": study().iloc[:0]}, "no usable row"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(orthofuse.OrthofuseError, match=message):
        fit(**options)


def test_a_setting_that_the_rule_would_ignore_is_refused():
    with pytest.raises(orthofuse.SettingsError, match="rule='paper'"):
        Fusion(tau=5)
