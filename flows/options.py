"""What the flows share: the names of their runs, their hooks, and how their parameters reach the stages."""

import json
from datetime import UTC
from typing import Any

from prefect.runtime import deployment, flow_run

from flows.hooks import on_failure


def run_name() -> str:
    """Such as 'weekly Mon 2026-01-05 06:00:00 UTC', by the time that the run was due."""
    due = flow_run.scheduled_start_time.astimezone(UTC)
    return f"{deployment.name or flow_run.flow_name} {due:%a %Y-%m-%d %H:%M:%S} UTC"


FLOW: dict[str, Any] = {"flow_run_name": run_name, "on_failure": [on_failure], "on_crashed": [on_failure]}


def as_changes(values: dict[str, Any], changes: list[str] | None) -> list[str]:
    """The values that are given, by their keys in params.yaml, and then `changes`, which have the last word."""
    given = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in values.items() if value is not None]
    return given + (changes or [])
