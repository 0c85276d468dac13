from prefect import flow

from flows.launch import launch
from orthofuse.stages.job import STAGES
from orthofuse.stages.params import workspace_params
from orthofuse.stages.run import analysis_run
from tasks.fan_out import prefect_job
from tasks.stages import stage, track


@flow
def analysis(params: str | None = None, preset: str | None = None, changes: list[str] | None = None) -> None:
    """From the source to the report, with one MLflow run."""
    with prefect_job(workspace_params(params, preset, changes or []), "analysis") as job:
        for name in STAGES:
            stage(job, name)
        track(job, analysis_run(job))


if __name__ == "__main__":
    launch(analysis)
