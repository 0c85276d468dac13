"""Sites that keep their rows: what each works out alone, and the study that their files make together."""

import glob
import json
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from orthofuse import site_file
from orthofuse.errors import DataError, OrthofuseError, SettingsError, some
from orthofuse.files import write_whole
from orthofuse.large import needs_all_rows
from orthofuse.models.catalogue import MODELS
from orthofuse.nuisance.learners import is_default
from orthofuse.nuisance.scores import EVENTS
from orthofuse.nuisance.task import TaskData
from orthofuse.runner import Summarised, on, summarised
from orthofuse.specification import Specification
from orthofuse.study.admission import Account
from orthofuse.study.tasks import split
from orthofuse.summaries.summary import Summaries
from orthofuse.table.cells import as_text
from orthofuse.table.ids import key_of
from orthofuse.table.roles import WHOLE_TABLE, as_list
from orthofuse.table.rows import TypedRows

MINIMUM_COUNT = 10
SITE = "site"  # the task's column, where sites only have a name
SAME = ["task", "outcome", "covariates", "weights", "pre_outcome", "folds", "repeats", "seed", "learner", "classifier"]
LISTS = "treatment", "instrument", "groups", "nest"


@dataclass(frozen=True, eq=False, repr=False)
class SiteSummary:
    """What a site sends. Print it to read all that its file will hold."""

    _content: dict[str, Any]

    def __repr__(self) -> str:
        return site_file.text_of(self._content)

    def save(self, file: str | PathLike[str]) -> None:
        """Writes it as JSON, whole or not at all, for `orthofuse.combine`."""
        try:
            write_whole(Path(file).expanduser(), f"{self}\n")
        except OSError as error:
            raise OrthofuseError(f"Cannot write {file}: {error.strerror}. Choose another file.") from error


def for_a_site(spec: Specification, name: Any) -> Specification:
    """With learners that keep to a task's own rows. Refuses what needs other sites'."""
    model = spec.model
    if spec.outcome is None:
        raise SettingsError("A site's summary is made from rows. For estimates and errors, use fuse.")
    if spec.task in (None, WHOLE_TABLE):
        if name is None:
            raise SettingsError("Give the site's name, or a task column that holds it.")
        spec = replace(spec, task=SITE)
    cause = needs_all_rows(spec)
    if model.words.ratio:
        cause = "A ratio is expanded about a start that all tasks give, so it needs all rows together"
    if not cause and not (model.about and type(model) is model.about.kind):
        cause = "A model of your own needs all rows together"
    if cause:
        raise SettingsError(f"{cause}, so sites cannot summarise it apart. Leave it out, or pool the rows.")
    learns_chances = model.uses_arms and not model.known_propensity
    learner = "own" if is_default(spec.learner) else spec.learner
    classifier = ("own" if is_default(spec.classifier) else spec.classifier) if learns_chances else None
    return replace(spec, learner=learner, classifier=classifier)


def site_summary(
    spec: Specification, typed: TypedRows, least: int, executor: Any, before: Account | None, rules: dict[str, Any]
) -> tuple[SiteSummary, Account]:
    """`before` is the account of any stage ingest, and `rules` are those by which it chose rows and columns."""
    if not isinstance(least, int | np.integer) or least < 1:
        raise SettingsError(f"minimum_count must be a whole number, 1 or more, not {least!r}.")
    found = summarised(spec, typed, on(executor))
    account = found.account.after(before, spec.outcome) if before else found.account
    account.require(found.summaries is not None, spec.strict)
    assert isinstance(whole := found.summaries, Summaries)
    if whole.fit.by_group:
        raise DataError(f"Groups of '{spec.linked_by[0]}' recur in this site's tasks. Summarise each apart.")
    tasks = [task.rows for task in split(typed, spec.model, spec.learner, spec.classifier).tasks]
    if small := [rows.name for rows in tasks if rows.name in whole.names and _smallest_cell(rows) < least]:
        raise DataError(
            f"Task {some(small)} has fewer than {least} rows in all, in an arm, or with one value of a yes-or-no "
            "outcome, and a summary could reveal that count. Agree on a lower minimum_count, or tell the coordinator: "
            "leaving out the sites that have few events biases a study."
        )
    given = spec.arguments()
    options = {item.name: getattr(spec.model, item.name) for item in fields(given["model"]) if item.compare}
    described = {key: given[key] for key in SAME} | {key: as_list(given[key]) for key in LISTS}
    described |= {"model": given["model"].about.name, "model_options": options, "rules": rules}
    used = list(map(str, typed.covariates))
    return SiteSummary(site_file.content_of(replace(found, account=account), described, used, int(least))), account


def _smallest_cell(rows: TaskData) -> int:
    """Of the rows that there are, by every role that has two values or is an arm."""
    roles = [rows.outcome, *rows.treatment.T, rows.pre_outcome, *([] if rows.instrument is None else rows.instrument.T)]
    ways = [each for each in roles if each is not None and len(np.unique(each)) <= 2]
    return int(np.unique(np.column_stack([np.zeros(len(rows.outcome)), *ways]), axis=0, return_counts=True)[1].min())


def combined(files: Any, **shown: Any) -> tuple[Specification, Summarised]:
    """`shown` are the arguments that bear only on fusion and inference."""
    contents = _contents(files)
    try:
        _require_one_study(contents)
        wanted = next(iter(contents.values()))["specification"]
        model = MODELS[wanted["model"]].kind(**wanted["model_options"])
        arguments: Any = {key: wanted[key] for key in SAME} | {key: wanted[key] or None for key in LISTS}
        spec = Specification(**arguments, model=model, **shown)
        if len({isinstance(name, str) for each in contents.values() for name in each["tasks"]}) > 1:
            contents = {file: _named_by_text(content) for file, content in contents.items()}
        parts = [site_file.summarised_from(content, model) for content in contents.values()]
    except (KeyError, TypeError, IndexError) as error:  # their checksums hold, so another version wrote them
        raise DataError(f"This orthofuse cannot read {some(contents, 3)} ({error}). Upgrade it.") from None
    found = Summarised.joined(parts)
    return spec, replace(found, account=_noted(found.account, contents))


def _contents(files: Any) -> dict[str, dict[str, Any]]:
    """By the name of each file. A folder or a pattern stands for its files."""
    found: dict[str, dict[str, Any]] = {}
    for k, given in enumerate(files if isinstance(files, Iterable) and not isinstance(files, str) else [files]):
        if isinstance(given, SiteSummary):
            found[f"summary {k + 1}"] = json.loads(str(given))
            continue
        if not isinstance(given, str | PathLike):
            raise SettingsError(f"combine takes the files that sites sent, not a {type(given).__name__}.")
        path = Path(given).expanduser()
        pattern = str(Path(glob.escape(str(path))) / "*.json" if path.is_dir() else path)
        if not (paths := [path] if path.is_file() else sorted(map(Path, glob.glob(pattern)))):
            raise DataError(f"There is no file {pattern}. Give the files that orthofuse summarise wrote.")
        for path in paths:
            if str(path) in found:
                raise DataError(f"{path} is given twice. Give each site's file once.")
            found[str(path)] = site_file.read(path)
    if not found:
        raise DataError("There are no files to combine.")
    return found


def _require_one_study(contents: dict[str, dict[str, Any]]) -> None:
    def flat(content: dict[str, Any]) -> dict[str, Any]:
        own = dict(content["specification"])
        more = own.pop("model_options") | own.pop("rules")
        return own | more

    texts = [json.dumps(content["specification"], sort_keys=True) for content in contents.values()]
    usual, seen = list(contents)[texts.index(max(texts, key=texts.count))], dict[str, str]()
    for file, content in contents.items():
        own, wanted = flat(content), flat(contents[usual])
        if differing := [key for key in wanted | own if own.get(key) != wanted.get(key)]:
            key = differing[0]
            raise DataError(
                f"{file} has another specification than {usual}: {key} is {own.get(key)!r}, and not "
                f"{wanted.get(key)!r}. Ask that site to run again with the same parameters."
            )
        fit = content["summaries"]["fits"]["fit"]
        for name, *numbers in zip(content["tasks"], fit["estimate"], fit["variance"], fit["hessian"], strict=True):
            marks = {key_of(name): f"both hold task {name}"}
            # Mere counts of events may be alike by chance.
            if content["covariates_used"] or EVENTS not in content["summaries"]["diagnostics"]:
                marks[str(numbers)] = "hold the same rows"
            for key, how in marks.items():
                if seen.setdefault(key, file) != file:
                    raise DataError(f"{seen[key]} and {file} {how}: a site was sent twice. Keep one of them.")


def _named_by_text(content: dict[str, Any]) -> dict[str, Any]:
    rows = {key: content[key] and [[as_text(name), *rest] for name, *rest in content[key]] for key in site_file.NAMED}
    return content | rows | {"tasks": list(map(as_text, content["tasks"]))}


def _noted(account: Account, contents: dict[str, dict[str, Any]]) -> Account:
    def sites(marked: Iterable[Any]) -> str:
        return some(content["tasks"][0] for content, mark in zip(contents.values(), marked, strict=True) if mark)

    every, notes = list(contents.values()), []
    remarks = [f"This was combined from {len(every):,} sites' summaries. Each learnt its nuisances from its own rows."]
    if names := sites(each["warnings_at_the_site"] for each in every):
        notes.append(
            f"The analysis gave warnings at site {names}. They may quote rows, and stayed there: ask for them."
        )
    if names := sites(None in each["rows_dropped"].values() for each in every):
        notes.append(f"Site {names} dropped a few more rows than are counted here, since small counts are withheld.")
    used = {name for each in every for name in each["covariates_used"]}
    if names := sites(used - set(each["covariates_used"]) for each in every):
        lacking = sorted(used - set.intersection(*(set(each["covariates_used"]) for each in every)))
        notes.append(f"Site {names} did not adjust for all that others did, such as {some(lacking, 4)}.")
    if any(each["event_sums"] is not None for each in every):
        remarks.append("The event study leaves out a site's periods in which few were treated, and lists no cohorts.")
    return replace(account.noting(remarks, notes), remarks=remarks)
