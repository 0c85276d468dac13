"""Reads a data frame that R saved."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.errors import DataError
from orthofuse.table.cells import Cells
from orthofuse.table.frames import as_series
from orthofuse.table.readers.request import Request

SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
Attributes = Mapping[str, Any]


def read_r(path: Path, request: Request, cells: Cells) -> None:
    import rdata

    content = rdata.conversion.convert(
        rdata.parser.parse_data(path.read_bytes(), extension=".rda" if path.read_bytes()[:2] == b"RD" else ".rds"),
        CLASSES,
        default_encoding=request.encoding,
        force_default_encoding=bool(request.encoding),
    )
    found = list(content.values()) if isinstance(content, dict) else [content]
    frames = [item for item in found if isinstance(item, pd.DataFrame)]
    if len(frames) != 1:
        raise DataError(f"it holds {len(frames) or 'no'} data frames. Save one by itself, with saveRDS.")
    cells.value_labels, cells.frame = frames[0].attrs.pop("labels"), frames[0]


class _Labelled:
    """A column that the package haven brought from Stata, SAS or SPSS."""

    def __init__(self, values: Any, attributes: Attributes) -> None:
        self.values, labels = values, attributes.get("labels", [])
        names = labels.coords[labels.dims[0]].to_numpy() if hasattr(labels, "coords") else []
        self.labels = dict(zip(np.asarray(labels).ravel().tolist(), map(str, names), strict=False))


def _frame(columns: Mapping[str, Any], _: Attributes) -> pd.DataFrame:
    labelled = {str(name): column for name, column in columns.items() if isinstance(column, _Labelled)}
    plain = {str(name): _column(labelled[name].values if name in labelled else c) for name, c in columns.items()}
    frame = pd.DataFrame(plain)
    frame.attrs["labels"] = {name: column.labels for name, column in labelled.items()}
    return frame


def _column(values: Any) -> Any:
    """A column may itself be a list, a matrix or a frame. Each of its rows then becomes a list."""
    if isinstance(values, list):
        return pd.Series([[item] for item in values], dtype=object)
    values = values.to_numpy() if hasattr(values, "coords") or isinstance(values, pd.DataFrame) else values
    if values.ndim > 1:  # scale() returns a matrix of one column
        return as_series(values[:, 0]) if values.shape[1] == 1 else pd.Series(values.tolist(), dtype=object)
    return as_series(values)


def _factor(codes: Any, attributes: Attributes) -> pd.Categorical:
    levels = [str(level) for level in attributes["levels"]]
    ordered = "ordered" in attributes["class"]
    return pd.Categorical.from_codes(np.ma.filled(codes, 0) - 1, levels, ordered=ordered)


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asanyarray(values).astype(float), np.nan)


def _lasting(values: Any, seconds: float) -> Any:
    return (_floats(values) * seconds * 1e6).round().astype("timedelta64[us]")


def _moments(values: Any, attributes: Attributes) -> Any:
    moments = pd.DatetimeIndex(np.datetime64("1970-01-01", "us") + _lasting(values, 1))
    zone = str(attributes.get("tzone", [""])[0])
    return (moments.tz_localize("UTC").tz_convert(zone) if zone else moments).array


def _from_parts(parts: Mapping[str, Any], _: Attributes) -> Any:
    names = {"year": "year", "month": "mon", "day": "mday", "hour": "hour", "minute": "min", "second": "sec"}
    fields = pd.DataFrame({ours: _floats(parts[theirs]) for ours, theirs in names.items()})
    return pd.to_datetime(fields.assign(year=fields["year"] + 1900, month=fields["month"] + 1)).array


def _integer64(values: Any, _: Attributes) -> Any:
    whole = np.ma.getdata(values).astype(float).view(np.int64)  # the package bit64 keeps its bits in doubles
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


CLASSES: dict[Any, Any] = {
    "data.frame": _frame,
    "factor": _factor,
    "Date": lambda values, _: np.datetime64("1970-01-01", "us") + _lasting(values, SECONDS["days"]),
    "POSIXct": _moments,
    "POSIXlt": _from_parts,
    "difftime": lambda values, attributes: _lasting(values, SECONDS[str(attributes["units"][0])]),
    "integer64": _integer64,
    "haven_labelled": _Labelled,
}
