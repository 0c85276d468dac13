from prefect import flow

from flows.launch import launch
from orthofuse.workflow import STAGES, workspace_params
from tasks.fan_out import prefect_job
from tasks.stages import stage, sweep, track


@flow
def tuning(params: str | None = None, preset: str | None = None, changes: list[str] | None = None) -> None:
    """Compares fusion settings on one set of nuisance fits."""
    with prefect_job(workspace_params(params, preset, changes or []), "sweep") as job:
        for name in STAGES[: STAGES.index("fuse")]:
            stage(job, name)
        track(job, sweep(job))


if __name__ == "__main__":
    launch(tuning)
