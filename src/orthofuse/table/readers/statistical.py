"""Reads the files of Stata, SAS and SPSS, with their value labels and their ways of counting time."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.errors import DataError
from orthofuse.table.cells import Cells, is_text
from orthofuse.table.readers.decoding import NOT_WESTERN, SET_ENCODING, WESTERN, codec_name
from orthofuse.table.readers.request import Request

DAY = 86_400  # seconds
SAS_MOMENTS = (
    r"(DATETIME|DATEAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|MDYAMPM|NLDATM\D*|([BE]|IS)8601(D[NTXZ]|LX)|EURDFDT)(?![A-Z])"
)
SAS_DAYS = (
    r"(DATE|YEAR|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?|WEEKDAT|WORDDAT)[A-Z]?|WEEK[UVW]|MONYY|YYMON|JULIAN|MINGUO"
    r"|(NLDATE|EURDF)\D*|([BE]|IS)8601DA)(?![A-Z])"
)
# For each program: a pattern of display formats, the moment that they count from, and the seconds in a step.
SAS_CLOCKS = [(SAS_MOMENTS, "1960-01-01", 1), (SAS_DAYS, "1960-01-01", DAY)]
SPSS_CLOCKS = [(r"[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS", "1582-10-14", 1)]
STATA_CLOCKS = [(r"%-?t[cC]", "1960-01-01", 0.001), (r"%-?t?d", "1960-01-01", DAY)]
CLOCKS: dict[str, list[Any]] = {
    "dta": STATA_CLOCKS,
    "sav": SPSS_CLOCKS,
    "por": SPSS_CLOCKS,
    "sas7bdat": SAS_CLOCKS,
    "xport": SAS_CLOCKS,
}
STATA_MONTHS = {"m": 1, "q": 3, "h": 6}
CARD = 80  # bytes: a transport file is made of these


def read_statistical(path: Path, kind: str, request: Request, cells: Cells) -> None:
    """`kind` is a key of `CLOCKS`."""
    frame, about = _read(path, kind, request.encoding, cells.notes)
    if kind == "xport":
        _check_transport(path.read_bytes(), sum(about.variable_storage_width.values()), len(frame))
    for name, display in about.original_variable_types.items():
        if about.readstat_variable_types[name] == "float":  # so that ids too long for it are noticed
            frame[name] = frame[name].astype("float32")
        if about.readstat_variable_types[name] != "string" and display:
            frame[name] = _dated(frame[name], display, kind)
    cells.frame, cells.value_labels = frame, dict(about.variable_value_labels)


def _read(path: Path, kind: str, encoding: str | None, notes: list[str]) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    def read(encoding: str | None) -> tuple[pd.DataFrame, Any]:
        options = {"encoding": encoding.upper().replace("_", "-")} if encoding and kind != "por" else {}
        return getattr(pyreadstat, f"read_{kind}")(str(path), disable_datetime_conversion=True, **options)

    # Transport files, and Stata's before version 14, do not say what their text is in.
    with path.open("rb") as file:
        unmarked = kind == "xport" or (kind == "dta" and not re.search(rb"<release>1(1[89]|[2-9]\d)", file.read(40)))
    attempts = [codec_name(encoding)] if encoding else ["utf-8" if unmarked else None, "cp1252"]
    for attempt in attempts:
        try:
            frame, about = read(attempt)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeDecodeError) or re.search("encoding|character set", str(error)):
                continue
            raise
        if attempt == "cp1252" and not encoding:
            words = [word for _, column in frame.items() if is_text(column) for word in column.dropna().unique()]
            words += [label for labels in about.variable_value_labels.values() for label in labels.values()]
            if NOT_WESTERN.search("\n".join(words)):
                break
            notes.append(WESTERN)
        return frame, about
    raise DataError(f"its text is not {encoding or 'UTF-8'}, and its encoding is unclear. To read it, {SET_ENCODING}")


def _dated(column: pd.Series, display: str, kind: str) -> pd.Series:
    """The column as dates, if that is how its program shows it."""
    stata = re.match(r"%-?t([wmqh])", display) if kind == "dta" else None
    clock = next((rest for pattern, *rest in CLOCKS[kind] if re.match(pattern, display, re.IGNORECASE)), None)
    if not stata and not clock:
        return column
    steps = column.astype(float).to_numpy()
    if clock:
        moments = np.datetime64(clock[0], "us") + (steps * clock[1] * 1e6).round().astype("timedelta64[us]")
    elif stata and stata[1] == "w":  # Stata's years have 52 weeks, and each begins a new one
        years = np.datetime64("1960") + (steps // 52).astype("timedelta64[Y]")
        moments = years.astype("datetime64[D]") + (steps % 52 * 7).astype("timedelta64[D]")
    elif stata:
        moments = np.datetime64("1960-01") + (steps * STATA_MONTHS[stata[1]]).astype("timedelta64[M]")
    return pd.Series(moments.astype("datetime64[us]"), column.index)


def _check_transport(content: bytes, width: int, rows: int) -> None:
    """Its readers take whatever rows there are, so a file that was cut short would only look smaller."""
    if len(re.findall(rb"HEADER RECORD\*{7}MEMB", content)) > 1:
        raise DataError("it holds several data sets. Save the one with the table by itself.")
    header = re.search(rb"HEADER RECORD\*{7}OBS(V8)? +HEADER RECORD!{7}(.{15})", content)
    if header is None:
        raise EOFError("it ends before its rows begin")
    promised = int(header[2]) if header[1] and header[2].strip().isdigit() else 0
    if len(content) % CARD or content[header.start() + CARD + rows * width :].strip(b" \0") or promised > rows:
        raise EOFError(f"it is cut short after {rows:,} rows")
