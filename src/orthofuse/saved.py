"""A result's fields as JSON, and back. CONTRIBUTING.md describes the formats."""

import json
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from orthofuse.arrays import Array, diagonal, scaled
from orthofuse.errors import DataError, OrthofuseError
from orthofuse.files import write_whole
from orthofuse.fusion.settings import Fusion
from orthofuse.inference.answers import Answers, Details, Subject
from orthofuse.inference.estimates import Estimates, student
from orthofuse.models.catalogue import MODELS
from orthofuse.models.model import Model, Words

FORMAT = 4
FILE = "result.json"
RENAMED = {"yardstick": "benchmark", "owners": "trait_columns", "fitted": "trait_fit"}  # since format 3


def write(result: Answers, directory: Path) -> None:
    kept = {name: _encode(value) for name, value in vars(result).items() if name != "specification"}
    kept["specification"] = _encode_argument(result.specification)
    try:
        write_whole(directory / FILE, json.dumps({"format": FORMAT, **kept}, allow_nan=False))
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
    if isinstance(value, Details | Subject | Words):
        return _encode(vars(value))
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)  # JSON has no infinity
    return value.item() if isinstance(value, np.generic) else value


def _encode_argument(value: Any) -> Any:
    """Tasks' names are keys, and need not be text."""
    if is_dataclass(value) and not isinstance(value, type):
        kind = value.about.name if isinstance(value, Model) and value.about else "fusion"
        return {"kind": kind, "pairs": _encode_argument(asdict(value))["pairs"]}
    if isinstance(value, dict):
        return {"kind": "dict", "pairs": [[key, _encode_argument(item)] for key, item in value.items()]}
    return {"kind": "float", "pairs": str(value)} if isinstance(value, float) and np.isinf(value) else value


def _argument(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if (kind := stored["kind"]) == "float":
        return float(stored["pairs"])
    values = {key: _argument(item) for key, item in stored["pairs"]}
    if kind in MODELS:
        return MODELS[kind].kind(**values)
    return values if kind == "dict" else Fusion(**values) if kind == "fusion" else kind  # a model that is not here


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


def _from_format_3(content: dict[str, Any]) -> None:
    """Up to then the details lay among the other fields, and format 1 had only its settings to name the subject."""
    tables = {RENAMED.get(name, name): table for name, table in content.pop("_answers", {}).items()}
    if not (subject := content.pop("_wording", None)):
        settings = {key.removeprefix("study."): value for key, value in content["settings"].items()}
        about = None if settings.get("estimate") else MODELS.get(str(settings.get("model")).lower())
        subject = {
            "model": about and {"words": asdict(about.kind().words), "slope": about.slope},
            "task": settings.get("task", "site"),
            "outcome": (about and settings.get("outcome")) or "",
            "treatments": list(dict.fromkeys(content["tasks"]["columns"]["term"])),
            "standardised": settings.get("standardise", False),
        }
    subject |= model if isinstance(model := subject.pop("model"), dict) else {"words": None}
    content["details"] = {
        "subject": subject,
        "nearest": content.pop("_sharing"),
        "estimates": content.pop("_own", None),
    }
    for name, table in tables.items():
        (content["details"] if name in Details.__dataclass_fields__ else content)[name] = table


def _with_tables(stored: dict[str, Any]) -> dict[str, Any]:
    def table(types: dict[str, str], columns: dict[str, list[Any]]) -> pd.DataFrame:
        return pd.DataFrame({key: pd.Series(values, dtype=types[key]) for key, values in columns.items()})

    names = (name for name, value in stored.items() if isinstance(value, dict) and value.keys() == {"types", "columns"})
    return stored | {name: table(**stored[name]) for name in names}


def _details(stored: dict[str, Any], version: int) -> Details:
    subject, nearest, arrays = stored["subject"], stored["nearest"], stored["estimates"]
    if arrays:
        arrays = {name: lists and np.array(lists, int if name == "nests" else float) for name, lists in arrays.items()}
    decoded = {
        "subject": Subject(**subject | {"words": subject["words"] and Words(**subject["words"])}),
        "nearest": sparse.csr_array(tuple(map(np.array, nearest["csr"])), shape=nearest["shape"]),
        "estimates": arrays and Estimates(**_from_format_2(arrays) if version == 2 else arrays),
    }
    return Details(**_with_tables(stored) | decoded)


def read(directory: Path) -> Answers:
    path = directory / FILE
    try:
        content = json.loads(path.read_bytes())
        if (version := content.pop("format")) > FORMAT:
            raise OrthofuseError(f"{path} has format {version}, from a newer orthofuse. Upgrade to open it.")
        if version < 4:
            _from_format_3(content)
        if content["settings"].get("penalty") == "inf":
            content["settings"]["penalty"] = np.inf
        content["heterogeneity"] = {key: np.nan if v == "nan" else v for key, v in content["heterogeneity"].items()}
        content |= {
            "specification": _argument(content.get("specification")),
            "details": _details(content["details"], version),
        }
        return Answers(**_with_tables(content))
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Give the folder of a saved result.") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DataError(f"{path} is damaged, or is not a saved result. Run the analysis again.") from None
