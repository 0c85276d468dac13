"""The analysis: its stages in order, each reused where it can be, and its record."""

import shutil
from importlib import import_module
from pathlib import Path

from joblib import cpu_count

from orthofuse.data.validation import load_great_expectations
from orthofuse.machinery.artifacts import building, is_fresh, listed, read_json
from orthofuse.machinery.job import STAGES, SYNTHETIC, Job
from orthofuse.machinery.locks import disk_errors, one_at_a_time
from orthofuse.machinery.tracking import Run, load_mlflow
from orthofuse.parallel import start_aside
from orthofuse.runs.session import session, tags_of, track_run
from orthofuse.terminal import say

MOST_CLUSTER_METRICS = 50


def run_stage(job: Job, stage: str) -> bool:
    """Builds a stage, unless its files are whole and match the data and parameters. Returns whether it was reused."""
    if stage == "ingest" and job.synthetic:
        say(SYNTHETIC)
    with disk_errors():
        folder, key = job.folder(stage), job.key(stage)
        if stage != "report" and is_fresh(folder, key):
            job.reused.append(stage)
            say(f"{stage}: unchanged, reused from cache")
            return True
        say(f"{stage}: running")
        # Imported only now, since the later stages' libraries take longer to load than a table takes to read.
        module = import_module(f"orthofuse.stages.{stage}")
        with one_at_a_time(job.reports if stage == "report" else job.work):
            with building(folder, key) as out:
                getattr(module, stage)(job, out)
            if stage == "report":
                from orthofuse.machinery import history

                history.keep(folder)
                say(f"Report: {folder / 'report.html'}")
        if stage == "nuisance":
            shutil.rmtree(module.checkpoints(job), ignore_errors=True)
    return False


def analysis_run(job: Job) -> Run:
    """The finished analysis, as one MLflow run."""
    from orthofuse.result import load

    written, result = read_json(job.reports / "metrics.json"), load(job.reports)
    metrics = {key: value for key, value in written.items() if not isinstance(value, str | bool)}
    one_term = result.clusters["term"].nunique() == 1
    for row in result.clusters.head(MOST_CLUSTER_METRICS).to_dict("records"):
        prefix = f"cluster_{row['cluster']}" + ("" if one_term else f"_{row['term'][:80]}".replace("/", "_"))
        metrics |= {f"{prefix}_{key}": row[key] for key in ("estimate", "se", "size")}
    files = [(job.reports / path, path.parent.name or None) for path in listed(job.reports)]
    name = "SYNTHETIC sample" if job.synthetic else Path(job.params.data.source).name
    tags = tags_of(job) | {"verdict": result.verdict}
    return Run(name, job.settings(), metrics, tags, files)


def bring_up_to_date(job: Job, last: str) -> None:
    """Runs a stage, after any before it that are missing, stale or damaged."""
    for stage in STAGES[: STAGES.index(last) + 1]:
        if job.aside and stage == "ingest" and not is_fresh(job.folder("validate"), job.key("validate")):
            start_aside(load_great_expectations)
        if job.aside and stage == "screen":
            start_aside(load_mlflow)
        if stage == last or job.driver != "stage" or not is_fresh(job.folder(stage), job.key(stage)):
            run_stage(job, stage)


def analyse(job: Job, last: str = "report") -> None:
    job.aside = job.driver == "command" and (job.params.compute.workers or cpu_count()) > 1
    with session(job):
        bring_up_to_date(job, last)
        if last == "report":
            track_run(job, analysis_run(job))
