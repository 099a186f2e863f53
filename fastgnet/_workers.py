"""Run serial, GIL-free kernels in short slices, on one thread or several."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from types import GeneratorType
from typing import Any

# Python sees Ctrl-C only between kernel calls.
SLICE_SECONDS = 0.05
# Waking a thread costs about this much, so shorter work stays on the calling thread.
_LEAST_SHARED_SECONDS = 1e-4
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
    # Several slices a worker even out members of unequal cost.
    size = min(int(SLICE_SECONDS / seconds_each), count if workers == 1 else count // (4 * workers))
    size = max(1, -(-size // multiple)) * multiple
    starts = iter(range(0, count, size))
    stopped = False

    def drain() -> None:
        nonlocal stopped
        try:
            for start in starts:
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

    helpers = min(workers, -(-count // size), _MOST_THREADS) - 1
    if helpers < 1:
        drain()
        return
    with _threads.single_threaded_blas():
        futures = [_threads.pool.submit(drain) for _ in range(helpers)]
        try:
            drain()
            for future in futures:
                if not future.cancel():
                    future.result()
        finally:
            stopped = True
            wait([future for future in futures if not future.cancel()])
