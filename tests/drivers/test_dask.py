"""A real scheduler and two worker processes, which start in an empty folder and share no files with the run."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client
from support import TABLE, X, flags, free_port, shell, study, wait_for

import orthofuse
from orthofuse.pipeline.workspace import init

pytestmark = pytest.mark.scenario


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with started(tmp_path_factory.mktemp("workers")) as found:
        yield found


@contextmanager
def started(empty):
    port = free_port()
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


def test_workers_read_their_own_parts_and_one_that_is_killed_changes_nothing(here, tmp_path_factory, monkeypatch):
    frame = study([0, 2] * 30, n=800).sample(frac=1, random_state=0)
    dd.from_pandas(frame.reset_index(drop=True), 5).to_parquet("rows")
    roles, options = ("site", "y", "t", X), {"part_rows": 5000, "cache": "cache"}
    wanted = orthofuse.fit("rows", *roles, executor=1, **options).tasks
    for method in ("Part.table", "Chunk.tables"):  # in this process alone
        monkeypatch.setattr(f"orthofuse.large.{method}", lambda *_: pytest.fail("the driver read rows"))
    with started(tmp_path_factory.mktemp("workers")) as (address, client), ThreadPoolExecutor(1) as thread:
        from_dask = orthofuse.fit(dd.read_parquet(here / "rows"), *roles, executor=address, **options)
        pid = next(iter(client.run(os.getpid).values()))
        running = thread.submit(orthofuse.fit, "rows", *roles, executor=address, **options)
        wait_for(lambda: list(here.glob("cache/*/summarise_part/*.parquet")), every=0.01)
        os.kill(pid, signal.SIGKILL)
        assert not running.done()
        found = running.result(timeout=200)
        assert len(client.nthreads()) == 1
    for result in (found, from_dask):
        pd.testing.assert_frame_equal(result.tasks, wanted, check_exact=True)
