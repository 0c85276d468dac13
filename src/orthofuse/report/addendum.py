"""What a recipe adds to the report."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from orthofuse.inference.answers import Answers

Studies = Mapping[str, Answers]


@dataclass(frozen=True)
class Addendum:
    """`caveat`, beside the average, and `section` are Jinja texts, which may use `values`."""

    caveat: str = ""
    section: str = ""
    values: dict[str, Any] = field(default_factory=dict)
    figures: dict[str, Callable[[], Any]] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)  # for the terminal
    hidden: tuple[str, ...] = ()  # settings that are too long to show
