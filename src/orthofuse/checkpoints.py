"""Finished pieces of a long job, kept so that an interrupted run resumes."""

import hashlib
import shutil
from pathlib import Path

from orthofuse.files import sha256, write_whole


class Checkpoints:
    """A folder of Parquet files, each named for its piece and its own hash, so that damage shows."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.paths: dict[str, Path] = {}
        for path in folder.glob("*.parquet"):
            name, _, digest = path.stem.rpartition("-")
            if sha256(path).startswith(digest):
                self.paths[name] = path

    def put(self, name: str, content: bytes) -> None:
        path = self.folder / f"{name}-{hashlib.sha256(content).hexdigest()[:16]}.parquet"
        write_whole(path, content)
        self.paths[name] = path

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
