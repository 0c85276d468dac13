"""The default learner borrows across tasks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from support import TABLE, X, job, run_to, study

import orthofuse
from benchmarks.calibration import panels, real
from orthofuse.arrays import ByTask
from orthofuse.models.adapter import as_model
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.balancing import Balance
from orthofuse.nuisance.bases import USUAL, learn_basis
from orthofuse.nuisance.boosting import BoostedRidge, SharedLearner
from orthofuse.nuisance.scoring import Plan
from orthofuse.nuisance.shared_folds import fit_fold
from orthofuse.nuisance.sharing import rough_slopes, share
from orthofuse.nuisance.task import SharedPrediction, stack
from orthofuse.pipeline.stages import nuisance
from orthofuse.pipeline.stages.pilot import pilots_of
from orthofuse.study.reading import read_study
from orthofuse.study.tasks import split
from orthofuse.table.roles import Roles

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")


def curved(model):
    """40 tasks of 60 rows with an effect of 1, and one curved confounder."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(2400, 4)), columns=["a", "b", "c", "z"]).assign(site=np.arange(2400) // 60)
    confounder, noise = np.sin(2 * frame.a) + (frame.b > 0.5) + frame.b * frame.c / 2, rng.normal(size=(2, 2400))
    frame["z"] += confounder
    frame["t"] = {"plm": confounder + noise[0], "pliv": frame.z + noise[0] + noise[1] / 2}.get(
        model, 1 * (rng.random(2400) < expit(confounder - 0.3))
    )
    options = {"pliv": {"instrument": "z"}, "did": {"pre_outcome": "before"}}.get(model, {})
    return frame.assign(y=frame.t + 2 * confounder + noise[1] + frame.site, before=0.0), options


@pytest.mark.parametrize("model", ["plm", "ate", "did", "pliv"])
def test_small_tasks_learn_together_what_none_can_alone(model):
    frame, options = curved(model)
    shared, own = (
        orthofuse.fit(frame, "site", "y", "t", ["a", "b", "c"], model=model, learner=learner, executor=1, **options)
        for learner in (None, "own")
    )
    assert abs(shared.tasks.own_estimate.mean() - 1) < 0.12 and own.tasks.own_estimate.mean() > 1.3


def test_nothing_is_lost_where_each_task_has_its_own_curve():
    rng, site = np.random.default_rng(0), np.arange(3000) // 300
    x = rng.normal(size=(3000, 5))
    confounder = x[:, 0] + x[np.arange(3000), site % 5] ** 2 * (site % 3 - 0.7)
    t = confounder / 2 + rng.normal(size=3000)
    frame = pd.DataFrame(x).assign(site=site, t=t, y=t + confounder + rng.normal(size=3000))
    shared, own = (orthofuse.fit(frame, "site", "y", "t", "rest", learner=each, executor=1) for each in (None, "own"))
    assert abs(shared.tasks.own_estimate.mean() - own.tasks.own_estimate.mean()) < own.overall.se[0]
    assert shared.diagnostics["rmse outcome"].mean() < 1.01 * own.diagnostics["rmse outcome"].mean()


@pytest.mark.parametrize("learner", ["own", "linear", LinearRegression()])
def test_other_learners_see_their_task_alone(learner):
    frame = study()
    alone, together = (
        orthofuse.fit(rows, "site", "y", "t", X, learner=learner).tasks for rows in (frame.head(200), frame)
    )
    assert alone.own_estimate[0] == together.own_estimate[0]


@pytest.mark.parametrize("groups", [None, "week"])
def test_a_shared_prediction_has_seen_neither_its_task_nor_its_group(groups):
    frame, model = study().assign(week=lambda rows: rows.index % 50), as_model("plm")
    tasks = split(read_study(frame, Roles("site", "y", ["t"], X, groups=groups), model), model).tasks

    def predicted(moved):
        changed = [
            replace(task, rows=replace(task.rows, treatment=task.rows.treatment + rows[:, None]))
            for task, rows in zip(tasks, moved, strict=True)
        ]
        shared = share(Plan(model, []), changed, lambda folds: list(map(fit_fold, folds)))
        return np.array([task.borrowed.predictions["treatment"][:, 0] for task in shared.tasks])

    moved = np.array([task.rows.unit == 7 if groups else np.full(200, task is tasks[2]) for task in tasks])
    before, after = predicted(0 * moved), predicted(moved * np.random.default_rng(0).normal(size=moved.shape))
    assert (before == after)[moved].all() and (before != after).mean() > 0.5


def test_the_balancing_leaves_hold_a_curve_that_only_the_shared_model_found():
    rng, model = np.random.default_rng(0), as_model("plm")
    frame = pd.DataFrame(rng.normal(size=(1200, 20))).add_prefix("x")
    columns, curve = list(frame), np.sin(frame.sum(axis=1))
    frame = frame.assign(site=frame.index // 60, t=curve + rng.normal(size=1200) / 2, y=curve)
    rows = stack(split(read_study(frame, Roles("site", "y", ["t"], columns), model), model).tasks)
    curve, treatment = Within(rows.cells, rows.weight)(np.column_stack([rows.outcome, rows.treatment])).T

    def left(predicted):
        basis = learn_basis(rows, predicted, 0, USUAL, 1200)(rows.covariates, predicted)
        return (treatment + Balance(rows, rows.covariates, basis)(treatment)) @ curve / (curve @ curve)

    assert left(rows.outcome[:, None]) < 0.1 and left(np.empty((1200, 0))) > 0.3


def staged(frame, **changes):
    frame.to_parquet("study.parquet")
    run = job(TABLE, data__source="study.parquet", **changes)
    run_to(run, "pilot")
    notes = " ".join(nuisance.read_json(run.folder("nuisance") / "study.json")["notes"])
    return pilots_of(run), pd.read_parquet("data/screen/features.parquet"), notes


def test_the_command_keeps_every_confounder_as_the_library_does(here):
    trial = panels.crowded(np.random.default_rng(0))
    frame = trial.frame.head(1500).assign(x0=lambda rows: rows.x0 * 1e-6, x1=lambda rows: rows.x1.where(rows.x1 > 0))
    evidence, features, _ = staged(frame, study__task="task")
    assert (features.status == "kept").sum() == 80 and abs(evidence.shown.mean()) < 0.08
    np.testing.assert_allclose(evidence.shown[:, 0], replace(trial, frame=frame).analyse().tasks.own_estimate)


def test_a_stored_limit_still_cuts_and_is_announced(here):
    frame = study().assign(gaps=lambda rows: rows.x1.where(rows.x1 > 0))
    _, features, notes = staged(frame, screen__keep=2, screen__max_missing=0.4)
    assert features.status.value_counts()[["kept", "screened", "cleaned"]].tolist() == [2, 1, 1]
    assert "top 2, and so not adjusted for: x3" in notes and "40% missing, and so not adjusted for: gaps" in notes


def test_an_interrupted_run_keeps_the_shared_folds(here, monkeypatch, capsys):
    def interrupt(batch):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("orthofuse.runner.score_batch", interrupt)
        staged(study())
    evidence = staged(study())[0]
    assert "5 of 5 folds of the shared model are already done" in capsys.readouterr().out
    np.testing.assert_array_equal(evidence.shown[:, 0], orthofuse.fit(study(), "site", "y", "t", X).tasks.own_estimate)


def test_a_learner_that_does_worse_than_a_constant_is_named():
    frame = study(n=30).join(pd.DataFrame(np.random.default_rng(1).normal(size=(180, 18))))
    assert "The learner failed on the treatment in task" in " ".join(
        orthofuse.fit(frame, "site", "y", "t", "rest", learner="linear").notes
    )
    assert "failed" not in " ".join(orthofuse.fit(frame, "site", "y", "t", X).notes)
    tiny_arm = orthofuse.fit(frame.assign(t=1 * (frame.index % 10 == 0)), "site", "y", "t", [], model="ate")
    assert "failed" not in " ".join(tiny_arm.notes)


@pytest.mark.realdata
@pytest.mark.scenario
def test_a_slope_planted_on_the_covariates_of_recs_is_found():
    tasks = real.planted(np.random.default_rng(0)).analyse().tasks
    assert abs(tasks.estimate.mean() + 0.3) < 0.05
    assert ((tasks.robust_low < -0.3) & (tasks.robust_high > -0.3)).mean() > 0.9


def test_two_rows_cannot_blow_up_an_offer():
    learner = BoostedRidge(np.zeros((2, 1)), np.ones(2), np.arange(2))
    offer = SharedPrediction(np.array([0.0, 0.01]), np.array([5.0]))
    assert 0 < learner.predict(np.array([0.0, 10.0]), np.zeros((1, 1)), offer).item() < 20


def test_a_curve_goes_on_into_the_other_arm_but_not_to_a_stray_value():
    rng = np.random.default_rng(0)
    x, both_arms = rng.uniform(-3, 1, (2000, 1)), np.array([[-3.0], [2.0]])
    learner = SharedLearner(x, np.ones(2000), np.arange(2000))
    edge, other_arm, stray = learner.predict_within(x[:, 0] ** 2, np.array([[1.0], [2.0], [50.0]]), both_arms)
    assert other_arm > edge + 1.5 and stray < other_arm


def test_the_slope_that_outcomes_are_shared_by_is_free_of_linear_confounding():
    rng, by = np.random.default_rng(0), ByTask(np.full(200, 20))
    x, truth = rng.normal(size=(4000, 3)), rng.normal(1, 0.5, 200)
    t = x[:, :1] + rng.normal(size=(4000, 1))
    slopes, common = rough_slopes(by, truth[by.task] * t[:, 0] + x[:, 0] + rng.normal(size=4000), t, x, np.ones(4000))
    assert abs(slopes.mean() - truth.mean()) < 0.05 and np.std(slopes[:, 0] - truth) < 0.18  # unadjusted, 0.5 more
    assert common == pytest.approx([1, 0, 0], abs=0.06)
