"""Per-row scores as Parquet. Each task's diagnostics, and the tasks left out, travel in the file's metadata."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from orthofuse.arrays import Array
from orthofuse.nuisance.scores import BY_ROW, BY_TASK, Scores
from orthofuse.nuisance.scoring import Scored


def dump_scores(scored: Scored) -> bytes:
    (scores, left_out), columns = scored, {"task": pa.array([], pa.int64())}
    about: dict[str, Any] = {"left_out": left_out}
    if scores is not None:
        columns = {name: getattr(scores, name) for name in BY_ROW} | {"task": scores.by.task}
        columns |= {f"link {key}": codes for key, codes in scores.links.items()}
        for key, values in scores.rows.items():
            columns |= {f"{key}_{k}": column for k, column in enumerate(values.reshape(len(values), -1).T)}
        about |= {key: getattr(scores, key).tolist() for key in BY_TASK} | {
            "names": scores.names,
            "diagnostics": {key: values.tolist() for key, values in scores.diagnostics.items()},
            "shapes": {key: values.shape[1:] for key, values in scores.rows.items()},
        }
    buffer = io.BytesIO()
    pq.write_table(pa.table(columns, metadata={"orthofuse": json.dumps(about)}), buffer)
    return buffer.getvalue()


def load_scores(path: Path) -> Scored:
    table = pq.read_table(path)
    about = json.loads(table.schema.metadata[b"orthofuse"])
    left_out = [(name, n, reason) for name, n, reason in about["left_out"]]
    if "names" not in about:
        return None, left_out
    columns = {name: table[name].to_numpy() for name in table.column_names}
    return Scores(
        names=about["names"],
        rows={
            key: np.column_stack([columns[f"{key}_{k}"] for k in range(int(np.prod(shape)))]).reshape(-1, *shape)
            for key, shape in about["shapes"].items()
        },
        diagnostics={key: np.array(values) for key, values in about["diagnostics"].items()},
        links={key.removeprefix("link "): codes for key, codes in columns.items() if key.startswith("link ")},
        **{key: np.array(about[key]) for key in BY_TASK} | {key: columns[key] for key in BY_ROW},
    ), left_out


def dump_predictions(predictions: Array) -> bytes:
    """The shared model's (rows, targets), for one fold."""
    buffer = io.BytesIO()
    pq.write_table(pa.table({str(k): column for k, column in enumerate(predictions.T)}), buffer)
    return buffer.getvalue()


def load_predictions(path: Path) -> Array:
    return np.column_stack([column.to_numpy() for column in pq.read_table(path).columns])
