"""Fetches the survey once, and never keeps half a file, or a page that stands in its place."""

import re
import time
import uuid
from collections.abc import Sequence
from pathlib import Path

import requests
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from orthofuse.data.sources import check_hash
from orthofuse.errors import DataError, TransientError
from orthofuse.files import sha256, write_whole
from orthofuse.terminal import progress, say

PAUSES = (0.5, 2.0, 6.0)  # seconds before each retry, unless the server asks for more
LONGEST_WAIT = 300  # seconds; a server that asks for more is left for a later run
REMEDY = "Check data.url and your connection, or fetch the file yourself and set data.source to its path."


def download(url: str, path: Path, pinned: str | None, columns: Sequence[str]) -> str:
    """Returns the file's SHA-256, which is also recorded beside it. A cached copy is used if it still matches.

    The table's header must hold one of `columns`.
    """
    record = path.with_name(path.name + ".sha256")
    cached = path.exists() and record.exists() and _is_table(path, columns)
    if cached and record.read_text().split() == [digest := sha256(path), url]:
        check_hash(path, digest, pinned)
        return digest
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")  # DVC's experiments may run at once
    try:
        _fetch_with_retries(url, partial, columns)
        check_hash(url, digest := sha256(partial), pinned)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    write_whole(record, f"{digest} {url}\n")
    return digest


def _fetch_with_retries(url: str, path: Path, columns: Sequence[str]) -> None:
    for pause in (*PAUSES, None):
        asked = 0.0
        try:
            _fetch(url, path)
            if _is_table(path, columns):
                return
            reason = f"it gave a web page or a message, not a table with the column {' or '.join(columns)}"
        except requests.RequestException as error:
            status = 0 if error.response is None else error.response.status_code
            reason, asked = f"HTTP {status}" if status else type(error).__name__, _asked_to_wait(error.response)
            if isinstance(error, ValueError) or (400 <= status < 500 and status not in (408, 429)):
                raise DataError(f"Cannot download {url} ({reason}). {REMEDY}") from None
        if asked > LONGEST_WAIT:
            raise DataError(
                f"Cannot download {url} ({reason}). It asks for a wait: run again in {asked / 60:,.0f} min."
            )
        if pause is None:
            raise TransientError(f"Cannot download {url} ({reason}, {len(PAUSES) + 1} tries). {REMEDY}")
        if asked > pause:
            say(f"The server is busy ({reason}), and asks for a wait of {asked:.0f} s.")
        time.sleep(max(pause, asked))


def _asked_to_wait(response: requests.Response | None) -> float:
    """Retry-After holds seconds or a date."""
    try:
        return 0.0 if response is None else Retry().parse_retry_after(response.headers.get("Retry-After", "0"))
    except InvalidHeader:
        return 0.0


def _fetch(url: str, path: Path) -> None:
    with requests.get(url, stream=True, timeout=(15, 60), headers={"Accept-Encoding": "identity"}) as response:
        response.raise_for_status()
        size = int(response.headers.get("Content-Length", 0)) or None
        with path.open("wb") as file, progress("Downloading", size) as advance:
            for chunk in response.iter_content(1 << 18):
                advance(file.write(chunk))


def _is_table(path: Path, columns: Sequence[str]) -> bool:
    with path.open("rb") as file:
        head = file.read(1 << 20)
    if head.startswith((b"PK\x03\x04", b"\x1f\x8b", b"PAR1")):  # zip, gzip or Parquet: the reader will judge it
        return True
    text = head.decode("utf-16" if head[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace").lstrip()
    cells = {cell.strip('" ').lower() for cell in re.split(r"[,;|\t\r\n]", text)}
    return not text.startswith(("<", "{", "[")) and any(name.lower() in cells for name in columns)
