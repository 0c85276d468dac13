from prefect import flow

from flows.launch import launch
from orthofuse.workflow import workspace_params
from tasks.fan_out import prefect_job
from tasks.stages import run_replicates, track, write_study


@flow
def simulation(params: str | None = None, changes: list[str] | None = None) -> None:
    """The paper's Monte Carlo study, on synthetic data."""
    with prefect_job(workspace_params(params, None, changes or []), "simulation") as job:
        track(job, write_study(job, run_replicates(job)))


if __name__ == "__main__":
    launch(simulation, preset=False)
