"""Programs that need a process of their own: ``python -m tests.hardening.scenarios NAME``."""

import gc
import multiprocessing
import resource
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import fastgnet as fg
from tests.hardening.case import assert_same, numbers_of
from tests.hardening.table import CASES

THREADS = 8


def at_once(task):
    """What `task` returns in each of eight threads that start together and take turns often."""
    barrier, interval = threading.Barrier(THREADS), sys.getswitchinterval()

    def run(thread):
        barrier.wait()
        return task(thread)

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(THREADS) as pool:
            return list(pool.map(run, range(THREADS)))
    finally:
        sys.setswitchinterval(interval)


def _on_two_workers():
    mu, p_plus, p_minus, plus, minus = fg.examples.convex_case("A", 12)
    loads = np.linspace(0.5, 1, 2000)[:, None]
    down, local, up = fg.examples.random_qbd(4)
    return (
        fg.solve(mu, p_plus, p_minus, loads * plus, minus, workers=2).q,
        fg.qbd.solve(down, local, loads[:200, None] * up, workers=2).G,
        fg.overflow.solve(loads * plus, mu, p_plus, p_minus, workers=2).rates,
    )


def _everything():
    return [numbers_of(case.run()) for case in CASES] + [numbers_of(_on_two_workers())]


def fork():
    expected = _everything()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for found, wanted in zip(pool.apply_async(_everything).get(120), expected, strict=True):
            assert_same(found, wanted, 1e-14)


def raw_bytes():
    """Once Numba has seen an unaligned array, it takes a byte-swapped one for native in that process."""
    for case in CASES:
        for name, array in case.arrays.items():
            forms = [np.frombuffer(bytearray(b"\0" + array.tobytes()), offset=1).reshape(array.shape)]
            if not case.name.startswith("jit"):
                forms.append(array.astype(array.dtype.newbyteorder()))
            for form in forms:
                assert_same(numbers_of(case.run(**{name: form})), case.expected, note=f"{case} {name}")


def compile_at_once():
    def solve(thread):
        if thread % 2:
            return fg.productform.ProductForm([0, 1], [0, np.log(3)]).distribution(0)
        return fg.mmatrix.stationary([[0.25, 0.75], [0.25, 0.75]])

    np.testing.assert_allclose(at_once(solve), [[0.25, 0.75]] * THREADS, 1e-14)
    print(fg.__file__)


def million_calls():
    names = ("gnetwork.solve", "gnetwork.GNetwork.solve", "qbd.solve", "mmatrix.factor", "overflow.solve")
    cases = [next(case for case in CASES if case.name == name) for name in names]
    calls = [(case.function(), case.fresh()) for case in cases]

    def after(rounds):
        for _ in range(rounds):
            for function, arguments in calls:
                function(**arguments)
        gc.collect()
        kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10 * (sys.platform == "darwin")
        return np.array([kilobytes, sys.getallocatedblocks()])

    before = after(1000)
    growth = after(10**6 // len(calls)) - before
    assert (growth < [2000, 1000]).all(), growth


if __name__ == "__main__":
    globals()[sys.argv[1]]()
