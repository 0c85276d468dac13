"""Cross-fits each task's own learners, for the study and for any checks beside it."""

import shutil
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from orthofuse.checkpoints import Checkpoints
from orthofuse.errors import some
from orthofuse.estimator.analysis import Analysis
from orthofuse.estimator.covariates import EMPTY, FREE_TEXT, RARE
from orthofuse.estimator.prepare import Study, split
from orthofuse.estimator.reading import Typed
from orthofuse.estimator.roles import Roles
from orthofuse.estimator.scoring import BATCHES, batches, score_batch, sort_out
from orthofuse.estimator.sharing import Sharing, learn
from orthofuse.machinery.artifacts import read_json, write_json
from orthofuse.machinery.job import Job
from orthofuse.machinery.score_files import dump_predictions, dump_scores, load_predictions, load_scores
from orthofuse.table.roles import left_out_note
from orthofuse.terminal import progress, say

BATCHES_A_CHECK = 8


def checkpoints(job: Job) -> Path:
    return job.work / "cache" / "nuisance"


def typed_of(job: Job, name: str = "study") -> Typed:
    """The rows and the screened covariates, of the study or of one that its recipe sets beside it."""
    study, settings = job.params.study, job.params.nuisance
    frame = pd.read_parquet(job.folder("ingest") / f"{name}.parquet")
    features = pd.read_parquet(job.folder("screen") / "features.parquet")
    kept = features["column"][features["status"] == "kept"].tolist()
    covariates = pd.read_parquet(job.folder("ingest") / "covariates.parquet", columns=kept)
    roles = Roles(
        task=study.task,
        outcome=study.outcome,
        treatment=study.treatment,
        covariates=list(covariates.columns),
        instrument=study.instrument,
        pre_outcome=study.pre_outcome,
        weights=study.weights,
        groups=study.group_columns(frame.columns) or None,
        folds=settings.fold_column,
        time=None if study.long_panel else study.time,
        replicates=read_json(job.folder("ingest") / "account.json")["replicates"],
        replicate_scale=study.replicate_scale,
    ).with_columns_of(job.params.model())
    lost = features[features["reason"].isin([EMPTY, FREE_TEXT, RARE])]
    notes = list(map(left_out_note, lost["column"], lost["reason"])) + _cuts(features)
    periods = pd.read_parquet(job.folder("ingest") / "periods.parquet")
    return Typed(roles, frame, covariates.reindex(frame.index), notes, suspects=periods)


def analysis_of(job: Job) -> Analysis:
    params, model = job.params, job.params.model()
    settings, folds = params.nuisance, 2 if params.nuisance.fold_column else params.nuisance.folds
    learners = settings.learner, settings.learner if getattr(model, "uses_arms", False) else None
    return Analysis(model, *learners, folds, settings.repeats, params.seed, params.fusion(), params.report.level)


def _prepare(job: Job, name: str) -> Study:
    analysis = analysis_of(job)
    return split(typed_of(job, name), analysis.model, analysis.learner, analysis.classifier)


def _cuts(features: pd.DataFrame) -> list[str]:
    """Announces the columns that the limits of the stage screen took away."""
    cut = features[
        features["status"].isin(["cleaned", "screened"]) & ~features["reason"].isin([EMPTY, FREE_TEXT, RARE])
    ]
    return [
        f"{len(columns):,} column(s) are {reason}, and so not adjusted for: {some(columns, 4)}."
        + (" If they could confound, raise screen.keep." if str(reason).startswith("not in") else "")
        for reason, columns in cut.groupby("reason", sort=False)["column"]
    ]


def nuisance(job: Job, out: Path) -> None:
    params, account = job.params, read_json(job.folder("ingest") / "account.json")
    about = {"dropped": account["dropped"], "left_out": account["lost_tasks"], "notes": account["notes"]}
    if params.study.estimate:  # summaries have nothing to fit
        return write_json(out / "study.json", about | {"studies": ["study"]})
    studies = {name: _prepare(job, name) for name in ["study", *account["checks"]]}
    main, settings = studies["study"], params.nuisance
    plan = analysis_of(job).plan(main.arms)
    saved, tasks = _checkpoints(job), {}
    for name, study in studies.items():
        sharing = Sharing(plan, study.tasks)
        lessons = {f"shared-{name}-{k}": lesson for k, lesson in enumerate(sharing.lessons())}
        _resume(job, saved, learn, lessons, dump_predictions, "folds of the shared model")
        tasks[name] = sharing.offered([load_predictions(saved.paths[key]) for key in lessons])
    work = {
        (name, k): batch
        for name in studies
        for k, batch in enumerate(batches(plan, tasks[name], BATCHES if name == "study" else BATCHES_A_CHECK))
    }
    _resume(
        job, saved, score_batch, {f"{name}-{k}": b for (name, k), b in work.items()}, dump_scores, "batches of tasks"
    )
    fitted = []
    for name in studies:
        answers = [answer for of, k in work if of == name for answer in load_scores(saved.paths[f"{name}-{k}"])]
        if name == "study":
            lost = [(task, n, reason) for task, n, reason in [*account["lost_tasks"], *main.emptied]]
            about["left_out"] = sort_out([*answers, *lost], settings.strict)[1]
        if scores := [answer for answer in answers if not isinstance(answer, tuple)]:
            (out / f"{name}.parquet").write_bytes(dump_scores([*scores]))
            fitted.append(name)
    dropped = Counter(account["dropped"]) + Counter(main.dropped)
    about |= {"dropped": dropped, "notes": account["notes"] + main.notes, "terms": main.terms, "studies": fitted}
    about["yardstick"] = None if main.yardstick is None else main.yardstick.to_dict("list")
    write_json(out / "study.json", about)


def _checkpoints(job: Job) -> Checkpoints:
    key = job.key("nuisance")
    for other in checkpoints(job).glob("*"):
        if other.name != key:
            shutil.rmtree(other, ignore_errors=True)
    return Checkpoints(checkpoints(job) / key)


def _resume(
    job: Job,
    saved: Checkpoints,
    function: Callable[[Any], Any],
    work: dict[str, Any],
    dump: Callable[[Any], bytes],
    kind: str,
) -> None:
    todo = [name for name in work if name not in saved.paths]
    if len(todo) < len(work):
        say(f"Resuming: {len(work) - len(todo)} of {len(work)} {kind} are already fitted.")
    with progress(f"Fitting {kind}", len(todo)) as advance:
        for position, answer in job.each(function, [work[name] for name in todo]) if todo else ():
            saved.put(todo[position], dump(answer))
            advance(1)
