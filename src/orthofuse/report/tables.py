"""CSV files that a spreadsheet opens safely."""

import re
from pathlib import Path

import pandas as pd

from orthofuse.files import write_whole

FORMULA = re.compile(r"\s*[=+\-@\t\r]")
PLAIN_NUMBER = re.compile(r"-\d+(\.\d+)?")


def _as_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a user's text as a formula."""
    if isinstance(cell, list):
        cell = "; ".join(map(str, cell))
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) and not PLAIN_NUMBER.fullmatch(cell) else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    text = table.select_dtypes(exclude=["number", "bool"])
    content = table.assign(**{name: column.map(_as_text) for name, column in text.items()}).to_csv(index=False)
    # Excel needs the byte-order mark to read anything beyond ASCII.
    write_whole(path, content if content.isascii() else "\ufeff" + content)
