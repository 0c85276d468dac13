"""MLflow: its own database wherever the folder goes, and a real server on loopback."""

import re
import shlex
import shutil
import sqlite3
import subprocess
from contextlib import closing, suppress
from pathlib import Path

import psutil
import pytest
import requests
from mlflow import MlflowClient
from sqlalchemy import make_url
from support import free_port, mlflow_client, mlflow_runs, shell, wait_for

from orthofuse import SettingsError
from orthofuse.pipeline.tracking import Run, numbers_in, record

RUN = Run("a run", {"seed": 0}, {"clusters": 2}, files=[(Path("table.csv"), "tables/paper")])
SAVED = "tables/paper/table.csv"


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracked") / "My%20Project US$data"
    folder.mkdir()
    (folder / "table.csv").write_text("first")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        record("orthofuse", RUN)
    assert list(folder.parent.iterdir()) == [folder]
    return folder


@pytest.fixture
def copy(first, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first, tmp_path / "a copy #2"))
    Path("table.csv").write_text("second")
    return Path.cwd()


def test_a_copied_or_moved_folder_keeps_its_old_and_new_artifacts_within_itself(first, copy, tmp_path, monkeypatch):
    record("orthofuse", RUN)
    assert len(list(first.rglob("artifacts/tables"))) == 1
    monkeypatch.chdir(moved := copy.rename(tmp_path / "moved"))
    record("orthofuse", RUN)
    paths = [Path(mlflow_client().download_artifacts(run.info.run_id, SAVED)) for run in mlflow_runs()]
    assert [path.read_text() for path in paths] == ["first", "second", "second"]
    assert len(list(moved.rglob("artifacts/tables"))) == 3 and not copy.exists()
    assert all(run.info.artifact_uri.startswith(moved.as_uri()) for run in mlflow_runs())


def test_the_advice_for_a_deleted_experiment_works(copy):
    mlflow_client().delete_experiment(mlflow_runs()[0].info.experiment_id)
    with pytest.raises(SettingsError, match="'orthofuse' is deleted.*report.experiment") as caught:
        record("orthofuse", RUN)
    shell("env", *shlex.split(str(caught.value).splitlines()[-1]))
    assert record("orthofuse", RUN).id == mlflow_runs()[1].info.run_id


def test_a_database_from_a_newer_mlflow_is_named_as_that_and_left_whole(copy):
    with closing(sqlite3.connect("mlruns/mlflow.db")) as database, database:
        database.execute("update alembic_version set version_num = 'of the future'")
    with pytest.raises(SettingsError, match="Another version of MLflow.*newer one, upgrade the package") as caught:
        record("orthofuse", RUN)
    with closing(sqlite3.connect("mlruns/mlflow.db")) as database:
        assert database.execute("select name, version_num from runs, alembic_version").fetchall() == [
            ("a run", "of the future")
        ]
    *command, address = shlex.split(str(caught.value).splitlines()[-1])
    assert command == ["mlflow", "db", "upgrade"] and Path(make_url(address).database).samefile("mlruns/mlflow.db")


@pytest.mark.scenario
def test_a_tracking_server_gets_the_run_and_its_files(first, here, monkeypatch):
    url = f"http://127.0.0.1:{(port := free_port())}"
    shutil.copy(first / "mlruns/mlflow.db", "server.db")  # which saves its migrations
    shutil.copy(first / "table.csv", here)
    store = ["--backend-store-uri", "sqlite:///server.db", "--artifacts-destination", "served"]
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    command = ["mlflow", "server", "--host", "127.0.0.1", "--port", str(port), "--workers", "1", *store]
    server = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def answers():
        assert server.poll() is None
        with suppress(requests.ConnectionError):
            return requests.get(f"{url}/health", timeout=60).ok

    try:
        wait_for(answers, every=0.3)
        monkeypatch.setenv("MLFLOW_TRACKING_URI", url.replace("//", "//me:secret@"))
        recorded = record("team", RUN)
        assert MlflowClient(url).get_run(recorded.id).data.metrics == {"clusters": 2}
    finally:
        for process in [*server.children(recursive=True), server]:
            process.kill()
        server.wait()
    assert re.fullmatch(rf"{url}/#/experiments/\d+/runs/{recorded.id}", recorded.url)
    assert next(here.glob(f"served/*/{recorded.id}/artifacts/{SAVED}")).read_text() == "first"
    assert not Path("mlruns").exists()


def test_any_number_in_the_metrics_is_logged():
    written = {"a": 1, "b": {"c": 0.5, "d": None}, "verdict": "x", "synthetic": True, "e": [1]}
    assert numbers_in(written) == {"a": 1, "b.c": 0.5}
