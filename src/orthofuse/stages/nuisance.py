"""Cross-fits each task's own learners, for the study and for any checks beside it."""

from collections import Counter
from pathlib import Path

import pandas as pd

from orthofuse.checkpoints import Checkpoints
from orthofuse.errors import some
from orthofuse.estimator.analysis import Analysis
from orthofuse.estimator.covariates import EMPTY, FREE_TEXT, RARE
from orthofuse.estimator.reading import Typed
from orthofuse.estimator.roles import Roles
from orthofuse.estimator.scoring import BATCHES, batches, score_batch, sort_out
from orthofuse.estimator.sharing import Sharing, learn
from orthofuse.machinery.artifacts import read_json, write_json
from orthofuse.machinery.job import Job
from orthofuse.machinery.score_files import dump_predictions, dump_scores, load_predictions, load_scores
from orthofuse.table.roles import left_out_note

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
    lost = features["reason"].isin([EMPTY, FREE_TEXT, RARE])
    notes = list(map(left_out_note, features["column"][lost], features["reason"][lost])) + _cuts(features[~lost])
    periods = pd.read_parquet(job.folder("ingest") / "periods.parquet")
    return Typed(roles, frame, covariates.reindex(frame.index), notes, suspects=periods)


def analysis_of(job: Job) -> Analysis:
    params, model = job.params, job.params.model()
    settings, folds = params.nuisance, 2 if params.nuisance.fold_column else params.nuisance.folds
    learners = settings.learner, settings.learner if getattr(model, "uses_arms", False) else None
    return Analysis(model, *learners, folds, settings.repeats, params.seed, params.fusion(), params.report.level)


def _cuts(features: pd.DataFrame) -> list[str]:
    """Announces the columns that the limits of the stage screen took away."""
    cut = features[features["status"].isin(["cleaned", "screened"])]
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
    analysis = analysis_of(job)
    studies = {name: analysis.split(typed_of(job, name)) for name in ["study", *account["checks"]]}
    main = studies["study"]
    plan = analysis.plan(main.arms)
    saved, tasks = Checkpoints(checkpoints(job) / job.key("nuisance")).drop_others(), {}
    for name, study in studies.items():
        sharing = Sharing(plan, study.tasks)
        lessons = {f"shared-{name}-{k}": lesson for k, lesson in enumerate(sharing.lessons())}
        learnt = saved.complete(job.each, learn, lessons, dump_predictions, "folds of the shared model")
        tasks[name] = sharing.offered([load_predictions(path) for path in learnt])
    work = {
        (name, k): batch
        for name in studies
        for k, batch in enumerate(batches(plan, tasks[name], BATCHES if name == "study" else BATCHES_A_CHECK))
    }
    named = {f"{name}-{k}": batch for (name, k), batch in work.items()}
    paths, fitted = saved.complete(job.each, score_batch, named, dump_scores, "batches of tasks"), []
    for name in studies:
        own = (path for (of, _), path in zip(work, paths, strict=True) if of == name)
        answers = [answer for path in own for answer in load_scores(path)]
        if name == "study":
            lost = [(task, n, reason) for task, n, reason in [*account["lost_tasks"], *main.emptied]]
            about["left_out"] = sort_out([*answers, *lost], params.nuisance.strict)[1]
        if scores := [answer for answer in answers if not isinstance(answer, tuple)]:
            (out / f"{name}.parquet").write_bytes(dump_scores([*scores]))
            fitted.append(name)
    dropped = Counter(account["dropped"]) + Counter(main.dropped)
    about |= {"dropped": dropped, "notes": account["notes"] + main.notes, "terms": main.terms, "studies": fitted}
    about["yardstick"] = None if main.yardstick is None else main.yardstick.to_dict("list")
    write_json(out / "study.json", about)
