"""Checks the analysis that the parameters describe, and shows the outcome in its report."""

from orthofuse.checking.check import run_check
from orthofuse.checkpoints import Checkpoints
from orthofuse.errors import SettingsError
from orthofuse.estimator.infer import Background, infer
from orthofuse.machinery.artifacts import building
from orthofuse.machinery.job import Job
from orthofuse.runs.analysis import analysis_run, bring_up_to_date, run_stage
from orthofuse.runs.session import session, track_run
from orthofuse.stages.fuse import fused_of
from orthofuse.stages.nuisance import analysis_of, typed_of
from orthofuse.stages.pilot import evidence_of
from orthofuse.stages.report import CHECK_FILE, check_key


def check_analysis(job: Job) -> None:
    """After the stage fuse. Its outcome is kept for the stage report, for as long as the analysis stays the same."""
    if job.params.study.estimate:
        raise SettingsError("A check reruns the analysis on rows, and a table of summaries has none.")
    analysis, saved = analysis_of(job), Checkpoints(job.work / "cache" / "check" / check_key(job)).drop_others()
    result = infer(evidence_of(job)["study"], fused_of(job, "study"), analysis.fusion, Background(), analysis.level)
    outcome = run_check(typed_of(job), analysis, result, job.params.check.replicates, job.executor, saved, job.each)
    with building(job.folder("check"), check_key(job)) as out:
        outcome.table.to_parquet(out / CHECK_FILE)


def check(job: Job) -> bool:
    with session(job, "check"):
        bring_up_to_date(job, "fuse")
        check_analysis(job)
        run_stage(job, "report")
        track_run(job, run := analysis_run(job))
    return bool(run.metrics["check_passed"])
