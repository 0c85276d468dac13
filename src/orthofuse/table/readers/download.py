"""Fetches a file over HTTP, and never keeps half of it, or a page that stands in its place."""

import re
from collections.abc import Generator, Sequence
from pathlib import Path

import requests
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from orthofuse.addresses import Address
from orthofuse.files import replacing, sha256, write_whole
from orthofuse.table.readers.retrying import Refused, Unavailable, unless_silent, with_retries
from orthofuse.table.readers.sources import check_hash
from orthofuse.terminal import progress

REMEDY = "Check the address and your connection, or fetch the file yourself and set data.source to its path."


def download_once(address: Address, path: Path, pinned: str | None, timeout: float, columns: Sequence[str]) -> str:
    """Returns the file's SHA-256, which is also recorded beside it. A cached copy is used if it still matches."""
    record = path.with_name(path.name + ".sha256")
    recorded = record.read_text().strip() if path.exists() and record.exists() and _is_table(path, columns) else ""
    digest, _, origin = recorded.partition(" ")
    identity = address.identity()
    # Earlier releases recorded the address unmasked.
    if origin and identity in (origin, Address(origin).identity()) and digest == sha256(path):
        check_hash(path, digest, pinned)
    else:
        with replacing(path) as partial:
            download(address, partial, timeout, columns)
            check_hash(address, digest := sha256(partial), pinned)
    if recorded != (line := f"{digest} {identity}"):
        write_whole(record, line + "\n")
    return digest


def download(address: Address, path: Path, timeout: float, columns: Sequence[str] = ()) -> None:
    """If there are `columns`, the table's header must hold one of them."""

    def attempt() -> None:
        with path.open("wb") as file, progress("Downloading", None) as advance:
            for chunk in unless_silent(_chunks(address.revealed(), timeout), timeout):
                advance(file.write(chunk))
        if not _is_table(path, columns):
            wanted = f" with the column {' or '.join(columns)}" * bool(columns)
            raise Unavailable(f"it gave a web page or a message, not a table{wanted}")

    with_retries(attempt, f"Cannot download {address}", REMEDY)


def _chunks(url: str, timeout: float) -> Generator[bytes, None, None]:
    """The library's own messages hold the address, so only their kind is passed on."""
    try:
        with requests.get(url, stream=True, timeout=2 * timeout, headers={"Accept-Encoding": "identity"}) as response:
            response.raise_for_status()
            yield from response.iter_content(1 << 16)
    except requests.HTTPError as error:
        assert error.response is not None
        if (status := error.response.status_code) < 500 and status not in (408, 429):
            raise Refused(f"HTTP {status}") from None
        raise Unavailable(f"HTTP {status}", _asked_to_wait(error.response)) from None
    except ValueError as error:  # a malformed address
        raise Refused(type(error).__name__) from None
    except requests.exceptions.ChunkedEncodingError:
        raise Unavailable("it was cut short") from None
    except requests.RequestException as error:
        raise Unavailable(type(error).__name__) from None


def _asked_to_wait(response: requests.Response) -> float:
    """Retry-After holds seconds or a date."""
    try:
        return Retry().parse_retry_after(response.headers.get("Retry-After", "0"))
    except InvalidHeader:
        return 0.0


def _is_table(path: Path, columns: Sequence[str]) -> bool:
    with path.open("rb") as file:
        head = file.read(1 << 20)
    if head.startswith((b"PK\x03\x04", b"\x1f\x8b", b"PAR1", b"<stata_dta>")):  # the reader will judge these
        return True
    text = head.decode("utf-16" if head[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace").lstrip()
    cells = {cell.strip('" ').lower() for cell in re.split(r"[,;|\t\r\n]", text)}
    named = any(name.lower() in cells for name in columns) or not columns
    return bool(text) and not text.startswith(("<", "{", "[")) and named
