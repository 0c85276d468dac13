from prefect import flow

from flows.launch import launch
from orthofuse.workflow import STAGES, analysis_run, workspace_params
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
