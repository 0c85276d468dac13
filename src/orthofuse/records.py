"""Any of the package's frozen records as one Parquet file: rows for its arrays, and the rest as JSON beside them."""

import io
import json
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

PIECE = 2**28  # bytes of an array in one cell, well within Parquet's limit


def dump_record(record: Any) -> bytes:
    pieces, places = list[bytes](), dict[int, tuple[int, int]]()

    def encode(value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            if id(value) not in places:
                first, content = len(pieces), value.tobytes()
                pieces.extend(content[start : start + PIECE] for start in range(0, len(content), PIECE))
                places[id(value)] = first, len(pieces)
            return ["array", *places[id(value)], value.dtype.str, value.shape]
        if is_dataclass(value) or hasattr(value, "_fields"):
            names = [field.name for field in fields(value) if field.init] if is_dataclass(value) else value._fields
            kind = type(value)
            return ["record", kind.__module__, kind.__name__, {name: encode(getattr(value, name)) for name in names}]
        if type(value) in (list, tuple, dict):
            return [type(value).__name__, *map(encode, value.items() if isinstance(value, dict) else value)]
        raise TypeError(f"A stage cannot save a {type(value).__name__}.")

    outline, buffer = json.dumps(encode(record)), io.BytesIO()
    table = pa.table({"array": pa.array(pieces, pa.large_binary())}, metadata={"orthofuse": outline})
    pq.write_table(table, buffer, use_dictionary=False, write_statistics=False, write_batch_size=1)
    return buffer.getvalue()


def load_record(path: Path) -> Any:
    table = pq.read_table(path)
    pieces = table["array"].to_pylist()

    def decode(value: Any) -> Any:
        match value:
            case ["array", first, last, dtype, shape]:
                return np.frombuffer(bytearray().join(pieces[first:last]), dtype).reshape(shape)[()]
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
