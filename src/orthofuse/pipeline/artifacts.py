"""A stage's files: built aside by one run at a time, moved into place when complete, and checked before reuse."""

import errno
import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from orthofuse.checkpoints import code_hash
from orthofuse.errors import OrthofuseError
from orthofuse.files import sha256, write_whole
from orthofuse.terminal import say

FORMAT = 1
MANIFEST = "manifest.json"


def fingerprint(*inputs: Any) -> str:
    """Changes with the inputs, with this package's code and with the numerical libraries."""
    return hashlib.sha256(json.dumps([FORMAT, code_hash(), *inputs]).encode()).hexdigest()[:24]


def read_json(path: Path) -> Any:
    return json.loads(path.read_bytes())


def write_json(path: Path, content: Any) -> None:
    write_whole(path, json.dumps(content, indent=2) + "\n")


def _manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = read_json(folder / MANIFEST)
        return {"key": manifest["key"], "files": dict(manifest["files"])}
    except (OSError, ValueError, KeyError, TypeError):
        return {"key": None, "files": {}}


def listed(folder: Path) -> list[Path]:
    """The files that the last complete build wrote, relative to the folder."""
    paths = map(Path, _manifest(folder)["files"])
    return [path for path in paths if not path.is_absolute() and ".." not in path.parts]


def is_fresh(folder: Path, key: str) -> bool:
    manifest = _manifest(folder)
    try:
        return manifest["key"] == key and all(sha256(folder / n) == digest for n, digest in manifest["files"].items())
    except OSError:
        return False


@contextmanager
def building(folder: Path, key: str) -> Iterator[Path]:
    """Yields an empty folder to write in. Its files replace the last build's only if the block finishes.

    Files are moved one by one, the manifest last, so that a user's own files in the folder are left alone.
    """
    aside = folder / ".partial"
    shutil.rmtree(aside, ignore_errors=True)
    aside.mkdir(parents=True)
    try:
        yield aside
        (aside / MANIFEST).unlink(missing_ok=True)  # it cannot list itself
        names = sorted(path.relative_to(aside) for path in aside.rglob("*") if path.is_file())
        files = {name.as_posix(): sha256(aside / name) for name in names}
        write_json(aside / MANIFEST, {"format": FORMAT, "key": key, "files": files})
        stale = set(listed(folder)) - set(names)
        for name in names:
            with (aside / name).open("r+b") as file:
                os.fsync(file.fileno())
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name in [*names, Path(MANIFEST)]:
            (aside / name).replace(folder / name)
        for name in stale:
            (folder / name).unlink(missing_ok=True)
            for parent in name.parents[:-1]:
                if (folder / parent).is_dir() and not any((folder / parent).iterdir()):
                    (folder / parent).rmdir()
    finally:
        shutil.rmtree(aside, ignore_errors=True)
        if not any(folder.iterdir()):
            folder.rmdir()


@cache
def _lock(path: Path) -> BaseFileLock:
    return FileLock(path, thread_local=False)


@contextmanager
def one_at_a_time(folder: Path) -> Iterator[None]:
    """Waits for any other run that writes in this folder. The system frees the lock of a run that is killed."""
    with disk_errors():
        lock = _lock(folder.resolve() / ".lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            say(f"Waiting for another run that is using {folder}.")
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        where = f" at {error.filename}" if error.filename else ""
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OrthofuseError(
                f"The disk is full{where}. Free some space and run again: finished work is kept."
            ) from error
        raise OrthofuseError(
            f"A file could not be used{where}: {error.strerror or error}. Check its path and permissions."
        ) from error
