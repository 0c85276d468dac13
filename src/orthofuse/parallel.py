"""Runs independent pieces of work on this machine's cores, on Dask, or on any executor."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from itertools import islice
from multiprocessing import current_process
from typing import Any, TypeVar

from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

from orthofuse.errors import OrthofuseError, SettingsError, TransientError
from orthofuse.terminal import say, spare_the_collector

Item = TypeVar("Item")
Answer = TypeVar("Answer")
WORTH_PROCESSES = 2.0  # seconds of work left; starting a process takes about that long
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_this_process, _making_a_pool = threading.Lock(), threading.Lock()
_pools: dict[int, Any] = {}


def _ignore_ctrl_c() -> None:
    """The parent reports it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _processes(count: int) -> Any:
    """Kept between calls. Idle processes end by themselves, also when this one is killed."""
    with _making_a_pool:
        if count not in _pools:
            _pools[count] = ProcessPoolExecutor(count, timeout=20, env=ONE_THREAD, initializer=_ignore_ctrl_c)
        return _pools[count]


def on_a_free_core(function: Callable[[Item], Answer], item: Item, workers: int) -> Answer:
    """For up to `workers` threads at once. This process is one worker, so work starts while the others load."""
    if _this_process.acquire(blocking=workers == 1):
        try:
            return function(item)
        finally:
            _this_process.release()
    return _finish(_start(workers - 1, function, item))


def _start(workers: int, function: Callable[..., Answer], *arguments: Any) -> Future[Answer]:
    try:
        return _processes(workers).submit(function, *arguments)
    except BrokenProcessPool:  # a worker died while it was idle
        _pools.clear()
        return _processes(workers).submit(function, *arguments)


def _finish(future: Future[Answer]) -> Answer:
    try:
        return future.result()
    except BrokenProcessPool as error:
        _pools.clear()
        raise TransientError("A worker process died, perhaps for lack of memory. Try fewer workers.") from error


def _as_the_caller(
    folder: str, environment: dict[str, str], function: Callable[..., Answer], *arguments: Any
) -> Answer:
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment | ONE_THREAD)
    spare_the_collector()
    return function(*arguments)


def start_aside(function: Callable[..., Answer], *arguments: Any) -> Future[Answer]:
    """Starts a call in one lasting worker process, so that what it imports is loaded for later calls."""
    return _start(1, _as_the_caller, os.getcwd(), dict(os.environ), function, *arguments)


def call_aside(function: Callable[..., Answer], *arguments: Any) -> Answer:
    return _finish(start_aside(function, *arguments))


def connect(address: str) -> Any:
    from distributed import Client

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OrthofuseError(f"No Dask scheduler answers at {address}. Start it, or leave the address out.") from error
    if not client.nthreads():
        say(f"Waiting for a worker to join the Dask scheduler at {address}.")
    return client


def each(
    function: Callable[[Item], Answer], items: Sequence[Item], executor: Any = None
) -> Iterator[tuple[int, Answer]]:
    """Yields (position, answer) as items finish.

    `executor` is None for all cores, a number of workers, a Dask scheduler's address or client, or a
    `concurrent.futures.Executor`.
    """
    queue = iter(enumerate(items))
    if isinstance(executor, str):
        with connect(executor) as client:
            yield from each(function, items, client)
    elif hasattr(executor, "get_executor"):
        pool = executor.get_executor(pure=False)
        yield from _drain(
            lambda item: pool.submit(function, item), queue, 4 * max(sum(executor.nthreads().values()), 2)
        )
    elif hasattr(executor, "submit"):
        yield from _drain(lambda item: executor.submit(function, item), queue, 256)
    elif executor is None or (type(executor) is int and executor >= 1):
        workers = 1 if current_process().daemon else executor or cpu_count()  # a daemon may start no processes
        if workers == 1 or executor is None:
            for position, item in queue:
                start = time.perf_counter()
                answer = function(item)
                left = (time.perf_counter() - start) * (len(items) - position - 1)
                yield position, answer
                if workers > 1 and position and left > WORTH_PROCESSES:  # the first item also pays for imports
                    break
        with ThreadPoolExecutor(workers) as threads:
            yield from _drain(lambda item: threads.submit(on_a_free_core, function, item, workers), queue, workers + 1)
    else:
        raise SettingsError(f"executor must be a number of workers, a Dask address or an executor, not {executor!r}.")


def _drain(
    submit: Callable[[Item], Future[Answer]], queue: Iterator[tuple[int, Item]], window: int
) -> Iterator[tuple[int, Answer]]:
    pending: dict[Future[Answer], int] = {}
    try:
        while True:
            pending |= {submit(item): position for position, item in islice(queue, window - len(pending))}
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()
