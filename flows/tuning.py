from typing import Any

from prefect import flow

from flows.launch import launch
from flows.options import FLOW, as_changes
from flows.privacy import keeping_secrets
from orthofuse.workflow import STAGES, workspace_params
from tasks.artifacts import publish, summarise
from tasks.fan_out import prefect_job
from tasks.stages import stage, sweep, track


@keeping_secrets
@flow(**FLOW)
def tuning(
    params: str | None = None,
    preset: str | None = None,
    changes: list[str] | None = None,
    source: str | None = None,
    seed: int | None = None,
) -> dict[str, Any]:
    """Compares fusion settings on one set of nuisance fits.

    Args:
        params: A file to read in place of params.yaml.
        preset: A set of values to lay over it: paper.
        changes: Any other parameters, each as KEY=VALUE, such as nuisance.repeats=5.
        source: sample, eia, a path or an address. If empty, this and those below come from params.yaml.
        seed: Fixes the folds and the learners.
    """
    given = {"data.source": source, "seed": seed}
    with prefect_job(workspace_params(params, preset, as_changes(given, changes)), "sweep") as job:
        for name in STAGES[: STAGES.index("fuse")]:
            stage(job, name)
        run = sweep(job)
        publish(run)
        return summarise(run, track(job, run))


if __name__ == "__main__":
    launch(tuning)
