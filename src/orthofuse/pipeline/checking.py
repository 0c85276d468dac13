"""Checks the analysis that the parameters describe, and shows the outcome in its report."""

from dataclasses import replace

from orthofuse.checkpoints import Checkpoints
from orthofuse.errors import SettingsError
from orthofuse.pipeline.analysis import analysis_run, bring_up_to_date, run_stage
from orthofuse.pipeline.artifacts import building
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.session import session, track_run
from orthofuse.pipeline.stages.fuse import fused_of
from orthofuse.pipeline.stages.pilot import pilots_of
from orthofuse.pipeline.stages.report import CHECK_FILE, check_key
from orthofuse.pipeline.stages.screen import specification_of, typed_of
from orthofuse.runner import answer
from orthofuse.simulation.check import run_check
from orthofuse.study.admission import Account


def check_analysis(job: Job) -> None:
    """After the stage fuse. Its outcome is kept for the stage report, for as long as the analysis stays the same."""
    if job.params.study.estimate:
        raise SettingsError("A check reruns the analysis on rows, and a table of summaries has none.")
    spec, saved = specification_of(job), Checkpoints(job.work / "cache" / "check" / check_key(job)).drop_others()
    result = answer(replace(spec, weighting="auto"), pilots_of(job), fused_of(job), Account())
    outcome = run_check(typed_of(job), spec, result, job.params.check.replicates, job.executor, saved, job.each)
    with building(job.folder("check"), check_key(job)) as out:
        outcome.table.to_parquet(out / CHECK_FILE)


def check(job: Job) -> bool:
    with session(job, "check"):
        bring_up_to_date(job, "fuse")
        check_analysis(job)
        run_stage(job, "report")
        track_run(job, run := analysis_run(job))
    return bool(run.metrics["check_passed"])
