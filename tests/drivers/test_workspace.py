"""A wheel installed outside the checkout, and the three drivers in the workspace that it writes."""

import json
import os
import sqlite3
import sys
import zipfile

import pytest
from ruamel.yaml import YAML
from support import ROOT, mlflow_runs, shell, small_recs

from orthofuse.machinery.job import STAGES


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
        return shell(*command, cwd=top / "w", env=env, **options)

    run.folder, run.prefect = top / "w", top / "prefect" / "prefect.db"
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
    assert sum(name.startswith("score_batch") for name, _ in states(installed.prefect, "task_run")) > 30


def test_a_failed_flow_shows_as_failed_everywhere(installed):
    done = installed(sys.executable, "-m", "flows.analysis", "--set", "data.source=absent.csv", check=False)
    assert done.returncode == 1 and done.stderr.startswith("error: There is no file absent.csv")
    assert states(installed.prefect, "flow_run")[-1][1] == "Failed"
    assert mlflow_runs(installed.folder)[-1].info.status == "FAILED"


def test_dvc_reruns_only_what_changed_and_all_drivers_agree(installed):
    folder, yaml = installed.folder, YAML()
    small_recs().to_csv(folder / "data/raw/homes.csv", index=False)
    params = yaml.load(folder / "params.yaml")
    params["data"]["source"], params["fuse"]["rule"] = "data/raw/homes.csv", "paper"
    yaml.dump(params, folder / "params.yaml")
    assert stages_run(installed("dvc", "repro")) == list(STAGES)
    installed("git", "add", "-A")
    installed("git", "commit", "-m", "Run")

    for name, command in (("a", ["orthofuse", "run"]), ("b", [sys.executable, "-m", "flows.analysis"])):
        installed(*command, "--set", f"output.work=data/{name}", "--set", f"output.reports=reports/{name}")
        assert (folder / f"reports/{name}/tasks.csv").read_bytes() == (folder / "reports/tasks.csv").read_bytes()
    runs = mlflow_runs(folder)[-3:]
    assert [run.data.tags["driver"] for run in runs] == ["stage", "command", "prefect"]
    assert runs[-1].data.tags["mlflow.source.git.commit"] == installed("git", "rev-parse", "HEAD").stdout.strip()

    assert stages_run(installed("dvc", "exp", "run", "-S", "fuse.tau=0.001")) == ["fuse", "report"]
    assert (
        json.loads(installed("dvc", "metrics", "diff", "--json").stdout)["reports/metrics.json"]["clusters"]["diff"] < 0
    )
    small_recs().iloc[1:].to_csv(folder / "data/raw/homes.csv", index=False)
    assert list(json.loads(installed("dvc", "status", "--json", "dvc.yaml").stdout)) == ["ingest"]
    assert installed("dvc", "stage", "list", "--all", "--name-only").stdout.count("pipelines/") == 3
