"""Opens the files of a source, in any supported format, as one table of cells."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from orthofuse.errors import DataError, MissingPackageError, some
from orthofuse.optional import naming_missing_packages
from orthofuse.table.cells import Cells
from orthofuse.table.frames import as_frame
from orthofuse.table.readers import request as limits
from orthofuse.table.readers.decoding import FORMATS, codec_name
from orthofuse.table.readers.excel import read_excel
from orthofuse.table.readers.packing import plain_name, unpacked
from orthofuse.table.readers.rds import read_r
from orthofuse.table.readers.request import Request
from orthofuse.table.readers.sources import Files
from orthofuse.table.readers.stacking import name_tasks, stack
from orthofuse.table.readers.statistical import read_statistical
from orthofuse.table.readers.text import read_text
from orthofuse.table.readers.tidying import tidy

# A format is known by its first bytes, whatever the file is called.
SIGNATURES = {
    "parquet": rb"PAR1(?![\w,;\t|])",  # and not a column of that name
    "feather": rb"ARROW1\0|FEA1\0",
    "arrow stream": rb"\xff\xff\xff\xff",
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{0,80}SPSS PORT FILE",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "r": rb"(RD[XAB][23]\r?\n)?([XB]\n[\0\2\3]|A\r?\n[23]\r?\n)",
}
FOREIGN = {
    "a PDF document": rb"%PDF",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "an SQLite database": rb"SQLite format",
    "a DuckDB database": rb".{8}DUCK\x40",
    "an HDF5, NetCDF or MATLAB file": rb"\x89HDF|CDF[\x01\x02]|MATLAB \d",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an ORC or Avro file": rb"ORC[\0-\x08\x0b-\x1f]|Obj\x01",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "a 7z, RAR or tar archive": rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar *\0",
    "a pointer that Git LFS left in place of the data": rb"version \S+git-lfs",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"',
    "a web page or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)",
}
NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
NUMBERED_PART = re.compile(r"(part|data|chunk)[-_.]?\d.*|[0-9a-f-]{32}.*")


def read_cells(files: Files, request: Request) -> Cells:
    parts, sites = [], []
    for path in files.tables:
        with naming(path):
            sheets = _read(path, request)
        stem, name = Path(plain_name(path)).stem, files.name_of(path)
        for part in sheets:
            sites.append(stem if len(sheets) == 1 else part.name if len(files.tables) == 1 else f"{stem} {part.name}")
            part.name = name if len(sheets) == 1 else f"{name} [{part.name}]"
            for key, value in partitions_of(Path(name).parts[:-1]).items():
                if part.find(key) is None:
                    part.frame[key] = pd.Series(value, part.frame.index, "str")
        parts += sheets
    notes = [f"Not read: {some(map(files.name_of, files.passed_over))}."] * bool(files.passed_over)
    with naming(files.path):
        if len(parts) > 1 and (empty := [part.name for part in parts if part.frame.empty]):
            notes.append(f"These hold no rows: {some(empty)}.")
            sites = [site for site, part in zip(sites, parts, strict=True) if not part.frame.empty]
        if not (parts := [part for part in parts if not part.frame.empty]):
            raise DataError("it has no rows.")
        unnamed = request.task and all(part.find(request.task) is None for part in parts)
        if request.task and unnamed and len(parts) > 1 and not any(map(NUMBERED_PART.fullmatch, sites)):
            notes.append(name_tasks(parts, request.task, sites))
        cells = parts[0] if len(parts) == 1 else stack(files.path.name or str(files.path), parts)
    cells.notes += notes
    return cells


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Names the file, and the true cause, in whatever goes wrong."""
    try:
        with warnings.catch_warnings(action="ignore"), naming_missing_packages():
            yield
    except MissingPackageError as error:
        raise MissingPackageError(f"Cannot read {path}. {error}") from None
    except DataError as error:
        raise DataError(f"Cannot read {path}: {error}") from None
    except MemoryError:
        raise DataError(
            f"Cannot read {path}: it does not fit in memory. Drop columns, or use a larger machine."
        ) from None
    except NotImplementedError as error:
        raise DataError(
            f"Cannot read {path}: it uses a feature that is not supported ({error}). Save it as CSV."
        ) from None
    except Exception as error:  # each format's library has its own errors for a damaged file
        if isinstance(error, OSError) and error.errno:
            raise DataError(f"Cannot read {path}: {error.strerror}. Check its permissions, and the disk.") from None
        reason = str(error).splitlines()[0].rstrip(".") if str(error) else type(error).__name__
        raise DataError(f"Cannot read {path}: {reason}. The file may be damaged: save or fetch it again.") from error


def _read(packed: Path, request: Request) -> list[Cells]:
    if request.encoding:
        codec_name(request.encoding)
    with unpacked(packed) as path:
        with path.open("rb") as file:
            start = file.read(512)
        if foreign := _matched(FOREIGN, start):
            raise DataError(f"it is {foreign}, not a table in a format that orthofuse reads. Save it as {FORMATS}.")
        kind, cells = _matched(SIGNATURES, start), Cells(packed.name, pd.DataFrame())
        if kind == "excel":
            return [tidy(sheet) for sheet in read_excel(path, request)]
        if kind is None:
            read_text(path, request, cells)
        elif kind == "r":
            read_r(path, request, cells)
        elif kind in ("parquet", "feather", "arrow stream"):
            cells.frame = as_frame(_columnar(path, kind))
        else:
            read_statistical(path, kind, request, cells)
    return [tidy(cells)]


def _matched(signatures: dict[str, bytes], start: bytes) -> str | None:
    return next((kind for kind, pattern in signatures.items() if re.match(pattern, start, re.DOTALL)), None)


def _columnar(path: Path, kind: str) -> pa.Table:
    if kind == "arrow stream":
        return pa.ipc.open_stream(path).read_all()
    if kind == "feather":
        from pyarrow import feather

        return feather.read_table(path, memory_map=False)
    with pyarrow.parquet.ParquetFile(path) as file:
        if file.metadata.num_rows * file.metadata.num_columns > limits.MOST_CELLS:
            raise DataError(f"it has over {limits.MOST_CELLS:,} cells. Drop the columns that you do not need.")
        return file.read()


def partitions_of(folders: tuple[str, ...]) -> dict[str, str | None]:
    """A folder named site=North stands for a column."""
    found = (unquote(folder).partition("=") for folder in folders if "=" in folder)
    return {key: None if value == NO_PARTITION else value for key, _, value in found}
