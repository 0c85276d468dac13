"""Inference, tables, figures and the HTML page."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from orthofuse import __version__
from orthofuse.arrays import renumber
from orthofuse.fusion.penalties import fixed
from orthofuse.fusion.settings import Fusion
from orthofuse.inference.fusing import pooled, solve
from orthofuse.inference.pilots import Pilots
from orthofuse.inference.verdict import adjusted_rand
from orthofuse.pipeline import history
from orthofuse.pipeline.artifacts import fingerprint, is_fresh, read_json
from orthofuse.pipeline.job import SYNTHETIC, Job
from orthofuse.pipeline.opening import conventions_of, open_large
from orthofuse.pipeline.params import idle_parameters, load_params
from orthofuse.pipeline.stages.fuse import fused_of
from orthofuse.pipeline.stages.nuisance import account_of, nests_in, studies_of
from orthofuse.pipeline.stages.pilot import pilots_of
from orthofuse.pipeline.stages.screen import features_of, specification_of
from orthofuse.pipeline.traits import traits_of
from orthofuse.report.changes import compare
from orthofuse.report.figures.fonts import font_notes
from orthofuse.report.page import Page, write_report
from orthofuse.result import Result
from orthofuse.runner import answer
from orthofuse.table.table import Table
from orthofuse.terminal import say

CHECK_FILE = "table.parquet"


def check_key(job: Job) -> str:
    """Stands for the analysis that a check was made of."""
    return fingerprint(job.key("fuse"), job.params.report.level)


def report(job: Job, out: Path) -> None:
    params, spec, features = job.params, specification_of(job), features_of(job)
    pilots = {name: pilots_of(job, name) for name in studies_of(job)}
    fonts = font_notes([*pilots["study"].names, *pilots["study"].terms, params.study.outcome])
    idle = [note for note in idle_parameters(params) if note.startswith("Parameter fuse.")]
    account = account_of(job).noting([SYNTHETIC] * job.synthetic, idle + fonts)
    ids, nests = _ids(job, pilots["study"]), nests_in(job)
    results = {
        name: _as_in_the_parameters(job, answer(spec, each, fused_of(job, name), account, ids, nests))
        for name, each in pilots.items()
    }
    if (traits := traits_of(job)) is not None:
        results["study"] = results["study"].explain(traits)
    if is_fresh(job.folder("check"), check_key(job)):
        results["study"] = replace(results["study"], check=pd.read_parquet(job.folder("check") / CHECK_FILE))
    result, findings = history.with_looks(job.reports, results["study"])
    together = {name: _all_together(tasks) for name, tasks in pilots.items()}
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


def _ids(job: Job, pilots: Pilots) -> pd.Series | None:
    """Each row's id, where the study has a column of them and the report may show it."""
    name = job.params.report.ids and job.identifier
    if name and pilots.summaries and (large := open_large(job)):  # it is enough to read those that may be shown
        rows = {row for each in pilots.summaries.influential for row in each.rows[each.fragile[each.task]].tolist()}
        table = Table(large.outline.cells(large.rows_at(rows, columns := large.sources([name]))), conventions_of(job))
        return table.ids(columns[0])
    return pd.read_parquet(job.folder("ingest") / "checked.parquet", columns=[name])[name] if name else None


def _all_together(pilots: Pilots) -> tuple[float, float]:
    """The first term's estimate and standard error with every task pooled, rows counting equally."""
    fusion = Fusion("paper", scale="sum")
    fused = solve(pilots, fixed(float("inf")), fusion)
    return float(fused.theta[0, 0]), float(pooled(pilots, fused, fusion)["se"][0, 0])


def _as_in_the_parameters(job: Job, result: Result) -> Result:
    """With their settings and their words."""
    study, words, subject = job.params.study, job.params.report, result.details.subject
    outcome, treatment = job.recipe.plain_words(load_params())
    subject = replace(
        subject,
        outcome=study.estimate or subject.outcome,
        standardised=study.standardise,
        given_title=words.title,
        outcome_words=words.outcome or outcome,
        treatment_words=words.treatment or treatment,
        site_words=words.site,
        synthetic=job.synthetic,
    )
    used = {key: result.settings[key] for key in (*job.params.fusion().describe(), "level")}
    settings = {"version": __version__, "data hash": job.source.sha256, **job.settings(), **used}
    return replace(result, settings=settings).with_tables({"subject": subject})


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
