from typing import Any, Literal

from prefect import flow

from flows.hooks import on_verdict
from flows.launch import launch
from flows.options import FLOW, as_changes
from flows.privacy import keeping_secrets
from orthofuse.workflow import STAGES, analysis_run, workspace_params
from tasks.artifacts import publish, summarise
from tasks.fan_out import prefect_job
from tasks.stages import stage, track


@keeping_secrets
@flow(**FLOW)
def analysis(
    params: str | None = None,
    preset: str | None = None,
    changes: list[str] | None = None,
    source: str | None = None,
    seed: int | None = None,
    rule: Literal["auto", "paper", "fixed"] | None = None,
    level: float | None = None,
) -> dict[str, Any]:
    """From the source to the report, with one MLflow run.

    Args:
        params: A file to read in place of params.yaml.
        preset: A set of values to lay over it: paper.
        changes: Any other parameters, each as KEY=VALUE, such as nuisance.repeats=5.
        source: sample, eia, a path or an address. If empty, this and those below come from params.yaml.
        seed: Fixes the folds and the learners.
        rule: How the penalties that fuse tasks are set.
        level: The level of every interval, such as 0.95.
    """
    given = {"data.source": source, "seed": seed, "fuse.rule": rule, "report.level": level}
    with prefect_job(workspace_params(params, preset, as_changes(given, changes)), "analysis") as job:
        for name in STAGES:
            stage(job, name)
        run = analysis_run(job)
        publish(run)
        on_verdict(run)
        return summarise(run, track(job, run))


if __name__ == "__main__":
    launch(analysis)
