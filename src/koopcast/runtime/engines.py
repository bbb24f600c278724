"""Where independent pieces of work run: in this process, in a pool of processes, or on Ray.

Only the outermost set of pieces is sent to workers. Any pieces within a piece run in that worker's process.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from importlib import import_module
from typing import Any, TypeVar

import torch

from koopcast.config import Config
from koopcast.errors import KoopcastError, one_of, whole_number
from koopcast.runtime.allocator import reuse_freed_memory
from koopcast.runtime.progress import progress
from koopcast.runtime.ray_session import ray_session

Result = TypeVar("Result")

_PIECES_AHEAD = 2  # for each process; more would only wait in memory
_MOST_THREADS = 4  # unless engine.threads or engine.workers asks for more


class Engine:
    """Runs the pieces one after another, in this process."""

    workers = 1  # `in_threads` uses this many threads, or torch's number of threads if that is larger

    def map(self, work: Callable[..., Result], pieces: Iterable[Any], shared: tuple[Any, ...]) -> Iterator[Result]:
        return (work(piece, *shared) for piece in pieces)


class ProcessEngine(Engine):
    """Runs the pieces in a pool of processes on this machine."""

    def __init__(self, processes: int) -> None:
        self.processes = processes

    def map(self, work: Callable[..., Result], pieces: Iterable[Any], shared: tuple[Any, ...]) -> Iterator[Result]:
        # A forked worker need not import torch again. Forking is safe, since each worker uses one thread.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        pool = ProcessPoolExecutor(self.processes, context, _start_process, (work, shared))
        pending: deque[Future[Result]] = deque()
        try:
            for piece in pieces:
                pending.append(pool.submit(_in_process, piece))
                if len(pending) > _PIECES_AHEAD * self.processes:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except BrokenProcessPool:
            raise KoopcastError(
                "A worker was killed, perhaps for want of memory. Repeat the command, with fewer engine.workers or a "
                "smaller shard."
            ) from None
        finally:
            pool.shutdown(cancel_futures=True)


def import_before_forking(module: str) -> None:
    """Imports a slow module here, so that each worker need not."""
    if isinstance(_current_engine.get(), ProcessEngine):
        import_module(module)


def _start_process(work: Callable[..., Any], shared: tuple[Any, ...]) -> None:
    """Makes a worker exit when the main process does. Otherwise it would hold that process's locks for ever."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    _current_engine.set(None)
    _work_of_this_process.set((work, shared))
    threading.Thread(target=watch, daemon=True).start()


def _in_process(piece: Any) -> Any:
    work, shared = _work_of_this_process.get()
    return _in_worker(work, piece, shared, 1)


class RayEngine(Engine):
    """Runs each piece as a Ray task."""

    def __init__(self, threads: int, retries: int) -> None:
        self.threads, self.retries = threads, retries

    def map(self, work: Callable[..., Result], pieces: Iterable[Any], shared: tuple[Any, ...]) -> Iterator[Result]:
        import ray

        remote: Any = ray.remote(max_retries=self.retries)(_in_worker)
        stored = ray.put(shared)
        pending = [remote.remote(work, piece, stored, self.threads) for piece in pieces]
        while pending:
            try:
                yield ray.get(pending.pop(0))
            except ray.exceptions.RayTaskError as error:
                for task in pending:
                    ray.cancel(task)
                raise error.cause from None
            except ray.exceptions.RayError as error:
                raise KoopcastError(f"Ray gave up on a task after engine.retries={self.retries}: {error}") from None


def _in_worker(work: Callable[..., Result], piece: Any, shared: tuple[Any, ...], threads: int) -> Result:
    reuse_freed_memory()
    torch.set_num_threads(threads)  # the last digits of a sum depend on the number of threads
    return work(piece, *shared)


_current_engine: ContextVar[Engine | None] = ContextVar("engine", default=None)
_work_of_this_process: ContextVar[tuple[Callable[..., Any], tuple[Any, ...]]] = ContextVar("work")
# The command line sets this. A program that imports koopcast may have threads that make forking unsafe.
may_fork: ContextVar[bool] = ContextVar("may fork", default=False)


def map_on_engine(
    label: str, work: Callable[..., Result], pieces: Iterable[Any], *shared: Any, count: int | None = None
) -> Iterator[Result]:
    """Yields `work(piece, *shared)` for each piece, in order. With `count` given, `pieces` is not read in advance."""
    if count is None:
        count = len(pieces := list(pieces))
    if count <= 1:
        yield from Engine().map(work, pieces, shared)
        return
    with progress(label, count) as advance:
        for result in (_current_engine.get() or Engine()).map(work, pieces, shared):
            yield result
            advance()


def in_threads(work: Callable[[Any], Result], pieces: Sequence[Any]) -> list[Result]:
    """`work(piece)` for each piece. Giving each thread whole pieces is faster than torch's threads within a piece."""
    threads = torch.get_num_threads()
    pool_size = max(threads, (_current_engine.get() or Engine()).workers)
    if min(pool_size, len(pieces)) == 1:
        return [work(piece) for piece in pieces]
    pool = ThreadPoolExecutor(pool_size, initializer=torch.set_num_threads, initargs=(1,))
    try:
        return list(pool.map(work, pieces))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def without_ray(settings: dict[str, Any]) -> dict[str, Any]:
    """Engine settings that use threads in place of Ray's workers.

    They are for a saved model's daily work, which takes less time than sending it to Ray would.
    """
    if settings["kind"] != "ray":
        return settings
    workers = min(settings["workers"] or _MOST_THREADS, os.cpu_count() or 1)
    return settings | {"kind": "local", "workers": workers}


def in_this_process(config: Config) -> Config:
    """The config with a local engine, for work that is already one piece of a larger job."""
    return config | {"engine": config["engine"] | {"kind": "local", "workers": 1}}


@contextmanager
def running_on(settings: dict[str, Any]) -> Iterator[None]:
    """Runs the block on the engine that `settings` describe, unless an outer block has already chosen an engine."""
    if _current_engine.get() is not None:
        yield
        return
    threads = settings["threads"]
    threads = (
        min(torch.get_num_threads(), _MOST_THREADS) if threads is None else whole_number(threads, "engine.threads")
    )
    engine = Engine()
    engine.workers = settings.get("workers") or 1
    with _using(settings, engine, threads):
        yield


def on_all_workers(settings: dict[str, Any]) -> AbstractContextManager[None]:
    """Runs the block's pieces on Ray, or in a process for each core. Each piece gets one thread on either engine."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = cores if settings.get("workers") is None else whole_number(settings["workers"], "engine.workers")
    return _using(settings, ProcessEngine(workers) if workers > 1 else Engine(), 1)


def for_small_pieces(settings: dict[str, Any]) -> AbstractContextManager[None]:
    """`on_all_workers`, if it can start at once. More threads do little for a piece whose arrays are small."""
    is_quick = may_fork.get() and sys.platform == "linux" and settings["threads"] is None
    return on_all_workers(settings) if is_quick else nullcontext()


@contextmanager
def _using(settings: dict[str, Any], local: Engine, threads: int) -> Iterator[None]:
    with ExitStack() as stack:
        engine = local
        if one_of(settings["kind"], "engine", ("local", "ray")) == "ray":
            stack.enter_context(ray_session(settings["address"], settings["workers"]))
            engine = RayEngine(threads, whole_number(settings["retries"], "engine.retries", least=0))
        stack.callback(_current_engine.reset, _current_engine.set(engine))
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(threads)
        yield
