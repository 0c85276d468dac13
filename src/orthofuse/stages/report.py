"""Inference, tables, figures and the HTML page."""

from pathlib import Path
from typing import Any

import pandas as pd

from orthofuse import __version__
from orthofuse.arrays import renumber
from orthofuse.checking.check import with_check
from orthofuse.estimator.evidence import Evidence
from orthofuse.estimator.fusing import solve
from orthofuse.estimator.infer import Background, infer, pooled
from orthofuse.figures.fonts import font_notes
from orthofuse.fusion.penalties import fixed
from orthofuse.fusion.settings import KNOBS, Fusion
from orthofuse.inference.verdict import adjusted_rand
from orthofuse.machinery import history
from orthofuse.machinery.artifacts import fingerprint, is_fresh, read_json
from orthofuse.machinery.job import SYNTHETIC, Job
from orthofuse.machinery.params import load_params
from orthofuse.machinery.schema import Params
from orthofuse.machinery.traits import traits_of
from orthofuse.report.changes import compare
from orthofuse.report.page import Page, write_report
from orthofuse.report.wording import Wording
from orthofuse.result import Result
from orthofuse.stages.fuse import fused_of
from orthofuse.stages.pilot import evidence_of
from orthofuse.terminal import say

CHECK_FILE = "table.parquet"


def check_key(job: Job) -> str:
    """Stands for the analysis that a check was made of."""
    return fingerprint(job.key("fuse"), job.params.report.level)


def report(job: Job, out: Path) -> None:
    params, fusion, about = job.params, job.params.fusion(), read_json(job.folder("nuisance") / "study.json")
    settings = {"version": __version__, "data hash": job.source.sha256, **job.settings()}
    notes = [SYNTHETIC] * job.synthetic + about["notes"] + _idle_settings(params)
    left_out = [(task, n, reason) for task, n, reason in about["left_out"]]
    evidence = evidence_of(job)
    notes += font_notes([*evidence["study"].names, *evidence["study"].terms, params.study.outcome])
    yardstick = pd.DataFrame(about["yardstick"]) if about.get("yardstick") else None
    background = Background(about["dropped"], left_out, notes, settings, _wording(job).stored(), yardstick, _ids(job))
    shown = params.report.level, params.report.weighting
    results = {name: infer(tasks, fused_of(job, name), fusion, background, *shown) for name, tasks in evidence.items()}
    if (traits := traits_of(job)) is not None:
        results["study"] = results["study"].explain(traits)
    if is_fresh(job.folder("check"), check_key(job)):
        results["study"] = with_check(results["study"], pd.read_parquet(job.folder("check") / CHECK_FILE))
    result, findings = history.with_looks(job.reports, results["study"])
    features = pd.read_parquet(job.folder("screen") / "features.parquet")
    together = {name: _all_together(tasks) for name, tasks in evidence.items()}
    previous = history.last(job.reports)
    page = Page(
        result=result,
        source=f"{Path(params.data.source).name}",
        features=features,
        rows_read=read_json(job.folder("ingest") / "account.json")["rows_read"],
        changes=previous and compare(*previous, result),
        findings=findings,
        addendum=job.recipe.addendum(results),
        metrics=_metrics(job, result, features, together),
    )
    write_report(page, out)
    say("\n".join(["", result.summary(), "", *page.closing_lines()]))


def _ids(job: Job) -> pd.Series | None:
    """Each row's id, where the study has a column of them and the report may show it."""
    name = job.params.report.ids and job.identifier
    return pd.read_parquet(job.folder("ingest") / "checked.parquet", columns=[name])[name] if name else None


def _all_together(evidence: Evidence) -> tuple[float, float]:
    """The first term's estimate and standard error with every task pooled, rows counting equally."""
    fusion = Fusion("paper", scale="sum")
    fused = solve(evidence, fixed(float("inf")), fusion)
    return float(fused.theta[0, 0]), float(pooled(evidence, fused, fusion)["se"][0, 0])


def _idle_settings(params: Params) -> list[str]:
    usual = load_params().fuse
    idle = [key for key in KNOBS if getattr(params.fuse, key) != getattr(usual, key)]
    if idle and params.fuse.rule != "paper":
        return [f"fuse.{idle[0]} has no effect under the rule '{params.fuse.rule}'. To use it, set fuse.rule to paper."]
    return []


def _wording(job: Job) -> Wording:
    study, words = job.params.study, job.params.report
    outcome, treatment = job.recipe.plain_words(load_params())
    return Wording(
        model="summaries" if study.estimate else job.params.model(),
        outcome=study.estimate or study.outcome or "",
        treatments=study.treatment,
        task=study.task,
        standardised=study.standardise,
        given_title=words.title,
        outcome_words=words.outcome or outcome,
        treatment_words=words.treatment or treatment,
        site_words=words.site,
        synthetic=job.synthetic,
    )


def _metrics(
    job: Job, result: Result, features: pd.DataFrame, together: dict[str, tuple[float, float]]
) -> dict[str, Any]:
    """Those beyond the result's own."""
    tasks = result.tasks.drop_duplicates("task")
    metrics = {
        "synthetic": job.synthetic,
        "data_sha256": job.source.sha256,
        "predictors": int((features["status"] == "kept").sum()),
        "pooled_se": together["study"][1],
    }
    metrics |= {f"pooled_{'estimate' if name == 'study' else name}": value for name, (value, _) in together.items()}
    if job.synthetic and (truth := tasks["task"].map(job.source.planted)).notna().all():
        metrics["ari_with_planted"] = adjusted_rand(renumber(truth.to_numpy()), tasks["cluster"].to_numpy())
    return metrics
