"""Sends the stages' messages and warnings to the log of the Prefect run."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from prefect import get_run_logger
from prefect.exceptions import MissingContextError

from orthofuse.workflow import OrthofuseError


class ToTheRun(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with suppress(MissingContextError):
            get_run_logger().log(record.levelno, record.getMessage())


def worth_reading(record: logging.LogRecord) -> bool:
    """Leaves out a line for each finished batch, and the traceback of an error that names its own remedy."""
    if record.exc_info and isinstance(record.exc_info[1], OrthofuseError):
        record.msg, record.args, record.exc_info = str(record.exc_info[1]), (), None
    return record.name == "prefect.flow_runs" or not record.getMessage().startswith("Finished in state")


for name in ("prefect.flow_runs", "prefect.task_runs"):
    logging.getLogger(name).addFilter(worth_reading)


@contextmanager
def logged() -> Iterator[None]:
    source, handler = logging.getLogger("orthofuse"), ToTheRun()
    source.addHandler(handler)
    try:
        yield
    finally:
        source.removeHandler(handler)
