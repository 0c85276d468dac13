"""A run's copy of a source that is not on the disk, and the hashes by which DVC sees any input change."""

import hashlib
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from orthofuse.addresses import Address, is_address
from orthofuse.errors import SettingsError
from orthofuse.pipeline.artifacts import building, is_fresh, write_json
from orthofuse.pipeline.schema import Params
from orthofuse.table.readers.sources import Files, Source, check_hash, find_files
from orthofuse.terminal import say

FOLDER, EARLIER, ROWS = "snapshot", "earlier-snapshots", "rows"


def snapshot(params: Params, work: Path, refresh: bool) -> Source:
    """Fetches the source anew, unless the last copy is wanted, or data.sha256 pins one that was kept."""
    data, folder = params.data, work / FOLDER
    address = Address(data.source if is_address(data.source) else f"sqlite:///{Path(data.source).expanduser()}")
    key, chosen = hashlib.sha256(f"{address.identity()} {data.query}".encode()).hexdigest()[:24], data.files or ()
    if data.sha256:
        for kept in (work / EARLIER / data.sha256.lower(), folder / ROWS):
            if kept.is_dir() and (source := _source(kept, chosen)).sha256 == data.sha256.lower():
                return source
    if not refresh and is_fresh(folder, key):
        return _source(folder / ROWS, chosen)
    say(f"Taking a snapshot of {address}")
    with building(folder, key) as out:
        (out / ROWS).mkdir()
        _fetch(address, data.query, out / ROWS, params.compute.timeout)
        check_hash(address, digest := _files(out / ROWS, chosen).sha256(), data.sha256)
        if (folder / ROWS).is_dir() and (last := _hash_of(folder / ROWS, chosen)) != digest:
            shutil.rmtree(work / EARLIER / last, ignore_errors=True)
            (work / EARLIER).mkdir(exist_ok=True)
            (folder / ROWS).rename(work / EARLIER / last)
    return Source(_files(folder / ROWS, chosen), digest)


def _files(folder: Path, chosen: Sequence[str]) -> Files:
    entries = list(folder.iterdir())
    lone = len(entries) == 1 and entries[0].is_file() and not chosen
    return find_files(str(entries[0] if lone else folder), chosen)


def _source(folder: Path, chosen: Sequence[str]) -> Source:
    files = _files(folder, chosen)
    return Source(files, files.sha256())


def _hash_of(folder: Path, chosen: Sequence[str]) -> str:
    """Of an earlier snapshot, which may be of another source, and so lack the chosen files."""
    try:
        return _files(folder, chosen).sha256()
    except ValueError:
        return Files(folder, tuple(sorted(path for path in folder.rglob("*") if path.is_file()))).sha256()


def _fetch(address: Address, query: str | None, folder: Path, timeout: float) -> None:
    scheme = address.revealed().partition("://")[0].lower()
    if scheme in ("http", "https", "s3") and query:
        raise SettingsError(f"data.query needs a database, and {address} is a file. To pick rows, use data.filter.")
    if query:
        from orthofuse.table.readers.databases import fetch_rows

        fetch_rows(address, query, folder / "query.parquet", timeout)
    elif scheme == "s3":
        from orthofuse.table.readers.buckets import fetch_objects

        fetch_objects(address, folder, timeout)
    elif scheme in ("http", "https"):
        from orthofuse.table.readers.download import download

        name = unquote(re.split("[?#;]", address)[0].rpartition("/")[2])
        download(address, folder / (re.sub(r"[^\w.-]+", "_", name).strip("._")[-100:] or "table"), timeout)
    else:
        raise SettingsError(f"{address} is no http, https or s3 address. If it is a database's, give data.query too.")


def record_inputs(params: Params, work: Path, source: Source) -> None:
    """dvc.yaml cannot name an input that may be an address or absent, so its stages depend on this record of them."""
    inputs = {"source": params.data.source, "query": params.data.query, "sha256": source.sha256}
    if traits := params.report.traits_file:
        inputs |= {"traits_file": traits, "traits_sha256": find_files(traits).sha256()}
    write_json(work / FOLDER / "inputs.json", inputs)
