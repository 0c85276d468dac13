"""Records runs in MLflow: in `mlruns/mlflow.db`, or wherever MLFLOW_TRACKING_URI points."""

import json
import logging
import os
import re
import shutil
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock

from orthofuse import __version__
from orthofuse.errors import TransientError
from orthofuse.machinery.workspace import git
from orthofuse.terminal import quiet_tools

FOLDER = Path("mlruns")


@dataclass(frozen=True)
class Run:
    name: str
    params: Mapping[str, Any] = field(default_factory=dict)
    metrics: Mapping[str, float] = field(default_factory=dict)
    tags: Mapping[str, str] = field(default_factory=dict)
    files: Sequence[tuple[Path, str | None]] = ()  # each with its folder among the artifacts
    children: Sequence["Run"] = ()
    status: str = "FINISHED"


def record(experiment: str, run: Run) -> str:
    """Returns the run's id."""
    remote = os.environ.get("MLFLOW_TRACKING_URI")
    try:
        with _client(remote) as client:
            found = client.get_experiment_by_name(experiment)
            if found is None:
                store = None if remote else (FOLDER / "artifacts").resolve().as_uri()
                return _log(client, client.create_experiment(experiment, store), run, _origin())
            return _log(client, found.experiment_id, run, _origin())
    except Exception as error:  # MLflow lets through the errors of whichever store lies behind it
        place = re.sub(r"//[^/@]*@", "//", remote) if remote else FOLDER / "mlflow.db"
        text = str(error)
        reason = (
            "it does not answer" if "Max retries" in text else re.sub(r"//[^/@\s]*@", "//", text).split("\n")[0][:200]
        )
        remedy = "Check MLFLOW_TRACKING_URI" if remote else f"Check {FOLDER} and the free space"
        raise TransientError(
            f"MLflow at {place} did not record the run: {reason}. The results are saved. "
            f"{remedy} and run again: finished work is reused."
        ) from error


def load_mlflow() -> None:
    """Does the slow part of a first `record` ahead of it."""
    with _client(os.environ.get("MLFLOW_TRACKING_URI")):
        pass


@contextmanager
def _client(remote: str | None) -> Iterator[Any]:
    quiet_tools()
    with warnings.catch_warnings(action="ignore"), nullcontext() if remote else FileLock(FOLDER / ".lock"):
        from mlflow import MlflowClient

        for name in ("mlflow", "alembic", "urllib3"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        database = (FOLDER / "mlflow.db").resolve()
        if not remote and not database.exists():
            # The first connection runs many migrations, and a database left between two of them is of no use.
            aside = database.with_name(".partial")
            shutil.rmtree(aside, ignore_errors=True)
            aside.mkdir()
            MlflowClient(f"sqlite:///{aside / f'{time.time_ns()}.db'}").search_experiments()
            next(aside.glob("*.db")).replace(database)
            shutil.rmtree(aside)
        yield MlflowClient(remote or f"sqlite:///{database}")


def _origin() -> dict[str, str]:
    tags = {"orthofuse.version": __version__, "mlflow.source.name": "orthofuse"}
    if commit := git(Path(), "rev-parse", "HEAD"):
        changed = git(Path(), "status", "--porcelain", "--untracked-files=no")
        tags |= {"mlflow.source.git.commit": commit, "git.dirty": str(bool(changed)).lower()}
    return tags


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
