"""Runs checks as a Great Expectations suite, with Data Docs; or by pandas alone, where that is not installed."""

import logging
import re
import warnings
from dataclasses import dataclass, field
from html import escape
from importlib import import_module
from math import inf
from pathlib import Path
from typing import Any

import pandas as pd

from orthofuse.errors import some
from orthofuse.files import write_whole
from orthofuse.optional import installed, lacking
from orthofuse.terminal import quiet_tools


@dataclass(frozen=True)
class Expectation:
    """`expectation` names a Great Expectations class. `failure` says what is wrong, and what to do, if it fails."""

    expectation: str
    failure: str
    arguments: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Observation:
    """`found` describes the table in a way that would explain a failure."""

    holds: bool
    found: str


Suites = dict[str, tuple[pd.DataFrame, list[Expectation]]]
EXAMPLES = 4  # rows quoted in a failure
NOT_NUMBERS = Observation(False, "found values that are not numbers")


def plainly_holds(check: Expectation, frame: pd.DataFrame) -> bool:
    """Foretells a pass without loading Great Expectations. False also stands for any expectation not known here."""
    observation = _observe(check, frame)
    return observation is not None and observation.holds


def _observe(check: Expectation, frame: pd.DataFrame) -> Observation | None:
    """What Great Expectations would find, or None for an expectation or an argument that is not known here."""
    given = dict(check.arguments)
    values = frame[given.pop("column")].dropna() if "column" in given else None
    match check.expectation, given:
        case "ExpectTableColumnsToMatchSet", {"column_set": names, "exact_match": False, **rest}:
            observation = Observation(set(names) <= set(frame.columns), f"found {list(frame.columns)}")
        case "ExpectColumnValuesToBeOfType", {"type_": kind, **rest} if values is not None:
            observation = Observation(bool(values.dtype == kind), f"found {values.dtype.type.__name__}")
        case "ExpectColumnUniqueValueCountToBeBetween", {"min_value": low, **rest} if values is not None:
            observation = Observation((count := values.nunique()) >= low, f"found {count}")
        case "ExpectColumnValuesToBeUnique", {**rest} if values is not None:
            observation = _none_of(values[values.duplicated(keep=False)])
        case "ExpectColumnValuesToBeInSet", {"value_set": known, **rest} if values is not None:
            observation = _none_of(values[~values.isin(known)])
        case "ExpectColumnValuesToBeBetween", {"min_value": low, "max_value": high, **rest} if values is not None:
            ends = "right" if rest.pop("strict_min", False) else "both"
            limits = -inf if low is None else low, inf if high is None else high
            numeric = values.dtype.kind in "iuf"
            observation = _none_of(values[~values.between(*limits, ends)]) if numeric else NOT_NUMBERS
        case _:
            return None
    return None if rest else observation


def _none_of(unexpected: pd.Series) -> Observation:
    return Observation(unexpected.empty, _quoting(len(unexpected), unexpected.head(EXAMPLES)))


def _quoting(count: int, examples: pd.Series) -> str:
    return f"{count:,} found, such as {some(f'{examples.index.name} {row}: {cell}' for row, cell in examples.items())}"


def load_great_expectations() -> None:
    quiet_tools()
    logging.getLogger("great_expectations").setLevel(logging.CRITICAL)
    with warnings.catch_warnings(action="ignore"):
        import_module("great_expectations")


def run_suites(suites: Suites, docs: Path) -> list[dict[str, Any]]:
    """One outcome for each check. A frame's index names its rows in the examples of a failure."""
    return (_run_in_great_expectations if installed("great_expectations") else _run_in_pandas)(suites, docs)


def _run_in_pandas(suites: Suites, docs: Path) -> list[dict[str, Any]]:
    """The same outcomes, and one plain page of them in place of Data Docs."""
    outcomes: list[dict[str, Any]] = []
    for name, (frame, checks) in suites.items():
        for check in checks:
            if (observation := _observe(check, frame)) is None:  # no check is ever passed over
                raise lacking("great_expectations")
            outcome = {
                "suite": name,
                "expectation": re.sub(r"(?<=.)(?=[A-Z])", "_", check.expectation).lower(),
                "column": check.arguments.get("column"),
                "success": observation.holds,
            }
            failure = {} if observation.holds else {"message": f"{check.failure} ({observation.found})"}
            outcomes.append(outcome | failure)
    rows = "".join(
        f"<li>{escape(item['suite'])}, {escape(item['column'] or 'all columns')}, {item['expectation']}: "
        f"{escape(item.get('message', 'passed'))}</li>\n"
        for item in sorted(outcomes, key=lambda item: item["success"])
    )
    head = '<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>Validation</title><h1>Validation</h1>'
    write_whole(docs / "index.html", f"{head}\n<ul>\n{rows}</ul></html>\n")
    return outcomes


def _run_in_great_expectations(suites: Suites, docs: Path) -> list[dict[str, Any]]:
    load_great_expectations()
    with warnings.catch_warnings(action="ignore"):
        import great_expectations as gx
        from great_expectations.data_context.types.base import (
            DataContextConfig,
            InMemoryStoreBackendDefaults,
            ProgressBarsConfig,
        )

        # Great Expectations would take a $ in the path for one of its variables.
        store = {"class_name": "TupleFilesystemStoreBackend", "base_directory": str(docs.resolve()).replace("$", r"\$")}
        site = {"class_name": "SiteBuilder", "store_backend": store, "show_how_to_buttons": False}
        config = DataContextConfig(
            store_backend_defaults=InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
            data_docs_sites={"docs": site | {"site_index_builder": {"class_name": "DefaultSiteIndexBuilder"}}},
            progress_bars=ProgressBarsConfig(globally=False),
            analytics_enabled=False,
        )
        context = gx.get_context(project_config=config, mode="ephemeral")
        source, outcomes = context.data_sources.add_pandas("study"), []
        for name, (frame, checks) in suites.items():
            expectations = [
                getattr(gx.expectations, check.expectation)(**check.arguments, meta={"failure": check.failure})
                for check in checks
            ]
            suite = context.suites.add(gx.ExpectationSuite(name, expectations=expectations))
            batch = source.add_dataframe_asset(name).add_batch_definition_whole_dataframe(name)
            definition = context.validation_definitions.add(gx.ValidationDefinition(name=name, data=batch, suite=suite))
            answer = definition.run(batch_parameters={"dataframe": frame.reset_index(drop=True)})
            outcomes += [_outcome(name, frame, item) for item in answer.results]
        context.build_data_docs()
    return outcomes


def _outcome(suite: str, frame: pd.DataFrame, item: Any) -> dict[str, Any]:
    config = item.expectation_config
    outcome = {
        "suite": suite,
        "expectation": config.type,
        "column": config.kwargs.get("column"),
        "success": item.success,
    }
    if item.success:
        return outcome
    rows, values = item.result.get("partial_unexpected_index_list"), item.result.get("partial_unexpected_list")
    if rows:
        examples = pd.Series(values[:EXAMPLES], frame.index[rows[:EXAMPLES]], object)
        found = _quoting(item.result["unexpected_count"], examples)
    else:
        found = f"found {item.result.get('observed_value', 'otherwise')}"
    return outcome | {"message": f"{config.meta['failure']} ({found})"}
