"""Any of the package's frozen records as one Parquet file: a row for each array, and the rest as JSON beside them."""

import json
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq


def dump_record(record: Any, path: Path, held: Sequence[Any] = ()) -> None:
    """Objects in `held` are saved as their positions only, so `load_record` must be given the same ones."""
    positions, arrays = {id(item): k for k, item in enumerate(held)}, list[bytes]()

    def encode(value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if id(value) in positions:
            return ["held", positions[id(value)]]
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            arrays.append(value.tobytes())
            return ["array", len(arrays) - 1, value.dtype.str, value.shape]
        if is_dataclass(value) or hasattr(value, "_fields"):
            names = [field.name for field in fields(value) if field.init] if is_dataclass(value) else value._fields
            kind = type(value)
            return ["record", kind.__module__, kind.__name__, {name: encode(getattr(value, name)) for name in names}]
        if type(value) in (list, tuple, dict):
            return [type(value).__name__, *map(encode, value.items() if isinstance(value, dict) else value)]
        raise TypeError(f"A stage cannot save a {type(value).__name__}.")

    outline = json.dumps(encode(record))
    pq.write_table(pa.table({"array": pa.array(arrays, pa.large_binary())}, metadata={"orthofuse": outline}), path)


def load_record(path: Path, held: Sequence[Any] = ()) -> Any:
    table = pq.read_table(path)
    arrays = table["array"].to_pylist()

    def decode(value: Any) -> Any:
        match value:
            case ["held", position]:
                return held[position]
            case ["array", position, dtype, shape]:
                return np.frombuffer(arrays[position], dtype).reshape(shape).copy()[()]
            case ["record", module, name, content]:
                # A stage's files may come from a colleague's remote, so they must not choose what code runs.
                kind: Any = getattr(import_module(module), name) if module.startswith("orthofuse.") else None
                if not (is_dataclass(kind) or hasattr(kind, "_fields")):
                    raise TypeError(f"{path} names {module}.{name}, which is not a record.")
                return kind(**{key: decode(item) for key, item in content.items()})
            case [container, *items]:
                return {"list": list, "tuple": tuple, "dict": dict}[container](map(decode, items))
        return value

    return decode(json.loads(table.schema.metadata[b"orthofuse"]))
