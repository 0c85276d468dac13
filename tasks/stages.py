"""The stages as Prefect tasks."""

from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed, State

from orthofuse import workflow
from orthofuse.workflow import Job, TransientError


def is_transient(_task: Any, _run: Any, state: State) -> bool:
    """Bad data fails the same way each time; a lost worker or a silent server may not."""
    return isinstance(state.result(raise_on_failure=False), TransientError)


# The stages keep their own cache, keyed by content and shared with DVC and the command, so Prefect stores no results.
OPTIONS: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
RETRIES: dict[str, Any] = {"retries": 2, "retry_delay_seconds": [1, 5], "retry_condition_fn": is_transient}


@task(task_run_name="{name}", **OPTIONS)
def stage(job: Job, name: str) -> State:
    return Completed(name="Cached") if workflow.run_stage(job, name) else Completed()


track = task(name="track", **OPTIONS, **RETRIES)(workflow.track_run)
sweep = task(**OPTIONS)(workflow.sweep)
run_replicates = task(**OPTIONS)(workflow.run_replicates)
write_study = task(**OPTIONS)(workflow.write_study)
