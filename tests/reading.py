"""Ways to read small synthetic tables, which the tests of the typed table and of the readers share."""

import warnings
from pathlib import Path

import pandas as pd

import orthofuse
from orthofuse.table.frames import cells_of
from orthofuse.table.readers.request import Request
from orthofuse.table.readers.sources import find_files
from orthofuse.table.readers.tables import read_cells
from orthofuse.table.table import Conventions, Table


def written(cells, **conventions):
    """A table whose one column, c, holds text as a delimited file would."""
    source = cells_of(pd.DataFrame({"c": pd.Series(cells, dtype="str")}))
    source.in_file, source.typed = True, False
    return Table(source, Conventions(**conventions))


def held(cells):
    """A table whose one column, c, is this column of a data frame."""
    return Table(cells_of(pd.DataFrame({"c": cells})))


def opened(source, content=None, names=("site", "y", "t"), sheets=(), **conventions):
    if content is not None:
        Path(source).write_bytes(content.encode() if isinstance(content, str) else content)
    request = Request(names, names[0], sheets, conventions.get("encoding"), conventions.get("decimal"))
    return Table(read_cells(find_files(str(source)), request), Conventions(**conventions))


def days(column):
    return column.dt.strftime("%Y-%m-%d").tolist()


def quiet_fit(frame, covariates, outcome="y", treatment="t", **options):
    """The warnings are in the result's notes."""
    with warnings.catch_warnings(action="ignore", category=orthofuse.OrthofuseWarning):
        return orthofuse.fit(frame, "site", outcome, treatment, covariates, **{"executor": 1, "folds": 2} | options)


def own(frame, covariates, **options):
    return quiet_fit(frame, covariates, **options).tasks.own_estimate.to_numpy()
