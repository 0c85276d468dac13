"""Opens what the library is given in place of a table in memory: Parquet files, or a Dask frame."""

import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import joblib

from orthofuse.checkpoints import code_hash
from orthofuse.errors import DataError, OrthofuseError, SettingsError
from orthofuse.large import Large, Workplace, columns_for
from orthofuse.parallel import connect, each
from orthofuse.specification import Specification
from orthofuse.study.reading import leak_notes, read_study
from orthofuse.table.cells import Cells
from orthofuse.table.frames import is_dask_frame
from orthofuse.table.periods import named_like_a_period
from orthofuse.table.readers.scanning import Outline, Scan, is_parquet
from orthofuse.table.readers.sources import find_files
from orthofuse.table.rows import TypedRows
from orthofuse.table.table import Table


@contextmanager
def workplace(cache: Any, executor: Any, frame: Any, settings: list[Any]) -> Iterator[Workplace]:
    """Its folder is made only if it is needed. It outlasts a failure, if it is the user's and the table is files."""
    key, lasts = uuid.uuid4().hex, cache is not None and isinstance(frame, str | PathLike)
    if lasts:
        files = find_files(os.fspath(frame))
        key = joblib.hash([code_hash(), [path.resolve() for path in files.tables], files.stamps, settings])
    folder = Path(tempfile.gettempdir() if cache is None else cache).expanduser() / f"orthofuse-{key}"
    try:
        yield Workplace(folder, partial(each, executor=executor))
        lasts = False
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT) or str(folder.parent) in str(error):
            raise OrthofuseError(f"Cannot work in {folder.parent}: {error}. Give cache a folder with room.") from error
        raise
    finally:
        if not lasts:
            shutil.rmtree(folder, ignore_errors=True)


def as_large(frame: Any, spec: Specification, part_rows: int | None, place: Workplace, executor: Any) -> Large | None:
    """None for a table in memory."""
    if is_dask_frame(frame):
        frame = frame.reset_index(drop=frame.index.name is None)
        if not all(isinstance(name, str) for name in frame.columns):
            raise DataError("A Dask frame's columns must be named by text, as in Parquet. Rename them.")
        names = list(frame.columns)
        used = columns_for(Table(Outline("The data", names, False).cells()), spec, spec.roles.all_covariates(names))
        (folder := place.folder.resolve() / "frame").mkdir(parents=True, mode=0o700)
        dated = list(frame.select_dtypes(["datetime", "datetimetz"]).columns)
        frame = frame[[name for name in names if name in (*used, *dated) or named_like_a_period(name)]]
        with connect(executor) if isinstance(executor, str) else nullcontext(executor) as client:
            where = {"scheduler": client} if hasattr(client, "get_executor") else {}
            frame.to_parquet(folder, write_index=False, name_function="part-{:08}.pq".format, compute_kwargs=where)
        frame = folder
    if not isinstance(frame, str | PathLike):
        if part_rows is not None:
            raise SettingsError("part_rows goes with Parquet files or a Dask frame. Leave it out.")
        return None
    if not is_parquet(files := find_files(os.fspath(frame))):
        raise DataError(f"{frame} is not Parquet. Read it into a data frame first, or use the command orthofuse fit.")
    scan = Scan(files, spec.task if isinstance(spec.task, str) else None)
    return Large(scan, spec, spec.roles.all_covariates(scan.names), part_rows, False)


def in_memory(frame: Any, spec: Specification, executor: Any, work: str) -> Any:
    with workplace(None, executor, frame, []) as place:
        if (large := as_large(frame, spec, None, place, executor)) and not large.is_small:
            large.must_be_whole(f"A {work} needs all rows together")
        return large.whole() if large else frame


def read_part(spec: Specification, cells: Cells) -> TypedRows:
    typed = read_study(cells, spec.roles, spec.model)
    return replace(typed, notes=typed.notes + leak_notes(typed))
