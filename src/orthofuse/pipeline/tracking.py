"""Records runs in MLflow: in `mlruns/mlflow.db`, or wherever MLFLOW_TRACKING_URI points."""

import json
import logging
import os
import re
import shlex
import shutil
import sqlite3
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock

from orthofuse import __version__
from orthofuse.addresses import MASK, Address, masked
from orthofuse.errors import SettingsError, TransientError
from orthofuse.files import home
from orthofuse.optional import require
from orthofuse.pipeline.workspace import git
from orthofuse.terminal import quiet_tools

FOLDER, DATABASE = Path("mlruns"), "mlflow.db"
LOCAL_UI = "http://127.0.0.1:5000"


@dataclass(frozen=True)
class Run:
    name: str
    params: Mapping[str, Any] = field(default_factory=dict)
    metrics: Mapping[str, float] = field(default_factory=dict)
    tags: Mapping[str, str] = field(default_factory=dict)
    files: Sequence[tuple[Path, str | None]] = ()  # each with its folder among the artifacts
    children: Sequence["Run"] = ()
    status: str = "FINISHED"


@dataclass(frozen=True)
class Recorded:
    id: str
    url: str  # of the run's page: on the tracking server, or else where `mlflow ui` serves by default


def record(experiment: str, run: Run) -> Recorded:
    require("mlflow")
    remote = os.environ.get("MLFLOW_TRACKING_URI")
    place = masked(remote).replace(f"{MASK}@", "") if remote else f"sqlite:///{home() / FOLDER / DATABASE}"
    try:
        with _client(remote) as client:
            found = _experiment(client, experiment, remote)
            if found.lifecycle_stage == "deleted":
                raise SettingsError(
                    f"MLflow's experiment '{experiment}' is deleted, so the run is not recorded. The results are "
                    f"saved. Set report.experiment to another name, or restore it with\n  MLFLOW_TRACKING_URI="
                    f"{_for_a_shell(place, remote)} mlflow experiments restore -x {found.experiment_id}"
                )
            run_id = _log(client, found.experiment_id, run, _origin())
    except SettingsError:
        raise
    except Exception as error:  # MLflow lets through the errors of whichever store lies behind it
        text = Address(remote or place).scrubbed(error)
        if "out-of-date database schema" in text:  # which MLflow also says of one that is too new
            raise SettingsError(
                f"Another version of MLflow wrote {place.removeprefix('sqlite:///')}, so the run is not recorded. The "
                "results are saved. If it was a newer one, upgrade the package mlflow here. If it was an older one, "
                f"back up the database and run\n  mlflow db upgrade {_for_a_shell(place, remote)}"
            ) from error
        reason = "it does not answer" if "Max retries" in text else text[:200]
        remedy = "Check MLFLOW_TRACKING_URI" if remote else f"Check {FOLDER} and the free space"
        raise TransientError(
            f"MLflow at {place.removeprefix('sqlite:///')} did not record the run: {reason}. The results are saved. "
            f"{remedy} and run again: finished work is reused."
        ) from error
    server = place.rstrip("/") if place.startswith("http") else LOCAL_UI
    return Recorded(run_id, f"{server}/#/experiments/{found.experiment_id}/runs/{run_id}")


def _for_a_shell(place: str, remote: str | None) -> str:
    return shlex.quote(place if remote else _database_uri(_folder() / DATABASE))


def _experiment(client: Any, name: str, remote: str | None) -> Any:
    from mlflow.exceptions import MlflowException

    if client.get_experiment_by_name(name) is None:
        try:
            client.create_experiment(name, None if remote else (_folder() / "artifacts").as_uri())
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":  # a colleague's run may have been quicker
                raise
    return client.get_experiment_by_name(name)


def load_mlflow() -> None:
    """Does the slow part of a first `record` ahead of it."""
    with _client(os.environ.get("MLFLOW_TRACKING_URI")):
        pass


def _folder() -> Path:
    return (home() / FOLDER).resolve()


def _database_uri(path: Path) -> str:
    """Some versions of SQLAlchemy decode the % in a path, so it writes the address that it will read."""
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(path)).render_as_string()


@contextmanager
def _client(remote: str | None) -> Iterator[Any]:
    quiet_tools()
    with warnings.catch_warnings(action="ignore"):
        from mlflow import MlflowClient

        for name in ("mlflow", "alembic", "urllib3"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        if remote:
            yield MlflowClient(remote)
            return
        with FileLock(_folder() / ".lock"):
            database = _folder() / DATABASE
            if not database.exists():
                # The first connection runs many migrations, and a database left between two of them is of no use.
                aside = database.with_name(".partial")
                shutil.rmtree(aside, ignore_errors=True)
                aside.mkdir()
                MlflowClient(_database_uri(aside / f"{time.time_ns()}.db")).search_experiments()
                next(aside.glob("*.db")).replace(database)
                shutil.rmtree(aside)
            _follow_a_move(database)
            yield MlflowClient(_database_uri(database))


def _follow_a_move(database: Path) -> None:
    """MLflow stores absolute paths, and offers no way to change them when the folder is moved or copied."""
    here = database.with_name("artifacts").as_uri()
    with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        places = [place for (place,) in connection.execute("select distinct artifact_location from experiments")]
        for old in places:
            if old and old != here and old.startswith("file:") and old.endswith(f"/{FOLDER}/artifacts"):
                for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
                    connection.execute(
                        f"update {table} set {column} = :here || substr({column}, length(:old) + 1) "
                        f"where substr({column}, 1, length(:old)) = :old",
                        {"here": here, "old": old},
                    )


def _origin() -> dict[str, str]:
    tags = {"orthofuse.version": __version__, "mlflow.source.name": "orthofuse"}
    if name := os.environ.get("DVC_EXP_NAME"):
        tags["dvc.experiment"] = name
    if commit := git(Path(), "rev-parse", "HEAD"):
        changed = git(Path(), "status", "--porcelain", "--untracked-files=no")
        tags |= {"mlflow.source.git.commit": commit, "git.dirty": str(bool(changed)).lower()}
    return tags


def numbers_in(values: Mapping[str, Any], prefix: str = "") -> dict[str, float]:
    """What MLflow can take as metrics, with nested keys joined by dots."""
    found: dict[str, float] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            found |= numbers_in(value, f"{prefix}{key}.")
        elif type(value) in (int, float):
            found[f"{prefix}{key}"] = value
    return found


def _log(client: Any, experiment: str, run: Run, tags: dict[str, str]) -> str:
    from mlflow.entities import Metric, Param

    run_id, status = client.create_run(experiment, run_name=run.name, tags=tags | dict(run.tags)).info.run_id, "FAILED"
    try:
        now = int(time.time() * 1000)
        metrics = [Metric(re.sub(r"[^\w./ -]", "_", key), float(value), now, 0) for key, value in run.metrics.items()]
        texts = {key: value if isinstance(value, str) else json.dumps(value) for key, value in run.params.items()}
        client.log_batch(run_id, metrics, [Param(key, text[:6000]) for key, text in texts.items()])
        for path, folder in run.files:
            client.log_artifact(run_id, str(path), folder)
        for child in run.children:
            _log(client, experiment, child, tags | dict(run.tags) | {"mlflow.parentRunId": run_id})
        status = run.status
    finally:
        client.set_terminated(run_id, status)
    return str(run_id)
