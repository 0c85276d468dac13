"""Fetches the survey once, and never leaves half a file."""

import time
from pathlib import Path

import requests

from orthofuse.data.sources import check_hash
from orthofuse.errors import DataError, TransientError
from orthofuse.files import sha256
from orthofuse.terminal import progress

PAUSES = (0.5, 2.0, 6.0)  # seconds before each retry


def download(url: str, path: Path, pinned: str | None = None) -> str:
    """Returns the file's SHA-256, which is also recorded beside it. A cached copy is used if it still matches."""
    record = path.with_name(path.name + ".sha256")
    if path.exists() and record.exists() and record.read_text().split() == [digest := sha256(path), url]:
        check_hash(path, digest, pinned)
        return digest
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        _fetch_with_retries(url, partial)
        check_hash(url, digest := sha256(partial), pinned)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    record.write_text(f"{digest} {url}\n")
    return digest


def _fetch_with_retries(url: str, path: Path) -> None:
    remedy = "Check data.url and your connection, or fetch the file yourself and set data.source to its path."
    for pause in (*PAUSES, None):
        try:
            return _fetch(url, path)
        except requests.RequestException as error:
            status = 0 if error.response is None else error.response.status_code
            reason = f"HTTP {status}" if status else type(error).__name__
            if isinstance(error, ValueError) or (400 <= status < 500 and status not in (408, 429)):
                raise DataError(f"Cannot download {url} ({reason}). {remedy}") from None
            if pause is None:
                raise TransientError(f"Cannot download {url} ({reason}, {len(PAUSES) + 1} tries). {remedy}") from None
            time.sleep(pause)


def _fetch(url: str, path: Path) -> None:
    with requests.get(url, stream=True, timeout=(15, 60), headers={"Accept-Encoding": "identity"}) as response:
        response.raise_for_status()
        size = int(response.headers.get("Content-Length", 0)) or None
        with path.open("wb") as file, progress("Downloading", size) as advance:
            for chunk in response.iter_content(1 << 18):
                advance(file.write(chunk))
    with path.open("rb") as file:
        if file.read(200).lstrip()[:1] in (b"<", b""):
            raise DataError(f"{url} gave a web page or nothing, not a table. Check data.url.")
