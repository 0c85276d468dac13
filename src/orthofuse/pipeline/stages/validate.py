"""Checks the ingested data against a suite derived from the roles. A failure stops the run."""

import shutil
from pathlib import Path

import pandas as pd

from orthofuse.errors import DataError
from orthofuse.pipeline.artifacts import read_json, write_json
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.recipes import recipe_of
from orthofuse.pipeline.schema import Params
from orthofuse.pipeline.validation import Expectation, Suites, plainly_holds, run_suites
from orthofuse.table.cells import matches
from orthofuse.table.roles import IDS


def _suites(job: Job) -> Suites:
    folder, params = job.folder("ingest"), job.params
    account, frame = read_json(folder / "account.json"), pd.read_parquet(folder / "study.parquet")
    checked = pd.read_parquet(folder / "checked.parquet")
    if (identifier := job.identifier) and not params.report.ids:
        # Failures and Data Docs quote cells, so each id gives way to the first row that holds it.
        first = checked.index.to_series().groupby(checked[identifier], observed=True).transform("first")
        checked[identifier] = ("the id of row " + first.astype("Int64").astype("str")).where(first.notna())
    rows = frame.assign(**checked).rename_axis("data row")
    suites = {
        "rows": (rows, _row_checks(params, rows)),
        "tasks": _tasks(params, frame, account),
        "study": _study(params, account),
    }
    candidates = [name for name, status, _ in account["columns"] if status == "candidate"]
    if candidates and params.study.covariates == "rest":
        suites["columns"] = _columns(params, candidates, account["leaks"])
    return suites


def will_pass(job: Job) -> bool:
    return all(plainly_holds(check, frame) for frame, checks in _suites(job).values() for check in checks)


def validate(job: Job, out: Path) -> None:
    params = job.params
    outcomes = job.call_tool(run_suites, _suites(job), out / "docs")
    kept = job.work / "validation-failed"
    shutil.rmtree(kept, ignore_errors=True)
    if failures := [f"- {outcome['message']}" for outcome in outcomes if not outcome["success"]]:
        shutil.move(out / "docs", kept)
        if job.in_parts:
            failures.append("Rows are counted in a sample that has each column's extremes, so there may be more.")
        lines = [f"{params.data.source} failed validation:", *failures, f"Data Docs: {kept / 'index.html'}"]
        raise DataError("\n".join(lines))
    write_json(out / "validation.json", outcomes)


def _between(
    column: str, failure: str, low: float | None = None, high: float | None = None, **more: bool
) -> Expectation:
    return Expectation(
        "ExpectColumnValuesToBeBetween", failure, {"column": column, "min_value": low, "max_value": high, **more}
    )


def _row_checks(params: Params, rows: pd.DataFrame) -> list[Expectation]:
    study, roles, recipe = params.study, params.roles(rows.columns), recipe_of(params)
    names = list(dict.fromkeys(text for texts in roles.values() for text in texts))
    checks = [
        Expectation("ExpectTableColumnsToMatchSet", "A role has no column", {"column_set": names, "exact_match": False})
    ]
    labels = {*IDS, "time", *(["treatment"] if study.uses_arms else [])}
    for name in (text for role, texts in roles.items() if role not in labels for text in texts):
        if rows[name].dtype == "category":  # an instrument or a mediator
            continue
        checks.append(
            Expectation(
                "ExpectColumnValuesToBeOfType", f"'{name}' must be numbers", {"column": name, "type_": "float64"}
            )
        )
    for name in [*roles.get("outcome", []), *roles.get("treatment", []), *roles.get("instrument", [])]:
        varies = {"column": name, "min_value": 2}
        checks.append(
            Expectation("ExpectColumnUniqueValueCountToBeBetween", f"'{name}' must take 2 or more values", varies)
        )
    if study.weights and not study.estimate:
        checks.append(_between(study.weights, f"Weights in '{study.weights}' cannot be negative", 0))
    if study.std_error:
        checks.append(_between(study.std_error, f"Errors in '{study.std_error}' must be above 0", 0, strict_min=True))
    if identifier := study.id or (study.estimate and study.task) or recipe.identifier:
        failure = f"'{identifier}' must be unique: remove the repeated rows"
        checks.append(Expectation("ExpectColumnValuesToBeUnique", failure, {"column": identifier}))
    for section, limits in recipe.limits().items():
        for name, (low, high) in limits.ranges.items():
            if name in rows:
                failure = f"'{name}' must lie from {low:g} to {high:g}: correct the rows, or widen {section}.ranges"
                checks.append(_between(name, failure, low, high))
    return checks


def _tasks(params: Params, frame: pd.DataFrame, account: dict) -> tuple[pd.DataFrame, list[Expectation]]:
    rows = (
        pd.Series(account["task_rows"]) if "task_rows" in account else frame[params.study.task].value_counts(sort=False)
    )
    tasks = rows.rename_axis("task").to_frame("rows")
    least, key = max((limits.min_rows, section) for section, limits in recipe_of(params).limits().items())
    checks = [_between("rows", f"Each task needs {least} rows: filter small ones out, or lower {key}.min_rows", least)]
    tasks, more = recipe_of(params).task_checks(tasks)
    return tasks, checks + more


def _study(params: Params, account: dict) -> tuple[pd.DataFrame, list[Expectation]]:
    most, key = min((limits.max_missing, section) for section, limits in recipe_of(params).limits().items())
    reasons = "; ".join(f"{reason}: {count:,}" for reason, count in account["dropped"].items())
    share = pd.DataFrame({"unusable": [round(1 - account["rows_kept"] / account["rows_wanted"], 4)]}, ["of all rows"])
    failure = f"Over {most:.0%} of the rows are unusable ({reasons}): mend them, or raise {key}.max_missing"
    return share.rename_axis("share"), [_between("unusable", failure, high=most)]


def _columns(params: Params, candidates: list[str], leaks: dict[str, str]) -> tuple[pd.DataFrame, list[Expectation]]:
    recipe = recipe_of(params)
    rules = [pattern for patterns in recipe.selection().barred.values() for pattern in patterns]
    barred = [name for name in candidates if matches(name, rules) and not matches(name, params.study.allow)]
    found = dict.fromkeys(barred, f"matches {recipe.section}.exclude") | leaks
    table = pd.DataFrame(
        {"leak": [found.get(name, "none") for name in candidates]}, pd.Index(candidates, name="column")
    )
    failure = "A predictor looks like a leak: list it in study.exclude, or in study.allow if it is a real confounder"
    return table, [Expectation("ExpectColumnValuesToBeInSet", failure, {"column": "leak", "value_set": ["none"]})]
