"""Run serial, GIL-free kernels in short slices, on one thread or several."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from types import GeneratorType
from typing import Any

# Python sees Ctrl-C only between kernel calls.
SLICE_SECONDS = 0.05
# Sharing out work costs about a third of this, so shorter work stays on the calling thread.
_LEAST_SHARED_SECONDS = 3e-4
_MOST_THREADS = 256


class _Threads:
    """The pool, and a limit on BLAS that lasts while any caller is using the pool."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="fastgnet")
        self._lock = threading.Lock()
        self._users = 0
        self._controllers: dict[bool, Any] = {}
        self._limit: Any = None

    def _blas(self) -> Any:
        from threadpoolctl import ThreadpoolController

        # Listing libraries is slow, and SciPy brings a second BLAS when it loads.
        loaded = "scipy.linalg" in sys.modules
        if loaded not in self._controllers:
            self._controllers[loaded] = ThreadpoolController().select(user_api="blas")
        return self._controllers[loaded]

    @contextlib.contextmanager
    def single_threaded_blas(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._limit = self._blas().limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


_threads = _Threads()
if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool's bookkeeping but none of its threads.
    os.register_at_fork(after_in_child=lambda: _Threads.__init__(_threads))


def _own_then_stolen(queues: list[deque[int]], worker: int) -> Iterator[int]:
    for queue in queues[worker:] + queues[:worker]:
        while queue:
            try:
                yield queue.popleft() if queue is queues[worker] else queue.pop()
            except IndexError:
                break


def run_slices(
    task: Callable[[int, int], object],
    count: int,
    *,
    seconds_each: float,
    workers: int = 1,
    multiple: int = 1,
) -> None:
    """Call ``task(start, stop)`` on ranges that cover ``range(count)`` once.

    `seconds_each` is a rough cost of one item, and every `start` is a multiple of `multiple`. Tasks
    may run at the same time, so each allocates its own scratch space. One that can run long is a generator,
    and yields wherever it may be abandoned.
    """
    if count * seconds_each < _LEAST_SHARED_SECONDS:
        workers = 1
    # Many slices a worker even out members of unequal cost, and cores of unequal speed.
    shared = max(count // (16 * workers), int(_LEAST_SHARED_SECONDS / 3 / seconds_each))
    size = min(int(SLICE_SECONDS / seconds_each), count if workers == 1 else shared)
    size = max(1, -(-size // multiple)) * multiple
    starts = range(0, count, size)
    workers = max(1, min(workers, len(starts), _MOST_THREADS))
    # Each worker has a stretch of its own, so that they do not wait for the same new pages of memory.
    queues = [
        deque(starts[len(starts) * k // workers : len(starts) * (k + 1) // workers]) for k in range(workers)
    ]
    stopped = False

    def drain(worker: int) -> None:
        nonlocal stopped
        try:
            for start in _own_then_stolen(queues, worker):
                if stopped:
                    return
                pauses = task(start, min(start + size, count))
                if isinstance(pauses, GeneratorType):
                    for _ in pauses:
                        if stopped:
                            return
        except BaseException:
            stopped = True
            raise

    if workers == 1:
        drain(0)
        return
    with _threads.single_threaded_blas():
        futures = [_threads.pool.submit(drain, worker) for worker in range(1, workers)]
        try:
            drain(0)
            for future in futures:
                if not future.cancel():
                    future.result()
        finally:
            stopped = True
            wait([future for future in futures if not future.cancel()])
