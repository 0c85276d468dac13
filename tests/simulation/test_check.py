import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import mlflow_runs, study

import orthofuse
from benchmarks.calibration import panels, rows
from benchmarks.checks import curved
from orthofuse.cli import main
from orthofuse.simulation.judging import judge_replicates
from orthofuse.simulation.trials import ONE_EFFECT, PLACEBO, Experiment
from orthofuse.specification import specify
from orthofuse.study.reading import read_study

pytestmark = pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")


def drawn(trial, test):
    """The real rows, and two replicates of them."""
    spec = specify(**{"task": "task", "outcome": "y", "treatment": "t", "covariates": "rest"} | trial.options)
    experiment = Experiment(typed := read_study(trial.frame, spec.roles, spec.model), spec, trial.analyse(), 1)
    return typed.frame, *(experiment.draw(test, np.random.default_rng(seed))[0].frame for seed in (0, 1))


def test_a_placebo_keeps_each_tasks_treatments_and_the_real_outcomes():
    real, placebo, other = drawn(rows.events(np.random.default_rng(0), m=5), PLACEBO)
    assert placebo.groupby("task").t.value_counts().equals(real.groupby("task").t.value_counts())
    assert placebo.y.equals(real.y) and 0.6 < (placebo.t == real.t).mean() < 0.75 > (placebo.t == other.t).mean()


@pytest.mark.parametrize("test", [PLACEBO, ONE_EFFECT])
def test_a_treatment_that_was_given_by_group_stays_so(test):
    real, made_up, _ = drawn(rows.grouped(np.random.default_rng(0), "ate"), test)
    assert made_up.groupby("group").t.nunique().max() == 1 and 0.4 < (made_up.t == real.t).mean() < 0.6
    assert 0.8 < made_up.groupby("group").y.mean().std() / real.groupby("group").y.mean().std() < 1.5


@pytest.mark.parametrize("test", [PLACEBO, ONE_EFFECT])
def test_a_series_keeps_its_persistence_and_what_tasks_share(test):
    def dependence(frame):
        wide = frame.pivot(index="week", columns="task", values="t")
        return wide.apply(pd.Series.autocorr).mean(), wide.corr().to_numpy().mean()

    real, made_up, _ = drawn(panels.series(np.random.default_rng(0), rho=0.6, shared=0.5), test)
    assert dependence(made_up) == pytest.approx(dependence(real), abs=0.17) and abs(made_up.t.corr(real.t)) < 0.3


def test_planted_instruments_keep_the_first_stage_and_the_endogeneity():
    real, made_up, _ = drawn(rows.instrumented(np.random.default_rng(0), 1, f=40, m=5), ONE_EFFECT)
    columns = ["y", "t", "z0"]
    np.testing.assert_allclose(made_up[columns].corr(), real[columns].corr(), atol=0.06)


@pytest.mark.scenario
def test_a_straight_line_on_curved_confounding_fails_where_the_default_passes(tmp_path):
    frame = curved(np.random.default_rng(0), 0.5).frame.head(1000)
    sound, straight = (
        orthofuse.check(frame, "task", "y", "t", "rest", learner=learner, replicates=6, executor=1)
        for learner in (None, "linear")
    )
    assert sound.passed and "says nothing of confounders that were not measured" in " ".join(repr(sound).split())
    assert not straight.passed and "Try the default learner" in " ".join(repr(straight).split())
    bias = straight.table.set_index(["test", "measure"]).value
    assert bias["planted effect", "bias"] == pytest.approx(straight.result.overall.estimate[0] - 1, abs=0.12)
    assert straight.table.query("test == 'placebo'").passed.all() and straight.table.mc_error.notna().all()
    assert "The check failed" in straight.result.report(tmp_path).read_text()


@pytest.mark.parametrize(
    ("change", "failed"),
    [
        ({}, []),
        ({"error": lambda runs: runs.error + 2}, ["bias in errors"]),
        ({"average_covered": np.arange(20) % 2}, ["coverage of the average"]),
        ({"tasks_covered": 0.8}, ["coverage of tasks"]),
        ({"pooled_error": lambda runs: runs.error - 2}, ["pooled bias in errors"]),
        ({"rejected": np.arange(20) % 2}, ["false heterogeneity"]),
        ({"error": lambda runs: runs.error.head(5)}, ["nothing quoted"]),
    ],
)
def test_each_measure_can_fail(change, failed):
    noise = np.random.default_rng(0).normal(size=20)
    runs = pd.DataFrame({"test": PLACEBO, "term": "t", "error": noise, "pooled_error": noise, "rejected": 0})
    runs = runs.assign(se=1, pooled_se=1, average_covered=1, tasks_covered=0.95).assign(**change)
    assert judge_replicates(runs, 0.95, True).query("not passed").measure.tolist() == failed


def test_a_check_resumes_and_does_not_depend_on_its_workers(tmp_path, capsys):
    long = (
        study(n=60, binary=True)
        .assign(unit=range(360), before=0.0)
        .melt(["site", "unit", "t"], ["before", "y"], "when")
    )
    long["when"] = long.when == "y"
    options = {"model": orthofuse.DiD(unit="unit", time="when"), "replicates": 6, "cache": tmp_path}
    first = orthofuse.check(long, "site", "value", "t", [], executor=1, **options)
    for path in sorted(tmp_path.glob("*/*.parquet"))[::4]:
        path.write_text("damaged")
    with ThreadPoolExecutor(2) as threads:
        again = orthofuse.check(long, "site", "value", "t", [], executor=threads, **options)
    assert "Resuming: 11 of 15" in capsys.readouterr().out and first.passed
    pd.testing.assert_frame_equal(first.table, again.table)


@pytest.mark.scenario
def test_the_command_fails_plainly_and_the_report_shows_a_check_of_its_own_analysis_only(here, capsys):
    curved(np.random.default_rng(0), 1).frame.head(600).to_csv("study.csv", index=False)
    flags = "study.csv --task task --outcome y --treatment t --covariates rest --out out --set compute.workers=1"
    straight = [*flags.split(), "--set", "nuisance.learner=linear"]
    assert main(["check", *straight, "--replicates", "6"]) == 3 and "The check failed" in capsys.readouterr().out
    assert mlflow_runs()[-1].data.metrics["check_passed"] == 0 and not pd.read_csv("out/check.csv").passed.all()
    assert main(["fit", *straight, "--site", "ward"]) == 0 and "The check failed" in Path("out/report.html").read_text()
    assert main(["fit", *flags.split()]) == 0 and "No check has been made" in Path("out/report.html").read_text()
    assert "check_passed" not in json.loads(Path("out/metrics.json").read_text()) and not Path("out/check.csv").exists()
    assert main(["check", "--task", "site"]) == 1 and "takes --task only with a FILE" in capsys.readouterr().err
