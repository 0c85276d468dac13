from typing import Any

from prefect import flow

from flows.launch import launch
from flows.options import FLOW, as_changes
from flows.privacy import keeping_secrets
from orthofuse.workflow import STAGES, analysis_run, workspace_params
from tasks.artifacts import publish, summarise
from tasks.checking import check
from tasks.fan_out import prefect_job
from tasks.stages import stage, track


@keeping_secrets
@flow(**FLOW)
def checking(
    params: str | None = None,
    preset: str | None = None,
    changes: list[str] | None = None,
    replicates: int | None = None,
) -> dict[str, Any]:
    """Reruns the analysis where the truth is known, and shows the outcome in its report.

    Args:
        params: A file to read in place of params.yaml.
        preset: A set of values to lay over it: paper.
        changes: Any other parameters, each as KEY=VALUE, such as nuisance.learner=linear.
        replicates: Of each test. If empty, it comes from params.yaml.
    """
    with prefect_job(
        workspace_params(params, preset, as_changes({"check.replicates": replicates}, changes)), "check"
    ) as job:
        for name in STAGES[:-1]:
            stage(job, name)
        check(job)
        stage(job, STAGES[-1])
        run = analysis_run(job)
        publish(run)
        return summarise(run, track(job, run)) | {"passed": bool(run.metrics["check_passed"])}


if __name__ == "__main__":
    launch(checking)
