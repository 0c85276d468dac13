"""One run at a time in a folder, and plain words for what the disk refuses."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from orthofuse.errors import OrthofuseError
from orthofuse.terminal import say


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
