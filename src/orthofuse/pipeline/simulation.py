"""Runs the Monte Carlo study, resuming from any replicates already done."""

from functools import partial
from pathlib import Path

import pandas as pd

from orthofuse.checkpoints import Checkpoints
from orthofuse.errors import SettingsError
from orthofuse.pipeline.artifacts import building, fingerprint, listed
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.session import session, track_run
from orthofuse.pipeline.tracking import Run
from orthofuse.report.figures.simulation import study_figures
from orthofuse.report.figures.style import save
from orthofuse.simulation.replicate import METRICS, Replicate, averaged, best_settings, run_replicate, score_replicates
from orthofuse.terminal import say

QUICK = ("simulation.replicates=2", "simulation.deltas=[0.3333333333333333, 1.0]", "simulation.models=[plm, ate, did]")


def replicate_folder(job: Job) -> Path:
    """Adding replicates, models or protocols keeps those already run."""
    study = job.params.simulation
    return job.work / "cache" / "simulation" / fingerprint(study.seed, study.deltas, study.size, study.spread)


def run_replicates(job: Job) -> list[Path]:
    study, saved = job.params.simulation, Checkpoints(replicate_folder(job))
    work = {
        f"{protocol}-{model}-{k}": Replicate(
            protocol, model, k, tuple(study.deltas), study.seed, study.size, study.spread
        )
        for k in range(study.replicates)
        for protocol in study.protocols
        for model in study.models
        if (protocol, model) != ("default", "did_low_noise")
    }
    if not work:
        raise SettingsError("did_low_noise runs under the protocol paper only. Add it to simulation.protocols.")
    say("SYNTHETIC study: every data set is generated.")
    return saved.complete(job.each, run_replicate, work, partial(pd.DataFrame.to_parquet, index=False), "pieces")


def write_study(job: Job, paths: list[Path]) -> Run:
    rows = pd.concat(map(pd.read_parquet, paths), ignore_index=True)
    scores, folder = score_replicates(rows), job.reports / "simulation"
    best = best_settings(scores)
    scores = scores.merge(best)
    summary = averaged(scores)
    with building(folder, replicate_folder(job).name) as out:
        summary.to_csv(out / "summary.csv", index=False, float_format="%.6g")
        scores.to_parquet(out / "replicates.parquet")
        for name, figure in study_figures(rows.merge(best), scores):
            save(figure, out / name, ("png", "pdf"))
    ours = summary[summary["estimator"].isin(["per_task", "adaptive", "oracle"])]
    say(
        ours[["protocol", "model", "delta", "estimator", *METRICS[:4]]].to_string(
            index=False, float_format="{:.3f}".format
        )
    )
    say(f"Every estimator, and the figures: {folder}")
    metrics = {
        f"{row['protocol']}/{row['model']}/delta_{row['delta']:.3g}/{row['estimator']}/{key}": row[key]
        for row in ours.to_dict("records")
        for key in METRICS[:4]
    }
    files = [(folder / path, None) for path in listed(folder)]
    tags = {"driver": job.driver, "data": "SYNTHETIC", **job.tags}
    return Run("SYNTHETIC simulation", job.params.flat("simulation"), metrics, tags, files)


def simulate(job: Job) -> None:
    with session(job, "simulation"):
        track_run(job, write_study(job, run_replicates(job)))
