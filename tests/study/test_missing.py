from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from reading import quiet_fit
from sklearn.neighbors import KNeighborsRegressor
from support import study

import orthofuse
from benchmarks.calibration import awkward
from orthofuse.cli import main
from orthofuse.models.adapter import as_model
from orthofuse.study.reading import read_study
from orthofuse.study.tasks import split
from orthofuse.table.roles import Roles


def drawn(design, **options):
    return design(np.random.default_rng(0), **options)


def said(result):
    return " ".join(result.notes)


def test_a_confounder_with_gaps_gives_what_the_complete_rows_give():
    trial = drawn(awkward.gaps)
    result, complete = trial.analyse(), trial.textbook.analyse()
    assert result.headline.estimate[0] == pytest.approx(complete.headline.estimate[0])
    assert result.dropped == {"missing x0": trial.frame.x0.isna().sum()} and "missing at random" in said(result)


def test_gaps_that_follow_the_outcome_are_reweighted():
    rng = np.random.default_rng(0)
    x, dose, noise = rng.normal(size=(3, 12_000))
    frame = pd.DataFrame({"site": np.arange(12_000) % 40, "t": x / 2 + dose}).eval("y = 0.3 * t + @x / 2 + @noise")
    frame["x"] = np.where(rng.logistic(size=12_000) < frame.y + frame.t - 1.5, np.nan, x)
    ours, complete = (quiet_fit(rows, ["x"]).headline.estimate[0] for rows in (frame, frame.dropna()))
    assert abs(ours - 0.3) < 0.05 and complete < 0.2


def test_a_category_with_gaps_is_a_confounder_too():
    rng = np.random.default_rng(0)
    kind = rng.integers(3, size=3000)
    t = kind + rng.normal(size=3000)
    frame = pd.DataFrame({"site": np.arange(3000) % 20, "t": t, "y": t + 2 * kind + rng.normal(size=3000)})
    frame["kind"] = pd.Series(np.array([*"abc"])[kind]).mask(rng.random(3000) < 0.2)
    assert quiet_fit(frame, ["kind"]).headline.estimate[0] == pytest.approx(1, abs=0.05)


def test_a_trial_loses_no_rows():
    result = drawn(awkward.gaps, why="trial", model="ate", columns=3).analyse()
    assert result.tasks.n.sum() == 3000 and "% in arm 1" in said(result)


@pytest.mark.parametrize(("why", "expected"), [("absent", 1), ("chance", 0), ("outcome", 0)])
def test_values_that_do_not_apply_are_told_from_those_that_are_hidden(why, expected):
    frames = (awkward.gaps(np.random.default_rng(seed), why=why, share=0.3).frame for seed in range(20))
    roles, model = Roles("task", "y", ["t"], ["x0"]), as_model("plm")
    studies = [split(read_study(frame, roles, model), model).account for frame in frames]
    kept = [not study.dropped and "not applicable" in study.remarks[0] for study in studies]
    assert np.mean(kept) == pytest.approx(expected, abs=0.101)


def test_gaps_that_another_column_marks_do_not_apply():
    rng = np.random.default_rng(0)
    married, age = rng.random(600) < 0.6, rng.normal(size=600)
    t = married * age / 3 + rng.normal(size=600)
    frame = pd.DataFrame({"site": np.arange(600) % 6, "t": t, "y": t + married * age / 3 + rng.normal(size=600)})
    frame = frame.assign(married=married, spouse=np.where(married, age, np.nan))
    lists = ["spouse", "married"], ["spouse"], ["spouse", "wave"]
    assert [bool(quiet_fit(frame.assign(wave=married), names).dropped) for names in lists] == [False, True, True]


def test_a_row_without_an_outcome_may_hold_an_infinite_covariate():
    frame = study().assign(staff=lambda rows: 1 + rows.x1.abs())
    frame.loc[:9, ["y", "staff"]] = np.nan, 0
    assert quiet_fit(frame, ["log(staff)"]).dropped == {"missing y": 10}


def test_confounders_that_leave_too_few_complete_rows_are_named():
    assert "too few rows are complete" in said(drawn(awkward.gaps, columns=4, share=0.55).analyse())


def test_missing_outcomes_are_reweighted_alike_by_the_library_and_the_command(here):
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=8000), rng.integers(2, size=8000)
    y = np.where(rng.logistic(size=8000) < x + t / 2 - 1, np.nan, (1 + x) * t + rng.normal(size=8000))
    frame = pd.DataFrame({"site": np.arange(8000) % 40, "t": t, "y": y, "x": x})
    result, complete = (quiet_fit(rows, ["x"], model="ate", folds=5) for rows in (frame, frame.dropna()))
    assert abs(result.headline.estimate[0] - 1) < 0.08 and complete.headline.estimate[0] < 0.75
    assert f"{frame.y[t == 1].isna().mean():.0%} in arm 1" in said(result)
    frame.to_parquet("trial.parquet")
    roles = "--task site --outcome y --treatment t --covariates x --model ate --out out --set compute.workers=1"
    assert main(["fit", "trial.parquet", *roles.split()]) == 0
    staged = orthofuse.load("out")
    np.testing.assert_allclose(staged.tasks.own_estimate, result.tasks.own_estimate)
    assert staged.dropped == result.dropped == {"missing y": np.isnan(y).sum()}
    assert "inverse chance of response" in (here / "out" / "report.html").read_text()


def test_a_learner_without_weights_still_runs_and_says_what_is_not_done():
    trial = drawn(awkward.unanswered)
    result = replace(trial, options=trial.options | {"learner": KNeighborsRegressor(), "folds": 2}).analyse()
    assert "takes no weights" in said(result)
