"""Finds the files that a path stands for: one file, a folder, or a pattern."""

import glob
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from orthofuse.errors import DataError, suggestion
from orthofuse.files import sha256
from orthofuse.table.readers import request
from orthofuse.table.readers.packing import plain_name

COLUMNAR = (".parquet", ".pq", ".feather", ".arrow", ".ipc")
STATISTICAL = (".dta", ".sas7bdat", ".xpt", ".sav", ".zsav", ".por", ".rds")
SUFFIXES = (*COLUMNAR, *STATISTICAL, ".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".xls")


class Files:
    """`path` is as the user gave it, and `passed_over` is what else a folder holds."""

    def __init__(self, path: Path, tables: tuple[Path, ...], passed_over: tuple[Path, ...] = ()) -> None:
        self.path, self.tables, self.passed_over = path, tables, passed_over
        self.stamps = self._stamps()

    def _stamps(self) -> list[tuple[int, int, int]]:
        return [(status.st_ino, status.st_size, status.st_mtime_ns) for status in map(Path.stat, self.tables)]

    def changed(self) -> bool:
        return self._stamps() != self.stamps

    def sha256(self) -> str:
        """A file's own hash. That of several covers their names too, which may be the tasks'."""
        if self.tables == (self.path,):
            return sha256(self.path)
        listing = "".join(f"{sha256(path)} {self.name_of(path)}\n" for path in self.tables)
        return hashlib.sha256(listing.encode(errors="replace")).hexdigest()

    def name_of(self, path: Path) -> str:
        within = next(folder for folder in (self.path, *self.path.parents) if path.is_relative_to(folder))
        return path.relative_to(within).as_posix() if path != within else path.name


@dataclass(frozen=True, eq=False)
class Source:
    """Files, or else a synthetic table with each task's true effect."""

    files: Files | None
    sha256: str
    frame: pd.DataFrame | None = None
    planted: dict[str, float] = field(default_factory=dict)

    @property
    def path(self) -> Path | None:
        return None if self.files is None else self.files.path


def check_hash(name: object, digest: str, pinned: str | None) -> None:
    if pinned and digest != pinned.lower():
        raise DataError(
            f"{name} has SHA-256 {digest}, but data.sha256 pins {pinned}. Check the file, or change the pin."
        )


def find_files(source: str, chosen: Sequence[str] = ()) -> Files:
    """`chosen` holds names or patterns within the folder `source`."""
    path = Path(source).expanduser()
    if chosen:
        files = Files(path, tuple(dict.fromkeys(found for name in chosen for found in _matching(path / name))))
    elif path.is_dir():
        files = _in_folder(path)
    else:
        files = Files(path, tuple(_matching(path)))
    for table in files.tables:  # before any is hashed or read; columnar files are limited by their cells instead
        if table.stat().st_size > request.MOST_BYTES and table.suffix.lower() not in COLUMNAR:
            limit = f"{request.MOST_BYTES / 1e9:g} GB"
            raise DataError(f"{table} is over the limit of {limit}. Save it as Parquet, or drop columns.")
    return files


def _matching(path: Path) -> list[Path]:
    found = [path] if path.is_file() else [Path(name) for name in sorted(glob.glob(str(path))) if Path(name).is_file()]
    if not found:
        near = [str(other) for other in path.parent.glob("*") if other.is_file()] + ["sample", "eia"]
        raise DataError(f"There is no file {path}.{suggestion(path, near)} Give a file's path, 'sample' or 'eia'.")
    return found


def _in_folder(folder: Path) -> Files:
    if (folder / "_delta_log").exists():
        raise DataError(f"{folder} is a Delta table, whose folder also holds replaced rows. Export it as Parquet.")
    entries = _entries(folder)
    tables = [path for path in entries if path.is_file() and Path(plain_name(path)).suffix.lower() in SUFFIXES]
    if not tables:
        raise DataError(f"The folder {folder} holds no table. Give a file, or name the files in data.files.")
    return Files(folder, tuple(tables), tuple(path for path in entries if path not in tables))


def _entries(folder: Path) -> list[Path]:
    """Folders named key=value are partitions. Names that begin with . or _ are bookkeeping, and ~$ is Excel's lock."""
    visible = [path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "_", "~$"))]
    return [entry for path in visible for entry in (_entries(path) if path.is_dir() and "=" in path.name else [path])]
