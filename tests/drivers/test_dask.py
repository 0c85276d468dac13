"""A real scheduler and two worker processes, which start in an empty folder and share no files with the run."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from distributed import Client
from support import TABLE, X, flags, free_port, shell, study, wait_for

import orthofuse
from orthofuse.pipeline.workspace import init

pytestmark = pytest.mark.scenario


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    port, empty = free_port(), tmp_path_factory.mktemp("workers")
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    env = os.environ | {"PREFECT_HOME": str(empty / "prefect")}
    commands = [["scheduler", "--port", str(port)]] + [["worker", address, "--nthreads", "1", "--no-nanny"]] * 2
    processes = [
        subprocess.Popen(["dask", *words, *local], cwd=empty, env=env, stderr=subprocess.DEVNULL) for words in commands
    ]
    try:
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield address, client
    finally:
        for process in processes:
            process.kill()
            process.wait()


def executed(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_the_flows_fan_out_on_dask(cluster, here):
    address, client = cluster
    init(here)
    study().to_csv("study.csv", index=False)
    env, before = os.environ | {"PREFECT_HOME": str(here / "prefect")}, sum(executed(client).values())
    grid = {"compute.dask": address, "tuning.gamma": 2, "tuning.c_w": 0.1, "tuning.tau": 1, "tuning.epsilon": 0}
    shell(sys.executable, "-m", "flows.tuning", *flags(TABLE | grid), env=env)
    assert sum(executed(client).values()) - before == 5 + 6  # the shared folds, then the batches
    expected = orthofuse.fit(study(), "site", "y", "t", X, executor=1).tasks.own_estimate
    assert pd.read_parquet("data/pilot/study.parquet").pilot.tolist() == expected.tolist()

    small = {"simulation.size": 0.05, "simulation.deltas": 1, "simulation.models": "plm", "simulation.replicates": 2}
    shell(sys.executable, "-m", "flows.simulation", *flags(small | grid | {"simulation.protocols": "paper"}), env=env)
    assert sum(executed(client).values()) - before == 5 + 6 + 2
    assert (pd.read_csv("reports/simulation/summary.csv").replicates == 2).all()

    shell(sys.executable, "-m", "flows.checking", *flags(TABLE | grid | {"check.replicates": 6}), env=env)
    assert sum(executed(client).values()) - before == 5 + 6 + 2 + (5 + 6) + 15  # the imitation, then the replicates
    assert (
        pd.read_csv("reports/check.csv").passed.all()
        and "The check passed" in (here / "reports/report.html").read_text()
    )


def test_a_worker_killed_mid_run_changes_nothing(cluster):
    address, client = cluster
    arguments, before = (study([0, 2] * 30, n=800), "site", "y", "t", X), executed(client)
    victim, pid = next(iter(client.run(os.getpid).items()))
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(orthofuse.fit, *arguments, executor=address)
        wait_for(lambda: executed(client)[victim] > before[victim], every=0.01)
        os.kill(pid, signal.SIGKILL)
        assert not running.done()
        found = running.result(timeout=200)
    pd.testing.assert_frame_equal(found.tasks, orthofuse.fit(*arguments, executor=1).tasks, check_exact=True)
