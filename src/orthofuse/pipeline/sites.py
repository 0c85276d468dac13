"""The commands of a study whose sites keep their rows: one for each site, and one for the coordinator."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from orthofuse.combining import combined, for_a_site, site_summary
from orthofuse.errors import DataError, SettingsError
from orthofuse.pipeline.analysis import bring_up_to_date
from orthofuse.pipeline.artifacts import disk_errors
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.opening import take_whole
from orthofuse.pipeline.schema import Params
from orthofuse.pipeline.stages.nuisance import ingest_account
from orthofuse.pipeline.stages.screen import specification_of, typed_of
from orthofuse.pipeline.traits import traits_of
from orthofuse.report.page import write_in_place
from orthofuse.runner import conclude
from orthofuse.terminal import say, warn

RULES = "data.filter", "study.categorical", "study.exclude", "screen"  # that choose a site's rows and covariates


def summarise(params: Params, out: Path, name: str | None) -> None:
    """Nothing but the summary is kept, and no run is tracked."""
    if params.study.standardise or params.study.recipe != "table":
        raise SettingsError("Sites need study.recipe 'table', and cannot standardise, since each has its own scale.")
    spec = for_a_site(params.specification(), name)
    with disk_errors(), warnings.catch_warnings(action="ignore"), TemporaryDirectory() as work:
        output, study = (
            params.output.model_copy(update={"work": work}),
            params.study.model_copy(update={"task": spec.task}),
        )
        job = Job(params.model_copy(update={"output": output, "study": study}), site=name)
        take_whole(job, "site's summary")
        try:
            bring_up_to_date(job, "screen")
        except DataError as error:
            raise DataError(re.sub(r"\nData Docs: .*", "", str(error))) from None
        kept, rules = specification_of(job), {key: value for key, value in params.flat(*RULES).items() if value}
        spec = replace(spec, groups=kept.groups)
        summary, account = site_summary(
            spec, typed_of(job), params.report.minimum_count, job.executor, ingest_account(job), rules
        )
    summary.save(out)
    for note in [*account.notes, *[f"Left out: {account.reasons}."] * bool(account.left_out)]:
        (say if note in account.remarks else warn)(note)
    for reason, count in account.dropped.items():
        say(f"Rows dropped, {reason}: {count:,}")
    say(
        f"Summary: {out} ({out.stat().st_size / 1000:.1f} KB). It is all that leaves this site; read it before sending."
    )


def combine(params: Params, files: list[str], out: Path) -> None:
    """Of the parameters, those of fusion and of the report count."""
    words = params.report
    spec, found = combined(files, fusion=params.fusion(), level=words.level, weighting=words.weighting)
    result = conclude(spec, found)
    if words.traits and not words.traits_file:
        raise SettingsError("The sites' rows are not here, so give the traits in report.traits_file.")
    study = params.study.model_copy(update={"task": spec.task})
    if (traits := traits_of(Job(params.model_copy(update={"study": study})))) is not None:
        result = result.explain(traits)
    told: Any = {"given_title": words.title, "outcome_words": words.outcome, "treatment_words": words.treatment}
    result = result.with_tables({"subject": replace(result.details.subject, **told, site_words=words.site)})
    page = write_in_place(result, out)
    say(f"{result.summary()}\n\nReport: {page}")
