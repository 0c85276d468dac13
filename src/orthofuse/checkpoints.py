"""Finished pieces of a long job, kept so that an interrupted run resumes."""

import hashlib
import shutil
from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from orthofuse.files import sha256, write_whole
from orthofuse.parallel import FanOut
from orthofuse.terminal import progress, say

PACKAGE = Path(__file__).parent
Dump = Callable[[Any], bytes]


@cache
def code_hash() -> str:
    """Of this package and the numerical libraries, so that no piece of work outlives the code that did it."""
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        if path.relative_to(PACKAGE).parts[0] != "workspace":
            digest.update(path.read_bytes())
    return digest.hexdigest() + "".join(map(version, ("numpy", "pandas", "scipy", "lightgbm", "scikit-learn")))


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

    def drop_others(self) -> "Checkpoints":
        """Deletes the folders beside this one, which hold the pieces of other data or parameters."""
        for other in set(self.folder.parent.glob("*")) - {self.folder}:
            shutil.rmtree(other, ignore_errors=True)
        return self

    def complete(
        self, fan_out: FanOut, function: Callable[[Any], Any], work: Mapping[str, Any], dump: Dump, kind: str
    ) -> list[Path]:
        """Runs the pieces that are not yet saved, and gives the files of all, in the order of `work`."""
        todo = [name for name in work if name not in self.paths]
        if done := len(work) - len(todo):
            say(f"Resuming: {done} of {len(work)} {kind} are already done.")
        with progress(kind.capitalize(), len(work), done) as advance:
            for position, answer in fan_out(function, [work[name] for name in todo]) if todo else ():
                self.put(todo[position], dump(answer))
                advance(1)
        return [self.paths[name] for name in work]
