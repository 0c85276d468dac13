from typing import Any

from prefect import flow

from flows.launch import launch
from flows.options import FLOW, as_changes
from orthofuse.workflow import workspace_params
from tasks.artifacts import publish, summarise
from tasks.fan_out import prefect_job
from tasks.stages import run_replicates, track, write_study


@flow(**FLOW)
def simulation(
    params: str | None = None, changes: list[str] | None = None, replicates: int | None = None, seed: int | None = None
) -> dict[str, Any]:
    """The paper's Monte Carlo study, on synthetic data.

    Args:
        params: A file to read in place of params.yaml.
        changes: Any other parameters, each as KEY=VALUE, such as simulation.size=0.5.
        replicates: How many data sets to draw for each cell. If empty, this and the seed come from the parameters.
        seed: Fixes the data sets.
    """
    given = {"simulation.replicates": replicates, "simulation.seed": seed}
    with prefect_job(workspace_params(params, None, as_changes(given, changes)), "simulation") as job:
        run = write_study(job, run_replicates(job))
        publish(run)
        return summarise(run, track(job, run))


if __name__ == "__main__":
    launch(simulation, preset=False)
