"""Runs independent pieces of work on this machine's cores, on Dask, or on any executor."""

import ctypes
import gc
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, InvalidStateError, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from contextvars import copy_context
from itertools import islice
from multiprocessing import current_process
from typing import Any, TypeVar

from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

from orthofuse.errors import OrthofuseError, SettingsError, TransientError
from orthofuse.optional import naming_missing_packages
from orthofuse.terminal import say, spare_the_collector

Item = TypeVar("Item")
Answer = TypeVar("Answer")
FanOut = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[tuple[int, Any]]]
WORTH_PROCESSES = 2.0  # seconds of work left; starting a process takes about that long
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_this_process, _making_a_pool = threading.Lock(), threading.Lock()
_pools: dict[int, Any] = {}
_stopped: Future[Any] = Future()


def _serve(parent: int) -> None:
    """Starts a worker's life. It ends with its parent's, even in the middle of a batch or of a write to their pipe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent reports it

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":  # Windows does not give an orphan a new parent
        threading.Thread(target=watch, daemon=True).start()


def _processes(count: int) -> Any:
    """Kept between calls. Idle processes end by themselves."""
    with _making_a_pool:
        if count not in _pools:
            options = {"env": ONE_THREAD, "initializer": _serve, "initargs": (os.getpid(),)}
            _pools[count] = ProcessPoolExecutor(count, timeout=20, **options)
        return _pools[count]


@contextmanager
def stoppable() -> Iterator[None]:
    """If the block is interrupted or terminated, work under way is abandoned at once, and the workers are killed."""
    global _stopped
    if _stopped.done():
        _stopped = Future()
    try:
        yield
    except (Exception, GeneratorExit):
        raise
    except BaseException:
        with suppress(InvalidStateError):
            _stopped.set_result(None)
        end_workers()
        raise


def end_workers() -> None:
    with _making_a_pool:
        while _pools:
            _pools.popitem()[1].shutdown(wait=False, kill_workers=True)


def on_a_free_core(function: Callable[[Item], Answer], item: Item, workers: int) -> Answer:
    """For up to `workers` threads at once. This process is one worker, so work starts while the others load."""
    stopped = _stopped
    if not stopped.done():
        here = _this_process.acquire(blocking=workers == 1)
        future = _in_this_process(function, item) if here else _start(workers - 1, function, item)
        wait([future, stopped], return_when=FIRST_COMPLETED)
    if stopped.done():
        raise OrthofuseError("The run was stopped.")
    return _finish(future)


def _in_this_process(function: Callable[[Item], Answer], item: Item) -> Future[Answer]:
    """A thread cannot be interrupted, so the work gets one that nobody need wait for."""
    future: Future[Answer] = Future()

    def work() -> None:
        try:
            try:
                answer = function(item)
            finally:
                _this_process.release()
            future.set_result(answer)
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=copy_context().run, args=[work], daemon=True).start()
    return future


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


def give_back_memory() -> None:
    """Allocators keep what is freed, each thread's apart, so that a process would grow with every large piece."""
    import pyarrow

    gc.collect()
    pyarrow.default_memory_pool().release_unused()
    with suppress(OSError, AttributeError, TypeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)


@naming_missing_packages()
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
                if workers > 1 and left > WORTH_PROCESSES * (
                    1 if position else len(items)
                ):  # the first pays for imports
                    break
        with ThreadPoolExecutor(workers) as threads, stoppable():
            yield from _drain(lambda item: threads.submit(on_a_free_core, function, item, workers), queue, workers + 1)
    else:
        raise SettingsError(f"executor must be a number of workers, a Dask address or an executor, not {executor!r}.")


def gathered(answers: Iterator[tuple[int, Answer]], advance: Callable[[float], None] = lambda _: None) -> list[Answer]:
    """What `each` yields, in the order of its items. `advance` is told as each one arrives."""
    done = {}
    for position, answer in answers:
        done[position] = answer
        advance(1)
    return [done[position] for position in sorted(done)]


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
