"""The real data, and tables in Markdown."""

import io
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import chdir, contextmanager, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from orthofuse.pipeline.analysis import run_stage
from orthofuse.pipeline.job import Job
from orthofuse.pipeline.params import workspace_params

ROOT = Path(__file__).parents[1]
REAL_DATA = Path(os.environ.get("ORTHOFUSE_REAL_DATA", ROOT.parent / "shared" / "data")).resolve()
EXTRACT = REAL_DATA / "recs2020_extract.parquet"


def generator(seed: int, design: str, replicate: int) -> np.random.Generator:
    """A design's draws do not depend on which others are run."""
    return np.random.default_rng([seed, zlib.crc32(design.encode()), replicate])


def have_extract() -> bool:
    if not EXTRACT.exists():
        print(f"\nSkipping what needs {EXTRACT}: set ORTHOFUSE_REAL_DATA to its folder.")
    return EXTRACT.exists()


@contextmanager
def on_the_extract(stages: Iterable[str], *changes: str, preset: str | None = None) -> Iterator[Job]:
    """Runs these stages in a folder that lasts as long as the block."""
    with TemporaryDirectory() as folder, chdir(folder):
        job = Job(workspace_params(None, preset, [f"data.source={EXTRACT}", *changes]))
        with redirect_stdout(io.StringIO()):
            for stage in stages:
                run_stage(job, stage)
        yield job


def table(header: str, rows: Iterable[Iterable[Any]]) -> None:
    print(f"\n| {header} |\n{'|---' * (header.count('|') + 1)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
