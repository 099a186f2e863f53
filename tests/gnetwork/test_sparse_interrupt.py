"""Ctrl-C ends a long call."""

import signal
import subprocess
import sys
import time

import pytest

# The first call compiles every kernel that the endless ones use.
_CHILD = """
import signal, time
import numpy as np
import fastgnet as fg

signal.signal(signal.SIGINT, signal.default_int_handler)
network, options = {network}, dict({options})
fg.solve(*network, **options, max_iter=1, throw=False)
try:
    print("ready", flush=True)
    while True:
        fg.solve(*network, **options, throw=False)
except KeyboardInterrupt:
    print("interrupted", flush=True)
"""
_CLOSED = "fg.examples.convex(1500, 1.0, 1.0, 0.0)._replace(arrivals_plus=1e-5)"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("network", "options"),
    [
        ("fg.examples.sparse_case('C', 500_000)", "method='fourneau', workers=2"),
        ("fg.examples.sparse_grid(500)", "method='newton'"),
        ("fg.examples.sparse_grid(50)._replace(mu=np.ones((4, 2500)))", "method='fourneau', workers=2"),
        (_CLOSED, "method='fourneau'"),
    ],
)
def test_ctrl_c_stops_a_solve_within_a_second(network, options):
    command = [sys.executable, "-c", _CHILD.format(network=network, options=options)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            time.sleep(0.7)
            sent = time.monotonic()
            child.send_signal(signal.SIGINT)
            assert child.stdout.readline() == "interrupted\n"
            assert time.monotonic() - sent < 1
        finally:
            child.kill()
