"""Gives each of a workspace's studies its own folders, and so its own history and lock."""

import re
from contextlib import suppress
from pathlib import Path

from orthofuse.machinery.artifacts import MANIFEST, listed, read_json, write_json
from orthofuse.machinery.locks import one_at_a_time
from orthofuse.machinery.schema import Params
from orthofuse.terminal import say

STUDIES = "studies"
MAIN = ""  # the name of the study in params.yaml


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
