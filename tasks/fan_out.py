"""Runs batches of work as Prefect tasks, on this machine's cores or on Dask."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import cloudpickle
from joblib import cpu_count
from prefect import Task, get_client
from prefect.futures import as_completed
from prefect.runtime import deployment, flow_run
from prefect.settings import PREFECT_API_URL, temporary_settings
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from orthofuse.workflow import Compute, Job, OrthofuseError, Params, connect, on_a_free_core, say, session, stoppable
from tasks.logs import logged
from tasks.stages import OPTIONS, RETRIES
from tasks.studies import deployments_study


@contextmanager
def _runner(compute: Compute) -> Iterator[TaskRunner[Any]]:
    if compute.dask is None:
        threads: TaskRunner[Any] = ThreadPoolTaskRunner(max_workers=compute.workers or cpu_count())
        with threads:
            yield threads
        return
    from prefect_dask import DaskTaskRunner

    connect(compute.dask).close()
    # Prefect sends the flow and the calling task along, and workers cannot import the workspace.
    for name in {"flows", "tasks"} & sys.modules.keys():
        cloudpickle.register_pickle_by_value(sys.modules[name])
    # Without this flow's server named, each worker would start a temporary one of its own.
    server: Any = {PREFECT_API_URL: str(get_client(sync_client=True).api_url)}
    with temporary_settings(server), DaskTaskRunner(address=compute.dask) as runner:
        yield runner


def fan_out(compute: Compute, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    """A Prefect task for each item. A Dask worker needs the package, but none of the workspace's files."""
    workers = 1 if compute.dask else compute.workers or cpu_count()

    def batch(item: Any) -> Any:
        return on_a_free_core(function, item, workers)

    prefect_task = Task(batch, name=function.__name__, **OPTIONS, **RETRIES)
    with _runner(compute) as runner, stoppable():
        # Only a few are submitted ahead, so that a failure or an interruption does not wait for all the rest.
        pending: dict[Any, int] = {}
        window, queue = 64 if compute.dask else 2 * workers, list(enumerate(items))[::-1]
        while queue or pending:
            while queue and len(pending) < window:
                position, item = queue.pop()
                pending[runner.submit(prefect_task, {"item": item})] = position
            future = next(as_completed(list(pending)))
            yield pending.pop(future), future.result()


@contextmanager
def prefect_job(params: Params, name: str) -> Iterator[Job]:
    job = Job(params, "prefect", partial(fan_out, params.compute), {"prefect.flow_run_id": str(flow_run.id)})
    job.study = deployments_study()
    try:
        with logged(), session(job, name):
            yield job
    except OrthofuseError as error:
        if deployment.id:  # a scheduled run has no caller to print its error
            say(f"error: {error}")
        raise
