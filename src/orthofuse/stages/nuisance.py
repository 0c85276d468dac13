"""Learns the nuisances and scores the tasks, for the study and for any checks beside it."""

from collections import Counter
from dataclasses import replace
from itertools import count
from pathlib import Path

import pandas as pd

from orthofuse.arrays import Array
from orthofuse.checkpoints import Checkpoints
from orthofuse.errors import some
from orthofuse.estimator.analysis import Analysis
from orthofuse.estimator.covariates import EMPTY, FREE_TEXT, RARE
from orthofuse.estimator.prepare import Study
from orthofuse.estimator.reading import Typed
from orthofuse.estimator.roles import Roles
from orthofuse.estimator.scoring import ScoredStudy, score_study
from orthofuse.machinery.artifacts import read_json, write_json
from orthofuse.machinery.job import Job
from orthofuse.machinery.score_files import dump_predictions, dump_scores, load_predictions, load_scores
from orthofuse.nuisance.lessons import Lesson, learn
from orthofuse.nuisance.scoring import BATCHES, Batch, Plan, Scored, score_batch
from orthofuse.table.roles import left_out_note

BATCHES_A_CHECK = 8


def checkpoints(job: Job) -> Path:
    return job.work / "cache" / "nuisance"


def typed_of(job: Job, name: str = "study") -> Typed:
    """The rows and the screened covariates, of the study or of one that its recipe sets beside it."""
    study, settings = job.params.study, job.params.nuisance
    asked = job.folder("ingest") / "asked.parquet"  # the study's rows, with those that lack only the outcome
    frame = pd.read_parquet(asked if name == "study" and asked.exists() else asked.with_stem(name))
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
        strata=study.strata,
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
    learns_chances = getattr(model, "uses_arms", False) and getattr(model, "propensity", None) is None
    learners = settings.learner, settings.learner if learns_chances else None
    return Analysis(model, *learners, folds, settings.repeats, params.seed, params.fusion(), params.report.level)


def _cuts(features: pd.DataFrame) -> list[str]:
    """Announces the columns that the limits of the stage screen took away."""
    cut = features[features["status"].isin(["cleaned", "screened"])]
    return [
        f"{len(columns):,} column(s) are {reason}, and so not adjusted for: {some(columns, 4)}."
        + (" If they could confound, raise screen.keep." if str(reason).startswith("not in") else "")
        for reason, columns in cut.groupby("reason", sort=False)["column"]
    ]


def _score(job: Job, saved: Checkpoints, name: str, plan: Plan, study: Study) -> ScoredStudy:
    """Every piece is kept as it is done, under its place in the order of the work."""
    numbers = count()

    def teach(lessons: list[Lesson]) -> list[Array]:
        work = {f"shared-{name}-{next(numbers)}": lesson for lesson in lessons}
        paths = saved.complete(job.each, learn, work, dump_predictions, "folds of the shared model")
        return [load_predictions(path) for path in paths]

    def score(batches: list[Batch]) -> list[Scored]:
        work = {f"{name}-{k}": batch for k, batch in enumerate(batches)}
        return [
            load_scores(path) for path in saved.complete(job.each, score_batch, work, dump_scores, "batches of tasks")
        ]

    return score_study(plan, study, teach, score, BATCHES if name == "study" else BATCHES_A_CHECK)


def nuisance(job: Job, out: Path) -> None:
    params, account = job.params, read_json(job.folder("ingest") / "account.json")
    about = {"dropped": account["dropped"], "left_out": account["lost_tasks"], "notes": account["notes"]}
    if params.study.estimate:  # summaries have nothing to fit
        return write_json(out / "study.json", about | {"studies": ["study"]})
    analysis, fitted = analysis_of(job), []
    saved = Checkpoints(checkpoints(job) / job.key("nuisance")).drop_others()
    main = analysis.split(typed_of(job))
    for name in ["study", *account["checks"]]:
        study = main if name == "study" else analysis.split(typed_of(job, name))
        scored = _score(job, saved, name, analysis.plan(main.arms), study)
        if name == "study":
            scored = replace(scored, left_out=scored.left_out + [tuple(each) for each in account["lost_tasks"]])
            scored.required(params.nuisance.strict)
            about |= {"left_out": scored.left_out, "notes": account["notes"] + main.notes + scored.notes}
        if scored.scores is not None:
            (out / f"{name}.parquet").write_bytes(dump_scores((scored.scores, [])))
            fitted.append(name)
    main.dropped.pop(f"missing {params.study.outcome}", None)  # ingest has counted those
    about |= {"dropped": Counter(account["dropped"]) + Counter(main.dropped), "terms": main.terms, "studies": fitted}
    about["yardstick"] = None if main.yardstick is None else main.yardstick.to_dict("list")
    write_json(out / "study.json", about)
