"""Keeps each run's report, and finds the runs before."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from orthofuse.errors import OrthofuseError
from orthofuse.inference.looks import Finding, Looks, with_look
from orthofuse.pipeline.artifacts import listed
from orthofuse.result import Result, load

# What is estimated. Runs that differ in nothing else look at one effect, whatever their covariates, seed or source.
QUESTION = "model", "task", "outcome", "estimate", "target", "contrast", "standardise"


def keep(reports: Path) -> None:
    aside = reports / "history" / ".partial"
    shutil.rmtree(aside, ignore_errors=True)
    aside.mkdir(parents=True)
    for name in listed(reports):
        if len(name.parts) == 1 and (reports / name).stat().st_size:  # the page holds its own figures
            shutil.copyfile(reports / name, aside / name)
    aside.rename(aside.with_name(datetime.now(UTC).strftime("%Y-%m-%dT%H-%M-%S.%fZ")))


def _earlier(reports: Path, skip: int = 0) -> Iterator[tuple[str, Result]]:
    """The time and the result of each run that can still be opened, from the latest back."""
    for folder in sorted((reports / "history").glob("[0-9]*"), reverse=True)[skip:]:
        with suppress(OrthofuseError):
            yield f"{folder.name[:10]} {folder.name[11:19].replace('-', ':')} UTC", load(folder)


def last(reports: Path, skip: int = 0) -> tuple[str, Result] | None:
    return next(_earlier(reports, skip), None)


def with_looks(reports: Path, result: Result) -> tuple[Result, list[Finding]]:
    """If the table has grown since an earlier run, the result with its looks; and what is found for the first time."""
    if not _is_a_look(result):
        return result, []
    # A result holds the looks before it, unless it is the first, or is of a release that kept none.
    before, unrecorded = None, []
    for time, earlier in _earlier(reports):
        same_tasks = earlier.tasks["task"].isin(result.tasks["task"]).mean() > 0.5
        if _is_a_look(earlier) and same_tasks and _question(earlier) == _question(result):
            if earlier.looks is not None:
                before = Looks(earlier.looks, earlier.details.looks_apart)
                break
            unrecorded.append((earlier, time))
    for earlier, time in reversed(unrecorded):
        before = with_look(before, earlier, time)
    looks = with_look(before, result, f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC")
    if before is None or looks.headline["look"].max() == 1:
        return result, []
    tables, known = {"looks": looks.headline, "looks_apart": looks.apart}, set(before.findings())
    return result.with_tables(tables), [found for found in looks.findings() if found not in known]


def _is_a_look(result: Result) -> bool:
    if result.details.estimates is None or not result.recommended:
        return False
    return bool(result.headline["se"].between(0, float("inf"), "neither").all())


def _question(result: Result) -> list[object]:
    keys = "data.filter", *(f"study.{key}" for key in QUESTION)
    return [result.terms, result.details.subject.synthetic, *(result.settings.get(key) or None for key in keys)]
