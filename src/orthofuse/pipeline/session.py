"""What surrounds any run: its study's own folders, the lock on them, and its record in MLflow."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from orthofuse.errors import OrthofuseError
from orthofuse.optional import installed, require
from orthofuse.parallel import stoppable
from orthofuse.pipeline.artifacts import MANIFEST, disk_errors, listed, one_at_a_time, read_json, write_json
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.opening import take_whole
from orthofuse.pipeline.params import idle_parameters
from orthofuse.pipeline.schema import Params
from orthofuse.pipeline.tracking import Recorded, Run, record
from orthofuse.pipeline.workspace import warn_of_traps
from orthofuse.terminal import say, warn

MOST_IN_A_TAG = 5000  # letters, which is MLflow's limit
STUDIES = "studies"
MAIN = ""  # the name of the study in params.yaml
UNTRACKED = "This run is not tracked, since MLflow is not installed. To track runs, install the full orthofuse."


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
    if job.params.compute.dask:
        require("distributed")
    if job.params.fuse.solver == "cvxpy":
        require("cvxpy")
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
                if name in ("check", "sweep"):
                    take_whole(job, name)
                yield
        except BaseException as error:  # Prefect cancels a run with an exception of its own
            status = "FAILED" if isinstance(error, Exception) else "KILLED"
            tags = tags_of(job) | {"error": (str(error) or type(error).__name__)[:MOST_IN_A_TAG]}
            failure = Run(f"{name} {status.lower()}", job.settings(), tags=tags, status=status)
            with suppress(OrthofuseError):  # the first error is the one to show
                record(job.params.report.experiment, failure)
            raise


def track_run(job: Job, run: Run) -> Recorded:
    """A command does without MLflow, and its record is then blank. A flow links to the record, so it needs one."""
    if job.driver in ("command", "stage") and not installed("mlflow"):
        say(UNTRACKED)
        return Recorded("", "")
    recorded: Recorded = job.call_tool(record, job.params.report.experiment, run)
    say(f"MLflow run: {recorded.id}")
    return recorded


def in_its_folders(params: Params, name: str | None) -> Params:
    """The usual folders are the main study's. Another may use them while it is alone, unless output.study names it.

    `name` is None for a run outside any workspace's parameters, which writes where it is told to.
    """
    work, reports = (Path(path).expanduser() for path in (params.output.work, params.output.reports))
    if params.output.study is None and (name is None or _takes_the_usual(work, reports, _slug(name), params)):
        return params
    name = _slug(params.output.study or str(name))
    own = {"study": name, "work": str(work / STUDIES / name), "reports": str(reports / STUDIES / name)}
    return params.model_copy(update={"output": params.output.model_copy(update=own)})


def _slug(name: str) -> str:
    return re.sub(r"\W+", "-", name).strip("-") or "-" * bool(name)


def _takes_the_usual(work: Path, reports: Path, name: str, params: Params) -> bool:
    if name != MAIN and (reports / STUDIES / name).is_dir():
        return False
    with one_at_a_time(work / STUDIES):
        record, owners = work / STUDIES / "owners.json", {}
        with suppress(OSError, ValueError):
            owners = read_json(record)
        if (owner := owners.get(str(reports), name)) != name:
            if name != MAIN:
                return False
            with one_at_a_time(work):
                _move_out(reports, reports / STUDIES / owner)
        owners[str(reports)] = name
        if name == MAIN and params.data.source == "sample":  # trying the sample reserves nothing
            del owners[str(reports)]
        write_json(record, owners)
    return True


def _move_out(reports: Path, own: Path) -> None:
    own.mkdir(parents=True, exist_ok=True)
    for name in [*listed(reports), Path(MANIFEST), Path("history")]:
        if (reports / name).exists() and not (own / name).exists():
            (own / name).parent.mkdir(exist_ok=True)
            (reports / name).rename(own / name)
    say(f"There are two studies now, so the reports of {own.name} have moved to {own}.")
