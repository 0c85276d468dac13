"""A result's fields as JSON, and back. docs/architecture.md describes the formats."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from orthofuse.arrays import Array, diagonal, scaled
from orthofuse.errors import DataError, OrthofuseError
from orthofuse.files import write_whole
from orthofuse.inference.estimates import Estimates, student

FORMAT = 3
FILE = "result.json"
TABLES = ("tasks", "clusters", "candidates", "diagnostics", "left_out")
SINCE_FORMAT_2 = ("_own", "_answers", "_wording")
T = TypeVar("T")


def write(content: dict[str, Any], directory: Path) -> None:
    """A result that was opened from format 1 is saved in it again, since it has nothing more."""
    version = 1 if content["_own"] is None else FORMAT
    kept = {name: _encode(value) for name, value in content.items() if version > 1 or name not in SINCE_FORMAT_2}
    try:
        write_whole(directory / FILE, json.dumps({"format": version, **kept}, allow_nan=False))
    except OSError as error:
        raise OrthofuseError(f"Cannot save in {directory}: {error.strerror}. Choose another folder.") from error


def _encode(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        columns = {name: column.astype(object).where(column.notna(), None).tolist() for name, column in value.items()}
        return {"types": value.dtypes.astype(str).to_dict(), "columns": _encode(columns)}
    if isinstance(value, sparse.csr_array):
        return {"shape": value.shape, "csr": [part.tolist() for part in (value.data, value.indices, value.indptr)]}
    if isinstance(value, Estimates):
        return {name: None if array is None else _listed(array) for name, array in asdict(value).items()}
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)  # JSON has no infinity
    return value.item() if isinstance(value, np.generic) else value


def _listed(array: Array) -> Any:
    return array.tolist() if np.isfinite(array).all() else array.astype(str).tolist()


def _from_format_2(arrays: dict[str, Any]) -> dict[str, Any]:
    """It kept variances that were widened already, and that of their sum, in place of degrees of freedom."""
    widened, widening, grid = arrays["separate"], arrays.pop("widening"), np.geomspace(1e14, 1, 1000)
    excess, known = np.sqrt(arrays.pop("total") / diagonal(widened).sum(0)), np.full(arrays["values"].shape, np.inf)
    return arrays | {
        "separate": scaled(1 / widening, widened),
        "df": np.where(widening > 1, np.interp(widening, student(grid), grid), np.inf),
        "sandwich": widened * np.outer(excess, excess),
        "sandwich_df": known,
        "shared_df": known[0],
    }


def _table(stored: dict[str, Any]) -> pd.DataFrame:
    types = stored["types"]
    return pd.DataFrame({key: pd.Series(values, dtype=types[key]) for key, values in stored["columns"].items()})


def read(kind: type[T], directory: Path) -> T:
    path = directory / FILE
    try:
        content = json.loads(path.read_bytes())
        if (version := content.pop("format")) > FORMAT:
            raise OrthofuseError(f"{path} has format {version}, from a newer orthofuse. Upgrade to open it.")
        content |= {name: _table(content[name]) for name in TABLES}
        parts = tuple(np.array(part) for part in content["_sharing"]["csr"])
        content["_sharing"] = sparse.csr_array(parts, shape=content["_sharing"]["shape"])
        if content["settings"].get("penalty") == "inf":
            content["settings"]["penalty"] = np.inf
        content["heterogeneity"] = {key: np.nan if v == "nan" else v for key, v in content["heterogeneity"].items()}
        if version > 1:
            arrays: Any = {name: lists and np.array(lists, dtype=float) for name, lists in content["_own"].items()}
            content["_own"] = Estimates(**_from_format_2(arrays) if version == 2 else arrays)
            content["_answers"] = {name: _table(stored) for name, stored in content["_answers"].items()}
        return kind(**content)
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Give the folder of a saved result.") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DataError(f"{path} is damaged, or is not a saved result. Run the analysis again.") from None
