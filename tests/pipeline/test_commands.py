import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import TABLE, X, flags, job, mlflow_runs, run_to, small_recs, study

import orthofuse
from benchmarks.calibration import effects
from orthofuse.cli import main
from orthofuse.files import sha256
from orthofuse.pipeline.stages.pilot import pilots_of
from orthofuse.pipeline.stages.validate import will_pass


def test_fit_matches_the_library_and_a_changed_file_is_refitted_and_compared(here, capsys):
    frame = study()
    frame.to_csv("study.csv", index=False)
    command = ["fit", "study.csv", "--task=site", "--outcome=y", "--treatment=t", "--covariates=rest", "--out=out"]
    assert main(command) == 0
    pd.testing.assert_frame_equal(orthofuse.load("out").tasks, orthofuse.fit(frame, "site", "y", "t", X).tasks)
    assert pd.read_csv("out/features.csv").query("status == 'kept'").column.tolist() == X
    (run,) = mlflow_runs()
    assert run.data.tags["data.sha256"] == sha256(Path("study.csv")) and run.data.params["fuse.rule"] == "auto"
    assert run.data.metrics["cluster_1_estimate"] == pytest.approx(2, abs=0.2)
    assert {"report.html", "tasks.csv", "clusters.csv"} <= {path.name for path in here.glob("mlruns/artifacts/*/*/*")}

    study((0, 0, 2, 2, 2, 2)).to_csv("study.csv", index=False)
    Path("out/mine.txt").write_text("mine")
    assert main(command) == 0
    printed = capsys.readouterr()
    assert "reused" not in printed.out and printed.err == ""
    assert "The data changed. 1 site moved cluster: s2." in Path("out/report.html").read_text()
    assert len(list(here.glob("out/history/*/report.html"))) == 2 and Path("out/mine.txt").exists()


def test_a_table_of_summaries(here):
    Path("sites.csv").write_text("site,b,se\n05,0,1\nNA,0.5,1\n=c,20,2\n")
    assert main(["fit", "sites.csv", "--task", "site", "--estimate", "b", "--std-error", "se", "--out", "out"]) == 0
    tasks = pd.read_csv("out/tasks.csv", dtype={"task": str}, keep_default_na=False)
    assert tasks.task.tolist() == ["05", "NA", "'=c"] and tasks.estimate.tolist() == [0.25, 0.25, 20]


@pytest.mark.parametrize("model", ["ate", "did", "pliv"])
def test_the_stages_match_the_library_for_each_model(here, model):
    frame = study(binary=model != "pliv").assign(w=lambda f: 1 + f.index % 3, home=lambda f: f.index // 2)
    roles = {"ate": {"weights": "w", "groups": "home"}, "did": {"pre_outcome": "w"}, "pliv": {"instrument": "w"}}[model]
    frame["t"] += frame.w * (model == "pliv")
    frame.to_csv("study.csv", index=False)
    run = job(TABLE | {f"study.{key}": value for key, value in roles.items()}, study__model=model, study__covariates=X)
    run_to(run, "pilot")
    expected = orthofuse.fit(frame, "site", "y", "t", X, model=model, **roles).tasks
    np.testing.assert_allclose(pilots_of(run).shown[:, 0], expected.own_estimate)


def test_the_paper_preset_is_labelled_standardised_and_has_its_checks(here, capsys):
    small_recs().to_parquet("recs.parquet")
    assert main(["run", "--preset", "paper", *flags({"data.source": "recs.parquet", "study.weights": "NWEIGHT"})]) == 0
    frame = pd.read_parquet("data/ingest/study.parquet")
    np.testing.assert_allclose(
        frame[["log(KWH)", "log(1 + DOLLAREL / KWH)"]].agg(["mean", "std"]), [[0, 0], [1, 1]], atol=1e-12
    )
    page = Path("reports/report.html").read_text()
    assert "standardised slope, not an elasticity" in page and "Elasticity" not in page
    assert "Placebo (synthetic bills)" in page and "Without solar homes" in page
    assert json.loads(Path("reports/metrics.json").read_text())["pooled_placebo"] < 0
    assert "SYNTHETIC" not in capsys.readouterr().out


def test_a_sweep_fits_once_and_logs_a_child_for_each_setting(here, capsys):
    study().to_csv("study.csv", index=False)
    grid = {"tuning.gamma": 2, "tuning.c_w": "[0.1, 1000]", "tuning.tau": 1, "tuning.epsilon": 0}
    assert main(["tune", *flags(TABLE | grid)]) == 0
    printed = capsys.readouterr().out
    assert printed.count("nuisance: running") == 1 and "orthofuse run --set fuse.rule=auto" in printed
    parent, *children = mlflow_runs()
    assert {child.data.tags["mlflow.parentRunId"] for child in children} == {parent.info.run_id}
    auto, _, lumped = (child.data.metrics for child in children)
    assert (auto["clusters"], auto["stability"], lumped["clusters"]) == (2, 1, 1)
    assert auto["held_out_loss"] < 5 < lumped["held_out_loss"] and auto["criterion"] < lumped["criterion"]
    assert len(list(here.glob("mlruns/artifacts/*/artifacts/clusters.csv"))) == 3


def test_tune_does_not_advise_unstable_clusters_where_effects_vary_smoothly(here, capsys):
    study(np.linspace(0, 2, 30), n=100).to_csv("study.csv", index=False)
    grid = {"tuning.gamma": 2, "tuning.c_w": "[0.001, 0.02]", "tuning.tau": 10, "tuning.epsilon": 0}
    assert main(["tune", *flags(TABLE | grid | {"study.covariates": "x1"})]) == 0
    loss = pd.read_csv("reports/tuning/sweep.csv").groupby("rule").held_out_loss.min()
    assert max(loss["paper"], loss["robust"]) < loss["auto"] and "Keep auto" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
@pytest.mark.parametrize(
    ("draw", "keys"),
    [
        (partial(effects.risks, control=(0.1, 0.2), ratios=(2,), n=60), {"model": "ate", "contrast": "ratio"}),
        (partial(effects.mediated, m=3, n=100), {"model": "mediation", "mediator": "m"}),
        (
            partial(effects.staggered, m=3, comparison="not-yet"),
            {"model": "did", "unit": "unit", "time": "period", "comparison": "not-yet"},
        ),
        (
            partial(effects.staggered, m=3, sample="cross-sections"),
            {"model": "did", "unit": "unit", "time": "period", "sample": "cross-sections"},
        ),
    ],
)
@pytest.mark.scenario
def test_other_effects_pass_through_the_stages_and_a_check_with_weights_and_groups(here, draw, keys):
    trial = draw(np.random.default_rng(0))
    row = trial.frame.get("unit", trial.frame.index)
    frame = trial.frame.assign(w=1 + row % 3, home=row // 2).query("task < 4")
    frame.to_parquet("a.parquet")
    roles = {"task": "task", "weights": "w", "groups": "home"} | keys
    run = job(TABLE | {f"study.{key}": value for key, value in roles.items()}, data__source="a.parquet")
    run_to(run)
    options = {"weights": "w", "groups": "home", "replicates": 6, "executor": 1, **trial.options}
    checked = orthofuse.check(frame, "task", "y", "t", "rest", **options)
    pd.testing.assert_frame_equal(orthofuse.load("reports").overall, checked.result.overall)
    assert will_pass(run) and checked.passed and checked.table.replicates.min() == 3


@pytest.mark.parametrize(("sample", "status"), [("cross-sections", "kept"), ("panel", "cleaned")])
def test_a_covariate_that_varies_only_after_the_first_period_serves_cross_sections(here, sample, status):
    frame = effects.staggered(np.random.default_rng(0), m=2, covariate=True).frame
    frame.assign(x=frame.x * frame.period).to_csv("study.csv", index=False)
    roles = {"task": "task", "model": "did", "unit": "unit", "time": "period", "sample": sample}
    run = job(TABLE | {f"study.{key}": value for key, value in roles.items()})
    run_to(run, "screen")
    assert pd.read_parquet("data/screen/features.parquet").set_index("column").status["x"] == status
