"""Messages and progress bars, and the settings that keep the tools underneath quiet and offline."""

import atexit
import gc
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from types import TracebackType

from orthofuse.errors import OrthofuseError
from orthofuse.optional import installed, missing_package, naming_missing_packages

QUIET = {
    "DO_NOT_TRACK": "1",
    "DVC_NO_ANALYTICS": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "MLFLOW_LOGGING_LEVEL": "CRITICAL",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    # MLflow's own limits would wait on a dead server for minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
}
REDRAW = 0.1  # seconds between two drawings of plain progress, as in rich
# A driver that keeps a log of its runs listens here.
LOG = logging.getLogger("orthofuse")
LOG.setLevel(logging.INFO)
LOG.addHandler(logging.NullHandler())
LOG.propagate = False


class Terminated(KeyboardInterrupt):
    """SIGTERM, raised so that a run tidies up as it does after Ctrl-C."""


def quiet_tools() -> None:
    """Call before importing any of the tools. A value that the user has set stands."""
    for name, value in QUIET.items():
        os.environ.setdefault(name, value)
    if not installed("prefect"):
        _name_missing_packages_at_exit()


@cache
def _name_missing_packages_at_exit() -> None:
    """A workspace's flows import Prefect before they reach `exit_code`."""
    usual = sys.excepthook

    def report(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if missing := missing_package(error):
            print(f"error: {missing}", file=sys.stderr)
        else:
            usual(kind, error, trace)

    sys.excepthook = report


def say(message: str, level: int = logging.INFO) -> None:
    LOG.log(level, message.strip("\n"))
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(message.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:  # a reader such as `head` has seen enough, which is no reason to stop the work
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def warn(message: str) -> None:
    say(f"Warning: {message}", logging.WARNING)


def short(name: object, most: int = 28) -> str:
    """A name on one line, with its middle left out if it is long."""
    name = int(name) if isinstance(name, float) and name.is_integer() else name  # ids beside a gap are floats
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    return text if len(text) <= most else f"{text[: most - 9]}…{text[-8:]}"


@contextmanager
def progress(description: str, total: float | None, done: int = 0) -> Iterator[Callable[[float], None]]:
    """Yields a function that advances the bar, which is drawn only in a terminal."""
    if not installed("rich"):
        with _plain_progress(description, total, done) as advance:
            yield advance
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total, completed=done)
        yield lambda amount: bar.advance(task, amount)


@contextmanager
def _plain_progress(description: str, total: float | None, before: float) -> Iterator[Callable[[float], None]]:
    """The share done and the time left, on one line that is rewritten."""
    start = drawn = time.monotonic()
    done, width, shown = before, 0, sys.stderr is not None and sys.stderr.isatty()

    def draw(text: str) -> None:
        nonlocal width
        if shown:
            print(f"\r{text:<{width}}\r", end="", file=sys.stderr, flush=True)
        width = len(text)

    def advance(amount: float) -> None:
        nonlocal done, drawn
        done += amount
        if total and done > before and (now := time.monotonic()) - drawn >= REDRAW:
            drawn, left = now, (now - start) * max(total - done, 0) / (done - before)
            draw(f"{description}: {done / total:.0%}, {timedelta(seconds=round(left))} left")

    draw(description)
    try:
        yield advance
    finally:
        draw("")


def spare_the_collector() -> None:
    """The tools' imports make millions of lasting objects, which it would otherwise scan over and over."""
    gc.set_threshold(200_000, 20, 50)
    atexit.register(gc.freeze)


def _terminate(*_: object) -> None:
    raise Terminated


@contextmanager
def _heeding_sigterm() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def exit_code(action: Callable[[], object]) -> int:
    """Runs a command, and turns what the user can mend into a message without a traceback."""
    spare_the_collector()
    try:
        with _heeding_sigterm(), naming_missing_packages():
            action()
    except OrthofuseError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print(
            "error: The machine ran out of memory. Use fewer columns or workers, or a larger machine.", file=sys.stderr
        )
        return 1
    except KeyboardInterrupt as signalled:
        print("Interrupted. Finished work is kept: run the same command to resume.", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(signalled, Terminated) else signal.SIGINT)
    return 0
