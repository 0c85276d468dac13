"""What surrounds any run: the lock on its folders, and its record in MLflow."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from orthofuse.errors import OrthofuseError
from orthofuse.machinery.idle import idle_parameters
from orthofuse.machinery.job import Job
from orthofuse.machinery.locks import disk_errors, one_at_a_time
from orthofuse.machinery.studies import in_its_folders
from orthofuse.machinery.tracking import Recorded, Run, record
from orthofuse.machinery.workspace import warn_of_traps
from orthofuse.parallel import stoppable
from orthofuse.terminal import say, warn

MOST_IN_A_TAG = 5000  # letters, which is MLflow's limit


def tags_of(job: Job) -> dict[str, str]:
    tags = {"driver": job.driver, "data": "SYNTHETIC" if job.synthetic else job.params.data.source, **job.tags}
    if "source" in vars(job):  # not yet known if the run failed in fetching it
        tags["data.sha256"] = job.source.sha256
    if job.params.output.study:
        tags["study"] = job.params.output.study
    return tags | {"reused_stages": ",".join(job.reused)}


@contextmanager
def session(job: Job, name: str = "analysis") -> Iterator[None]:
    """Holds the job's folders, and records a failure in MLflow."""
    if name != "simulation" and not job.placed:
        with disk_errors():
            job.params, job.placed = in_its_folders(job.params, job.study or job.params.origin), True
    with one_at_a_time(job.work):
        try:
            if job.driver != "stage":  # DVC would repeat them seven times, so there the stage report gives them
                warn_of_traps(job.params.data.source)
            for note in idle_parameters(job.params) if name != "simulation" and job.driver != "stage" else ():
                warn(note)
            with disk_errors(), warnings.catch_warnings(action="ignore"), stoppable():
                yield
        except BaseException as error:  # Prefect cancels a run with an exception of its own
            status = "FAILED" if isinstance(error, Exception) else "KILLED"
            tags = tags_of(job) | {"error": (str(error) or type(error).__name__)[:MOST_IN_A_TAG]}
            failure = Run(f"{name} {status.lower()}", job.settings(), tags=tags, status=status)
            with suppress(OrthofuseError):  # the first error is the one to show
                record(job.params.report.experiment, failure)
            raise


def track_run(job: Job, run: Run) -> Recorded:
    recorded: Recorded = job.call_tool(record, job.params.report.experiment, run)
    say(f"MLflow run: {recorded.id}")
    return recorded
