"""Synthetic studies, and ways to drive the product, that several test files share."""

import os
import socket
import subprocess
import tarfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy.special import expit

from orthofuse.pipeline.analysis import run_stage
from orthofuse.pipeline.job import STAGES, Job
from orthofuse.pipeline.params import load_params
from orthofuse.pipeline.recipes.recs.sources import sample

ROOT = Path(__file__).parents[1]
REAL_DATA = Path(os.environ.get("ORTHOFUSE_REAL_DATA", ROOT.parent / "shared" / "data"))
X = ["x1", "x2", "x3"]
TABLE = {
    "data.source": "study.csv",
    "study.recipe": "table",
    "study.task": "site",
    "study.outcome": "y",
    "study.treatment": "t",
    "compute.workers": 1,
}


def study(effects=(0, 0, 0, 2, 2, 2), n=200, seed=0, binary=False):
    """Tasks s0, s1, ... with these effects of t on y, confounded by x1."""
    rng, rows = np.random.default_rng(seed), n * len(effects)
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=X).assign(site=[f"s{k // n}" for k in range(rows)])
    frame["t"] = 1.0 * (rng.random(rows) < expit(frame.x1 / 2)) if binary else frame.x1 / 2 + rng.normal(size=rows)
    return frame.assign(y=np.repeat(effects, n) * frame.t + frame.x1 + np.sin(frame.x2) + rng.normal(size=rows))


def small_recs():
    homes = sample(0)
    return homes[homes.state_postal.isin(["AL", "GA", "CA", "OR", "NY", "ME"])].groupby("state_postal").head(120)


def job(changes=None, **more):
    return Job(load_params(changes=(changes or {}) | {key.replace("__", "."): value for key, value in more.items()}))


def run_to(run, last="report"):
    """The stages up to this one, without the slow validation."""
    for stage in STAGES[: STAGES.index(last) + 1]:
        if stage != "validate":
            run_stage(run, stage)


def flags(changes):
    return [part for key, value in changes.items() for part in ("--set", f"{key}={value}")]


def shell(*command, cwd=None, check=True, **options):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=400, **options)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def first_workspace(folder):
    """The files that `orthofuse init` wrote in the first release."""
    with tarfile.open(ROOT / "tests" / "fixtures" / "first_workspace.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def busy_workers(process, seconds=0):
    """Its descendants that are workers, and have used so much CPU time."""
    found = []
    for child in process.children(recursive=True):
        with suppress(psutil.Error):
            if "popen_loky" in " ".join(child.cmdline()) and sum(child.cpu_times()[:2]) > seconds:
                found.append(child)
    return found


def ended(processes):
    def is_over(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(is_over, processes))


def mlflow_client(folder=Path()):
    from mlflow import MlflowClient
    from sqlalchemy import URL

    return MlflowClient(str(URL.create("sqlite", database=str(Path(folder).resolve() / "mlruns" / "mlflow.db"))))


def mlflow_runs(folder=Path()):
    """Oldest first."""
    client = mlflow_client(folder)
    return client.search_runs([client.get_experiment_by_name("orthofuse").experiment_id], order_by=["start_time"])


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=240, every=0.05):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the wait ran out"
        time.sleep(every)


def assert_same(found, wanted, tolerance=1e-6, tables=("tasks", "clusters", "overall", "spread", "events")):
    """Two results of one study."""
    assert found.verdict == wanted.verdict and found.heterogeneity == pytest.approx(wanted.heterogeneity, tolerance)
    for name in (name for name in tables if getattr(wanted, name) is not None):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(wanted, name), rtol=tolerance, atol=tolerance)
