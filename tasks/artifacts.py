"""Puts a run's results on its page in Prefect."""

import base64
import re
from pathlib import Path
from typing import Any

import pandas as pd
from prefect.artifacts import (
    create_image_artifact,
    create_link_artifact,
    create_markdown_artifact,
    create_table_artifact,
)
from prefect.runtime import flow_run

from orthofuse.workflow import Recorded, Run

MOST_ROWS = 200
PICTURES = ("forest.svg",)
MOST_PICTURE_BYTES = 2_000_000  # a picture is stored within the artifact


def _key(run: Run, name: str) -> str:
    """Prefect shows the artifacts of one key as a history."""
    return re.sub("[^a-z0-9]+", "-", f"{flow_run.flow_name}-{run.tags.get('study', '')}-{name}".lower())


def _plain(text: object) -> str:
    """Names come from the data, and must not be read as Markdown or HTML."""
    return re.sub(r"[\\`*_\[\]<>|~#&!$@]|:(?=/)|(?<=www)\.", r"\\\g<0>", " ".join(str(text).split()))


def _cell(text: str) -> Any:
    return float(f"{float(text):.4g}") if re.fullmatch(r"-?\d+\.\d{5,}(e[-+]\d+)?", text) else text


def _publish_table(run: Run, path: Path, label: str) -> None:
    table = pd.read_csv(path, dtype=str, keep_default_na=False, nrows=MOST_ROWS + 1)
    if len(table):
        part = f", the first {MOST_ROWS} rows" if len(table) > MOST_ROWS else ""
        create_table_artifact(
            table.head(MOST_ROWS).map(_cell).to_dict("records"), _key(run, path.stem), f"{label}{_plain(path)}{part}"
        )


def publish(run: Run) -> None:
    """The verdict, every table that the run wrote, and the forest plot."""
    label = "SYNTHETIC data. " if run.tags.get("data") == "SYNTHETIC" else ""
    for path, _ in run.files:
        if path.suffix == ".csv":
            _publish_table(run, path, label)
        elif path.name in PICTURES and path.stat().st_size <= MOST_PICTURE_BYTES:
            picture = f"data:image/svg+xml;base64,{base64.b64encode(path.read_bytes()).decode()}"
            create_image_artifact(picture, _key(run, path.stem), f"{label}{_plain(path)}")
    if verdict := run.tags.get("verdict"):
        before = run.tags.get("previous_verdict", verdict)
        change = f" The last run's was {before}." if before != verdict else ""
        numbers = "".join(f"\n| {_plain(name)} | {value:.6g} |" for name, value in run.metrics.items())
        text = f"## Verdict: {verdict}\n\n{label}{_plain(run.tags['mlflow.note.content'])}{change}"
        text += f"\n\n{_plain(news)}" if (news := run.tags.get("news")) else ""
        create_markdown_artifact(f"{text}\n\n| Metric | Value |\n|---|---|{numbers}", _key(run, "verdict"), verdict)


def summarise(run: Run, recorded: Recorded) -> dict[str, Any]:
    """Links to the MLflow run, and gives what the flow returns."""
    create_link_artifact(recorded.url, f"MLflow run {recorded.id}", _key(run, "mlflow"), "The run in MLflow")
    return {
        **{key: run.tags[key] for key in ("data", "verdict", "previous_verdict", "news", "best") if key in run.tags},
        "metrics": dict(run.metrics),
        "files": [str(path) for path, _ in run.files],
        "mlflow_run": recorded.id,
    }
