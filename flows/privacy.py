"""Keeps the secrets in a flow's parameters out of Prefect's database."""

import re
from typing import Any, TypeVar

from prefect import Flow

from orthofuse.workflow import masked

F = TypeVar("F", bound=Flow[..., Any])


def _masked(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _masked(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_masked(item) for item in value]
    return masked(value) if isinstance(value, str) and "://" in value else value


def holds_secrets(value: Any) -> bool:
    """Whether an address in it seems to, and takes nothing from the environment."""
    return _masked(value) != value and not re.search(r"\$\{\w+\}", str(value))


def keeping_secrets(flow: F) -> F:
    """A run that starts here is recorded with its addresses masked. A deployment's must be read back, so are not."""
    serialize = flow.serialize_parameters
    flow.serialize_parameters = lambda parameters: _masked(serialize(parameters))  # type: ignore[method-assign]
    return flow
