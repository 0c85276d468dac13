"""Writes files whole or not at all, and finds the folder in which they last."""

import hashlib
import os
import uuid
from pathlib import Path


def write_whole(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def home() -> Path:
    """The current folder, unless that is the copy which DVC makes for an experiment and then deletes."""
    root = os.environ.get("DVC_ROOT")
    return Path(root) if root and Path.cwd().resolve().is_relative_to(Path(root, ".dvc", "tmp").resolve()) else Path()
