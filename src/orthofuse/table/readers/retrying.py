"""Patience with a source that is down, slow or cut short."""

import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from queue import Empty, Full, Queue
from typing import Any, TypeVar

from orthofuse.errors import DataError, TransientError
from orthofuse.terminal import say

PAUSES = (0.5, 2.0, 6.0)  # seconds before each retry, unless the server asks for more
LONGEST_WAIT = 300  # seconds; a server that asks for more is left for a later run
T = TypeVar("T")


class Refused(Exception):
    """Trying again would not help. The message is the reason, and holds no secret."""


class Unavailable(Exception):
    """Trying again may help, after any seconds that the server asked for."""

    def __init__(self, reason: str, wait: float = 0.0) -> None:
        super().__init__(reason)
        self.wait = wait


def with_retries(attempt: Callable[[], None], failure: str, remedy: str) -> None:
    for pause in (*PAUSES, None):
        try:
            return attempt()
        except Refused as error:
            raise DataError(f"{failure} ({error}). {remedy}") from None
        except Unavailable as error:
            reason, wait = str(error), error.wait
        if wait > LONGEST_WAIT:
            raise DataError(f"{failure} ({reason}). It asks for a wait: run again in {wait / 60:,.0f} min.")
        if pause is None:
            raise TransientError(f"{failure} ({reason}, {len(PAUSES) + 1} tries). {remedy}")
        say(f"The source failed ({reason}). Trying again in {max(pause, wait):.0f} s.")
        time.sleep(max(pause, wait))


def unless_silent(pieces: Generator[T, None, None], seconds: float) -> Iterator[T]:
    """Gives up if a piece takes longer than this. A driver's own timeouts miss a frozen server, and a trickle."""
    queue, left, end = Queue[Any](maxsize=2), threading.Event(), object()

    def hand_over(item: object) -> bool:
        while not left.is_set():
            with suppress(Full):
                queue.put(item, timeout=0.1)
                return True
        return False

    def fetch() -> None:
        try:
            with closing(pieces):
                all(map(hand_over, pieces))
            hand_over(end)
        except Exception as error:  # raised again in the caller's thread
            hand_over(error)

    threading.Thread(target=fetch, daemon=True).start()
    try:
        while (item := queue.get(timeout=seconds)) is not end:
            if isinstance(item, Exception):
                raise item
            yield item
    except Empty:
        raise Unavailable(f"it stalled for {seconds:g} s, which is compute.timeout") from None
    finally:
        left.set()
