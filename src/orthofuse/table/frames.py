"""Takes a table from any library's container."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from orthofuse.errors import DataError
from orthofuse.table.cells import Cells, from_arrow


def cells_of(data: Any) -> Cells:
    if isinstance(data, Cells):
        return data
    frame = as_frame(data)
    return Cells("The data", frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), in_file=False)


def as_frame(data: Any) -> pd.DataFrame:
    """From pandas, Polars, Arrow, a NumPy array with named fields, or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if hasattr(data, "collect_schema") and hasattr(data, "collect"):  # a lazy Polars frame
        data = data.collect()
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame({name: as_series(column) for name, column in data.items()})
        if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
            # Polars' own export avoids the view types that pandas cannot take.
            frame = from_arrow(pa.table(data.to_arrow() if hasattr(data, "to_arrow") else data))
            return frame.reset_index(drop=not any(frame.index.names))
    except (ValueError, TypeError, pa.ArrowException) as error:
        raise DataError(f"The data cannot be read as a table: {error}.") from None
    raise DataError(
        "The data must be a pandas DataFrame, a Polars one, an Arrow table or a dict of columns, "
        f"not {type(data).__name__}."
    )


def as_series(column: Any) -> Any:
    """A column that pandas takes with its missing values intact. It has an index only if it came with one."""
    if isinstance(column, np.ma.MaskedArray) and column.ndim == 1:
        values, mask = column.data, np.ma.getmaskarray(column)
        if values.dtype.kind in "iu":
            return pd.arrays.IntegerArray(values, mask)
        return pd.Series(values).mask(mask).array
    if hasattr(column, "to_arrow"):
        column = column.to_arrow()
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return from_arrow(pa.chunked_array(column if isinstance(column, pa.ChunkedArray) else [column])).array
    return column


def is_dask_frame(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "to_parquet")


def of_one_site(cells: Cells, task: Any, name: Any) -> Cells:
    """With a task column that holds this name."""
    if (found := cells.find(task)) is not None:
        raise DataError(f"{cells.name} has a column '{found}', which names its tasks. Leave the site's name out.")
    parts = [of_one_site(part, task, name) for part in cells.parts]
    return replace(cells, frame=cells.frame.assign(**{task: name}), parts=parts)
