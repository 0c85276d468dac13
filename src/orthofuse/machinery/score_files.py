"""Per-row scores as Parquet. Each task's diagnostics, and the tasks left out, travel in the file's metadata."""

import io
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from orthofuse.arrays import Array
from orthofuse.estimator.scoring import LeftOut
from orthofuse.inference.scores import Scores

ARRAYS = ("weight", "unit", "repeat")


def dump_scores(answers: list[Scores | LeftOut]) -> bytes:
    scores = [answer for answer in answers if isinstance(answer, Scores)]
    columns, shapes = {}, {}
    if scores:
        columns = {name: np.concatenate([getattr(task, name) for task in scores]) for name in ARRAYS}
        columns["task"] = np.repeat(np.arange(len(scores)), [len(task.weight) for task in scores])
        columns |= {f"link {key}": np.concatenate([task.links[key] for task in scores]) for key in scores[0].links}
        for key, first in scores[0].rows.items():
            shapes[key] = first.shape[1:]
            stacked = np.concatenate([task.rows[key] for task in scores])
            columns |= {f"{key}_{k}": column for k, column in enumerate(stacked.reshape(len(stacked), -1).T)}
    about = {
        "tasks": [[task.name, task.n, task.folds, task.diagnostics] for task in scores],
        "left_out": [answer for answer in answers if not isinstance(answer, Scores)],
        "shapes": shapes,
    }
    buffer = io.BytesIO()
    pq.write_table(
        pa.table(columns or {"task": pa.array([], pa.int64())}, metadata={"orthofuse": json.dumps(about)}), buffer
    )
    return buffer.getvalue()


def load_scores(path: Path) -> list[Scores | LeftOut]:
    table = pq.read_table(path)
    about = json.loads(table.schema.metadata[b"orthofuse"])
    columns = {name: table[name].to_numpy() for name in table.column_names}
    rows = {
        key: np.column_stack([columns[f"{key}_{k}"] for k in range(int(np.prod(shape)))]).reshape(-1, *shape)
        for key, shape in about["shapes"].items()
    }
    edges = np.searchsorted(columns["task"], np.arange(len(about["tasks"]) + 1))
    answers: list[Scores | LeftOut] = []
    for (name, n, folds, diagnostics), part in zip(about["tasks"], map(slice, edges, edges[1:]), strict=True):
        weight, unit, repeat = (columns[key][part] for key in ARRAYS)
        own = {key: values[part] for key, values in rows.items()}
        links = {key.removeprefix("link "): codes[part] for key, codes in columns.items() if key.startswith("link ")}
        answers.append(Scores(name, n, folds, own, weight, unit, repeat, diagnostics, links))
    return answers + [(name, n, reason) for name, n, reason in about["left_out"]]


def dump_predictions(predictions: Array) -> bytes:
    """The shared model's (rows, targets), for one fold."""
    buffer = io.BytesIO()
    pq.write_table(pa.table({str(k): column for k, column in enumerate(predictions.T)}), buffer)
    return buffer.getvalue()


def load_predictions(path: Path) -> Array:
    return np.column_stack([column.to_numpy() for column in pq.read_table(path).columns])
