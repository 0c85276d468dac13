"""The analysis: its stages in order, each reused where it can be, and its record."""

import shutil
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from joblib import cpu_count

from orthofuse.errors import DataError, QuotesIds
from orthofuse.optional import installed
from orthofuse.parallel import start_aside
from orthofuse.pipeline.artifacts import building, disk_errors, is_fresh, listed, one_at_a_time, read_json
from orthofuse.pipeline.job import STAGES, SYNTHETIC, Job
from orthofuse.pipeline.params import idle_parameters
from orthofuse.pipeline.session import MOST_IN_A_TAG, session, tags_of, track_run
from orthofuse.pipeline.snapshots import record_inputs
from orthofuse.pipeline.tracking import Run, load_mlflow, numbers_in
from orthofuse.pipeline.validation import load_great_expectations
from orthofuse.pipeline.workspace import fill_declared_outputs, warn_of_traps
from orthofuse.terminal import LOG, say, warn

MOST_CLUSTER_METRICS = 50
LARGE_SOURCE = 100_000_000  # bytes


def run_stage(job: Job, stage: str) -> bool:
    """Builds a stage, unless its files are whole and match the data and parameters. Returns whether it was reused."""
    if stage == "ingest" and job.synthetic:
        say(SYNTHETIC)
    with disk_errors():
        folder, key = job.folder(stage), job.key(stage)
        if stage == "ingest":
            record_inputs(job.params, job.work, job.source)
        if stage != "report" and is_fresh(folder, key):
            job.reused.append(stage)
            say(f"{stage}: unchanged, reused from cache")
            return True
        say(f"{stage}: running")
        # Imported only now, since the later stages' libraries take longer to load than a table takes to read.
        module = import_module(f"orthofuse.pipeline.stages.{stage}")
        with one_at_a_time(job.reports if stage == "report" else job.work):
            with building(folder, key) as out:
                try:
                    getattr(module, stage)(job, out)
                except QuotesIds as error:
                    raise DataError(error.args[0 if job.params.report.ids else 1]) from None
                if stage == "report":
                    fill_declared_outputs(folder, out)
            if stage == "report":
                from orthofuse.pipeline import history

                history.keep(folder)
                say(f"Report: {folder / 'report.html'}")
        for cache in module.checkpoints(job) if stage == "nuisance" else ():
            shutil.rmtree(cache, ignore_errors=True)
    return False


def analysis_run(job: Job) -> Run:
    """The finished analysis, as one MLflow run."""
    from orthofuse.pipeline import history
    from orthofuse.result import load

    written, result = read_json(job.reports / "metrics.json"), load(job.reports)
    metrics = numbers_in(written)
    one_term = result.clusters["term"].nunique() == 1
    for row in result.clusters.head(MOST_CLUSTER_METRICS).to_dict("records"):
        prefix = f"cluster_{row['cluster']}" + ("" if one_term else f"_{row['term'][:80]}".replace("/", "_"))
        metrics |= {f"{prefix}_{key}": row[key] for key in ("estimate", "se", "size")}
    paths = [path for path in listed(job.reports) if (job.reports / path).stat().st_size]
    files = [(job.reports / path, "/".join(path.parts[:-1]) or None) for path in paths]
    name = "SYNTHETIC sample" if job.synthetic else Path(job.params.data.source).name
    tags = tags_of(job) | {"verdict": result.verdict, "mlflow.note.content": result.explanation}
    if previous := history.last(job.reports, skip=1):
        tags["previous_verdict"] = previous[1].verdict
    if result.looks is not None:
        tags |= {"looks": str(written["looks"]), "news": " ".join(written["news"])[:MOST_IN_A_TAG]}
    for note in result.notes:  # the terminal has had them, within the summary
        LOG.warning(note)
    return Run(name, job.settings(), metrics, tags, files)


def _run_stages(job: Job, stages: Sequence[str]) -> None:
    for stage in stages:
        if stage == stages[-1] or job.driver != "stage" or not is_fresh(job.folder(stage), job.key(stage)):
            run_stage(job, stage)


def bring_up_to_date(job: Job, last: str) -> None:
    """Runs a stage, after any before it that are missing, stale or damaged."""
    _run_stages(job, STAGES[: STAGES.index(last) + 1])


def _report_first(job: Job) -> None:
    """Great Expectations takes longer to load than a small study takes to fit.

    So where the data plainly meets every expectation, the suite runs after the report, and can still fail the run.
    """
    from orthofuse.pipeline.stages.validate import will_pass

    checked = is_fresh(job.folder("validate"), job.key("validate"))
    if job.aside:
        for load in [load_mlflow] if checked else [load_great_expectations, load_mlflow]:
            start_aside(load)
    run_stage(job, "ingest")
    later = STAGES[STAGES.index("validate") + 1 :]
    _run_stages(job, [*later, "validate"] if not checked and will_pass(job) else ["validate", *later])


def analyse(job: Job, last: str = "report") -> None:
    slow_to_load = job.driver == "command" and installed("great_expectations")
    with session(job):
        # With a large table, the time to load them counts for nothing, and a worker's memory for much.
        small = job.source.files is None or sum(size for _, size, _ in job.source.files.stamps) < LARGE_SOURCE
        job.aside = slow_to_load and small and (job.params.compute.workers or cpu_count()) > 1
        if slow_to_load and last == "report":
            _report_first(job)
        else:
            bring_up_to_date(job, last)
        if last == "report":
            if job.driver == "stage":
                warn_of_traps(job.params.data.source)
                for note in idle_parameters(job.params):
                    warn(note)
            track_run(job, analysis_run(job))
