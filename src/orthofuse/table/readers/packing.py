"""Unpacks a compressed file, whatever format lies inside."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyarrow as pa

from orthofuse.errors import DataError
from orthofuse.table.readers import request

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(path, compression="zstd"),
    **{b"BZh%d1AY" % size: bz2.open for size in range(1, 10)},
}
# Members that show a zip file to be a document of another kind.
DOCUMENTS = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "content.xml": "an OpenDocument file",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "an Apple Numbers file",
}


def plain_name(path: Path) -> str:
    return path.stem if path.suffix.lower() in SUFFIXES else path.name


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself if it is not compressed, and otherwise a temporary copy of what it holds."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            if (member := _only_member(archive)) is None:
                yield path
            else:
                with _copy(archive.open(member), Path(member).name) as copy:
                    yield copy
    elif opener := next((opener for magic, opener in OPENERS.items() if start.startswith(magic)), None):
        with _copy(opener(path), plain_name(path)) as copy:
            yield copy
    else:
        yield path


def _only_member(archive: zipfile.ZipFile) -> str | None:
    """None for an Excel workbook, which is read as it is."""
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if "xl/workbook.xml" in names:
        if sum(item.file_size for item in archive.infolist()) > request.MOST_EXCEL_BYTES:
            raise DataError(f"it unpacks to over {request.MOST_EXCEL_BYTES / 1e9:g} GB. Save it as CSV or Parquet.")
        return None
    if kind := next((kind for member, kind in DOCUMENTS.items() if member in names), None):
        raise DataError(f"it is {kind}, which orthofuse does not read. Save the table as CSV or .xlsx.")
    if len(names) != 1:
        raise DataError(f"it is an archive of {len(names)} files. Unpack it, and give the table or the folder.")
    if archive.getinfo(names[0]).flag_bits & 1:
        raise DataError("it is locked with a password. Unpack it, and give the table.")
    return names[0]


@contextmanager
def _copy(packed: Any, name: str) -> Iterator[Path]:
    with TemporaryDirectory() as folder:
        path = Path(folder) / f"unpacked{Path(name).suffix}"
        with packed, path.open("wb") as file:
            while chunk := packed.read(1 << 24):
                file.write(chunk)
                if file.tell() > request.MOST_BYTES:
                    limit = f"{request.MOST_BYTES / 1e9:g} GB"
                    raise DataError(f"it unpacks to over {limit}. Save it as Parquet, or drop columns.")
        yield path
