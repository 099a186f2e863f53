import threading

import pytest
from threadpoolctl import threadpool_info

from fastgnet_kernels.workers import run_slices


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("count", [0, 1, 8, 1001])
def test_slices_cover_the_range_once_from_aligned_starts(count, workers):
    seen = []
    run_slices(
        lambda start, stop: seen.append(range(start, stop)),
        count,
        seconds_each=1e-3,
        workers=workers,
        multiple=8,
    )
    assert sorted(item for part in seen for item in part) == list(range(count))
    assert all(part.start % 8 == 0 for part in seen)


def test_a_failure_on_one_thread_stops_the_others():
    both_running = threading.Barrier(2)

    def task(start, stop):
        both_running.wait(30)
        if start == 0:
            raise KeyError("first")
        while True:
            yield

    with pytest.raises(KeyError, match="first"):
        run_slices(task, 2, seconds_each=1.0, workers=2)


def test_blas_has_one_thread_only_while_workers_run():
    def threads():
        return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]

    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    with threadpool_limits(2):
        before, during = threads(), []
        run_slices(lambda *_: during.extend(threads()), 2, seconds_each=1.0, workers=2)
        assert set(during) == {1}
        assert threads() == before
