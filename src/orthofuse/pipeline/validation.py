"""Runs checks as a Great Expectations suite, with Data Docs."""

import logging
import warnings
from dataclasses import dataclass, field
from importlib import import_module
from math import inf
from pathlib import Path
from typing import Any

import pandas as pd

from orthofuse.errors import some
from orthofuse.terminal import quiet_tools


@dataclass(frozen=True)
class Expectation:
    """`expectation` names a Great Expectations class. `failure` says what is wrong, and what to do, if it fails."""

    expectation: str
    failure: str
    arguments: dict[str, Any] = field(default_factory=dict)


Suites = dict[str, tuple[pd.DataFrame, list[Expectation]]]


def plainly_holds(check: Expectation, frame: pd.DataFrame) -> bool:
    """Foretells a pass without loading Great Expectations. False also stands for any expectation not known here."""
    given = dict(check.arguments)
    values = frame[given.pop("column")].dropna() if "column" in given else None
    match check.expectation, given:
        case "ExpectTableColumnsToMatchSet", {"column_set": names, "exact_match": False, **rest}:
            holds = set(names) <= set(frame.columns)
        case "ExpectColumnValuesToBeOfType", {"type_": kind, **rest} if values is not None:
            holds = values.dtype == kind
        case "ExpectColumnUniqueValueCountToBeBetween", {"min_value": low, **rest} if values is not None:
            holds = values.nunique() >= low
        case "ExpectColumnValuesToBeUnique", {**rest} if values is not None:
            holds = values.is_unique
        case "ExpectColumnValuesToBeInSet", {"value_set": known, **rest} if values is not None:
            holds = values.isin(known).all()
        case "ExpectColumnValuesToBeBetween", {"min_value": low, "max_value": high, **rest} if values is not None:
            ends = "right" if rest.pop("strict_min", False) else "both"
            limits = -inf if low is None else low, inf if high is None else high
            holds = values.dtype.kind in "iuf" and values.between(*limits, ends).all()
        case _:
            return False
    return bool(holds) and not rest


def load_great_expectations() -> None:
    quiet_tools()
    logging.getLogger("great_expectations").setLevel(logging.CRITICAL)
    with warnings.catch_warnings(action="ignore"):
        import_module("great_expectations")


def run_suites(suites: Suites, docs: Path) -> list[dict[str, Any]]:
    """One outcome for each check. A frame's index names its rows in the examples of a failure."""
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
        examples = some(
            (f"{frame.index.name} {frame.index[row]}: {value}" for row, value in zip(rows[:4], values, strict=False))
        )
        found = f"{item.result['unexpected_count']:,} found, such as {examples}"
    else:
        found = f"found {item.result.get('observed_value', 'otherwise')}"
    return outcome | {"message": f"{config.meta['failure']} ({found})"}
