"""Fetches an object from S3, or all those under a prefix or a pattern."""

import shutil
from collections.abc import Generator
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from orthofuse.addresses import Address
from orthofuse.optional import require
from orthofuse.table.readers.retrying import Refused, Unavailable, unless_silent, with_retries

BLOCK = 1 << 22  # bytes a request
REMEDY = "Check the address, and the AWS_ variables that give the keys and any endpoint."


def fetch_objects(address: Address, folder: Path, timeout: float) -> None:
    require("s3fs")

    def attempt() -> None:
        shutil.rmtree(folder, ignore_errors=True)
        for name, block in unless_silent(_blocks(address), timeout):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with (folder / name).open("ab") as file:
                file.write(block)

    with_retries(attempt, f"Cannot fetch {address}", REMEDY)


def _blocks(address: Address) -> Generator[tuple[str, bytes], None, None]:
    """Each is under its object's name within the prefix. s3fs refuses an object that is replaced between two blocks."""
    import fsspec
    from botocore.exceptions import NoCredentialsError, ParamValidationError, PartialCredentialsError

    login, at, path = address.revealed().partition("://")[2].rpartition("@")
    if ":" not in login:  # then any @ is the object's own
        login, path = "", login + at + path
    keys = dict(zip(("key", "secret"), map(unquote, login.split(":", 1)), strict=True)) if login else {}
    try:
        once = {"retries": {"total_max_attempts": 1}}
        store = fsspec.filesystem("s3", skip_instance_cache=True, config_kwargs=once, **keys)
        store.retries = 1  # they are made, and announced, by the caller
        top = PurePosixPath(path)
        if "*" in path:
            names, top = store.glob(path), next(above for above in top.parents if "*" not in str(above))
        elif store.info(path)["type"] == "file":
            names, top = [path], top.parent
        else:
            names = store.find(path)
        if not (names := [name for name in names if not name.endswith("/") and store.isfile(name)]):
            raise FileNotFoundError
        for name in names:
            if ".." in (within := PurePosixPath(name).relative_to(top)).parts:
                raise Refused(f"the name {within} leads out of its folder")
            with store.open(name, cache_type="none") as file:
                for _ in range(0, file.size or 1, BLOCK):
                    yield str(within), file.read(BLOCK)
    except Refused:
        raise
    except FileNotFoundError:
        raise Refused("there is no such bucket or object") from None
    except (PermissionError, NoCredentialsError, PartialCredentialsError, ParamValidationError) as error:
        raise Refused(address.scrubbed(error)) from None
    except Exception as error:  # s3fs, botocore and aiohttp each have their own
        raise Unavailable(address.scrubbed(error) or type(error).__name__) from None
