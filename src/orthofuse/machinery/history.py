"""Keeps each run's report, and finds the one before."""

import shutil
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from orthofuse.errors import OrthofuseError
from orthofuse.machinery.artifacts import listed
from orthofuse.result import Result, load


def keep(reports: Path) -> None:
    aside = reports / "history" / ".partial"
    shutil.rmtree(aside, ignore_errors=True)
    aside.mkdir(parents=True)
    for name in listed(reports):
        if len(name.parts) == 1 and (reports / name).stat().st_size:  # the page holds its own figures
            shutil.copyfile(reports / name, aside / name)
    aside.rename(aside.with_name(datetime.now(UTC).strftime("%Y-%m-%dT%H-%M-%S.%fZ")))


def last(reports: Path, skip: int = 0) -> tuple[str, Result] | None:
    """The time and the result of the latest run that can still be opened, after passing over `skip` runs."""
    for folder in sorted((reports / "history").glob("[0-9]*"), reverse=True)[skip:]:
        with suppress(OrthofuseError):
            return f"{folder.name[:10]} {folder.name[11:19].replace('-', ':')} UTC", load(folder)
    return None
