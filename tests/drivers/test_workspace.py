"""A wheel installed outside the checkout, and the three drivers in the workspace that it writes."""

import json
import os
import sqlite3
import subprocess
import sys
import zipfile
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import psutil
import pytest
from ruamel.yaml import YAML
from support import ROOT, TABLE, busy_workers, ended, flags, free_port, mlflow_runs, shell, small_recs, study, wait_for

import orthofuse
from benchmarks.calibration import effects, laws, places
from orthofuse.cli import main
from orthofuse.files import sha256
from orthofuse.pipeline.job import STAGES

SITES = {"model": "did", "unit": "task", "time": "period", "method": "synthetic", "weights": "size"}
PLACES = {"model": "ate", "nest": ["district"], "mix": "common"}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Runs a command in a new workspace, with the built wheel ahead of the checkout on the path."""
    top = tmp_path_factory.mktemp("installed")
    shell(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", top, cwd=ROOT)
    zipfile.ZipFile(next(top.glob("*.whl"))).extractall(top / "site")
    assert sorted(path.name.split("-")[0] for path in (top / "site").iterdir()) == ["orthofuse", "orthofuse"]
    env = os.environ | {"PYTHONPATH": str(top / "site"), "PREFECT_HOME": str(top / "prefect")}
    env["DVC_SITE_CACHE_DIR"] = str(top / "dvc")
    shell("orthofuse", "init", "w", cwd=top, env=env)

    def run(*command, **options):
        return shell(*command, **{"cwd": top / "w", "env": env} | options)

    run.folder, run.env, run.prefect = top / "w", env, top / "prefect" / "prefect.db"
    assert str(top) in run(sys.executable, "-c", "import orthofuse; print(orthofuse.__file__)").stdout
    return run


def states(database, table):
    with sqlite3.connect(database) as connection:
        return connection.execute(f"select name, state_name from {table} order by created").fetchall()


def stages_run(done):
    return [line.split("'")[1] for line in done.stdout.splitlines() if line.startswith("Running stage")]


def test_the_flow_finds_the_planted_clusters_and_says_they_are_synthetic(installed):
    done = installed(sys.executable, "-m", "flows.analysis", "--set", "recs.checks=false")
    assert done.stderr == "" and "SYNTHETIC" in done.stdout
    assert "SYNTHETIC" in (installed.folder / "reports/report.html").read_text()
    run = mlflow_runs(installed.folder)[-1]
    assert (run.data.tags["data"], run.data.metrics["ari_with_planted"], run.data.metrics["tasks"]) == (
        "SYNTHETIC",
        1,
        51,
    )
    assert states(installed.prefect, "flow_run")[-1][1] == "Completed"
    ran = [name for name, _ in states(installed.prefect, "task_run")]
    assert sum(name.startswith("fit_fold") for name in ran) >= 5 and any(name.startswith("score_batch") for name in ran)


@pytest.mark.scenario
def test_a_flow_killed_outright_takes_its_server_and_workers_with_it(installed):
    changes = {"nuisance.learner": "lightgbm", "nuisance.repeats": 1000, "compute.workers": 2, "recs.checks": "false"}
    command = [sys.executable, "-m", "flows.analysis", *flags(changes)]
    flow = psutil.Popen(command, cwd=installed.folder, env=installed.env, stdout=subprocess.DEVNULL)
    try:
        wait_for(lambda: busy_workers(flow), every=0.5)
        family = flow.children(recursive=True)
        assert any("uvicorn" in child.cmdline() for child in family)
    finally:
        flow.kill()
        flow.wait()
    wait_for(lambda: ended(family), 60)


def test_a_flow_without_its_server_says_so(installed):
    env = installed.env | {"PREFECT_API_URL": f"http://127.0.0.1:{free_port()}/api"}
    done = installed(sys.executable, "-m", "flows.analysis", env=env, check=False)
    assert done.returncode == 1 and done.stderr.startswith("error: No Prefect server answers")


def files(folder):
    """All that DVC should carry: the source, the stages' outputs and the report."""
    paths = [path for top in ("data", "reports") for path in (folder / top).rglob("*") if path.is_file()]
    kept = [path for path in paths if path.name != ".lock" and not {"history", "studies"} & set(path.parts)]
    return {path.relative_to(folder).as_posix(): sha256(path) for path in kept}


def set_params(folder, changes):
    params = YAML().load(folder / "params.yaml")
    for key, value in changes.items():
        section, name = key.split(".")
        params[section][name] = value
    YAML().dump(params, folder / "params.yaml")


def commit(run, **options):
    run("git", "add", "-A", **options)
    run("git", "commit", "-m", "Run", **options)
    return run("git", "rev-parse", "HEAD", **options).stdout.strip()


@pytest.mark.scenario
def test_two_colleagues_share_runs_through_a_remote_and_go_back_to_the_first(installed, monkeypatch):
    ann, bob = installed.folder, installed.folder.with_name("bob")
    homes = small_recs().assign(SOLAR=0)  # so that one of the report's tables is absent
    homes.to_csv(ann / "data/raw/homes.csv", index=False)
    set_params(ann, {"data.source": "data/raw/homes.csv", "fuse.rule": "paper", "compute.workers": 1})
    installed("dvc", "remote", "add", "-d", "store", ann.with_name("store"))
    installed("dvc", "add", "data/raw/homes.csv")
    assert stages_run(installed("dvc", "repro")) == list(STAGES)
    first, before = commit(installed), files(ann)
    installed("dvc", "push")

    installed("git", "clone", ann, bob)
    installed("dvc", "pull", cwd=bob)
    assert files(bob) == before and "data/raw/homes.csv" in before
    set_params(bob, {"fuse.tau": 0.001})
    again = installed("dvc", "repro", cwd=bob)
    assert stages_run(again) == ["ingest", "fuse", "report"] and "ingest: unchanged" in again.stdout
    difference = json.loads(installed("dvc", "metrics", "diff", "--json", cwd=bob).stdout)
    assert difference["reports/metrics.json"]["clusters"]["diff"] < 0
    commit(installed, cwd=bob)
    after = files(bob)
    assert after["reports/tasks_placebo.csv"] != before["reports/tasks_placebo.csv"]
    installed("dvc", "push", cwd=bob)
    installed("git", "pull", bob)
    installed("dvc", "pull")
    assert files(ann) == after
    installed("git", "checkout", first)
    installed("dvc", "checkout")
    assert files(ann) == before

    installed("dvc", "exp", "run", "--temp", "-n", "apart", "-S", "report.level=0.9")
    tracked = mlflow_runs(ann)[-1]
    assert (tracked.data.tags["dvc.experiment"], tracked.data.tags["mlflow.source.git.commit"]) == ("apart", first)
    assert len(list(ann.glob(f"mlruns/artifacts/{tracked.info.run_id}/*/report.html"))) == 1

    monkeypatch.chdir(ann)
    assert main(["run", "--set", "output.work=data/a", "--set", "output.reports=reports/a"]) == 0
    assert sha256(ann / "reports/a/tasks.csv") == before["reports/tasks.csv"]
    homes.iloc[1:].to_csv(ann / "data/raw/homes.csv", index=False)
    assert "ingest: running" in installed("dvc", "repro", "ingest").stdout


def served_in_districts(rng, m):
    trial = places.served(rng, own=0.3, m=3 * m)
    return replace(trial, frame=trial.frame.assign(district=trial.frame.task // 3), options=PLACES)


@pytest.mark.filterwarnings("ignore::orthofuse.OrthofuseWarning")
@pytest.mark.parametrize(
    ("driver", "draw", "roles"),
    [
        (["dvc", "repro"], effects.staggered, {"model": "did", "unit": "unit", "time": "period"}),
        pytest.param(
            [sys.executable, "-m", "flows.analysis"],
            effects.mediated,
            {"model": "mediation", "mediator": "m"},
            marks=pytest.mark.scenario,
        ),
        *(
            pytest.param(driver, *case, marks=pytest.mark.scenario)
            for case in (
                (partial(laws.laws, panel="markets", method="synthetic"), SITES),
                (served_in_districts, PLACES),
            )
            for driver in (["dvc", "repro"], [sys.executable, "-m", "flows.analysis"])
        ),
    ],
)
def test_other_effects_are_the_librarys_under_each_driver(installed, tmp_path, driver, draw, roles):
    trial = draw(np.random.default_rng(0), m=3)
    installed("orthofuse", "init", tmp_path)
    trial.frame.to_parquet(tmp_path / "data/raw/a.parquet")
    study = {"recipe": "table", "task": "task", "outcome": "y", "treatment": "t"} | roles
    set_params(tmp_path, {"data.source": "data/raw/a.parquet"} | {f"study.{key}": study[key] for key in study})
    installed(*driver, cwd=tmp_path)
    expected = trial.analyse()
    more = [name for name in ("events", "nesting", "composition") if getattr(expected, name) is not None]
    for name in ("overall", "spread", *more):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / f"reports/{name}.csv"), getattr(expected, name))


@pytest.mark.scenario
@pytest.mark.parametrize("driver", [["dvc", "repro"], [sys.executable, "-m", "flows.analysis"]])
def test_a_folder_is_fitted_in_parts_under_each_driver(installed, tmp_path, driver):
    installed("orthofuse", "init", tmp_path)
    (folder := tmp_path / "data/raw/rows").mkdir()
    for k, rows in study().groupby(lambda row: row % 3):
        rows.to_parquet(folder / f"part-{k}.parquet")
    set_params(tmp_path, TABLE | {"data.source": "data/raw/rows", "data.part_rows": 600, "compute.workers": 2})
    installed(*driver, cwd=tmp_path)
    expected = orthofuse.fit(folder, "site", "y", "t", "rest", part_rows=600)
    pd.testing.assert_frame_equal(orthofuse.load(tmp_path / "reports").tasks, expected.tasks)
    assert "fitted in 2 parts" in (tmp_path / "reports/report.html").read_text()
